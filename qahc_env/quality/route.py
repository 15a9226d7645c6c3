"""For one set of flows: the order in which water reaches the nodes, and each pipe's coefficients for a step."""

import math
from typing import Annotated, Any

import numpy as np

from qahc_env import limits
from qahc_env.compiled.jit import kernel
from qahc_env.compiled.packed import Floats, Ints, Matrix, Packed, assign, record, table
from qahc_env.network import NONE
from qahc_env.quality.decay import decay_rate
from qahc_env.quality.grid import Chlorine, Grid, no_chlorine

STAGNANT = 1e-9  # m3/s

PASSAGE = record(
    upstream=int,  # NONE where the water stands still
    downstream=int,
    flow=float,
    courant=float,  # cells passed in a step
    survival=float,  # over a step
    assumed=float,  # in a loop: the sum of the upstream series that the last sweep used
)
STOP = record(
    position=int,
    last_feeder=int,  # the highest position of a node that feeds it
    waiting=int,
    inflow=float,  # from links and from outside
    outflow=float,
    reached=bool,  # nodes that are not are skipped, and count as free of chlorine
    added=float,  # mg/L that a source adds to the water leaving
    floor=float,  # and the concentration that it then raises it to
    injected=float,  # the sum over the steps of what the two added
    absorbed=float,  # the sum over the steps of what flowed into a reservoir
)


class Flows(Packed):
    """What transport needs of the hydraulics, in m3/s and m3."""

    link: Floats
    supply: Floats  # by node: what enters from outside
    draw: Floats  # by node: what leaves for outside
    volume: Floats  # by tank, at the start
    growth: Floats
    decay_factor: float


class Route(Packed):
    """Scratch space for transport. After a sweep, `series` holds what left each node in each step."""

    links: Annotated[Any, PASSAGE, 1]
    nodes: Annotated[Any, STOP, 1]
    order: Ints
    series: Matrix
    arriving: Floats
    history: Matrix  # of the cells of one pipe
    before: Chlorine
    step: float
    dosed_steps: int  # sources act in this many of a sweep's first steps
    has_loop: bool


def no_flows(grid: Grid) -> Flows:
    nodes, tanks = np.zeros(len(grid.nodes)), np.zeros(np.sum(grid.nodes.tank != NONE))
    return Flows(link=np.zeros(len(grid.links)), supply=nodes, draw=nodes, volume=tanks, growth=tanks, decay_factor=1)


def empty_route(grid: Grid, steps: int) -> Route:
    most_cells = grid.links.cells.max(initial=0)
    limits.check("chlorine", "cells of one pipe times steps", most_cells * steps, limits.RECORDED_VALUES)
    return Route(
        links=table(PASSAGE, len(grid.links)),
        nodes=table(STOP, len(grid.nodes)),
        order=np.zeros(len(grid.nodes)),
        series=np.zeros((len(grid.nodes), steps)),
        arriving=np.zeros(steps),
        history=np.zeros((most_cells + 1, steps + 1)),
        before=no_chlorine(grid),
    )


@kernel
def freeze(frozen: Flows, flows: Flows) -> None:
    """The same flows with tanks that keep their volume, which makes the transport time-invariant."""
    assign(frozen, flows)
    for tank in range(len(frozen.growth)):
        frozen.growth[tank] = 0.0


@kernel
def plan_route(grid: Grid, flows: Flows, route: Route, step: float) -> None:
    """`follow_flows`, and each pipe's coefficients for the upwind scheme."""
    follow_flows(grid, flows, route, step)
    for link, pipe in enumerate(grid.links):
        passage = route.links[link]
        passage.survival = math.exp(-decay_rate(grid, pipe, abs(flows.link[link]), flows.decay_factor) * step)
        passage.courant = passage.flow * step * pipe.cells / pipe.volume if pipe.cells else 0.0


@kernel
def follow_flows(grid: Grid, flows: Flows, route: Route, step: float) -> None:
    """Each link's direction, each node's throughput, and the order of nodes. Leaves every node reached and undosed."""
    route.step, route.dosed_steps = step, len(route.arriving)
    for node, stop in enumerate(route.nodes):
        stop.position, stop.last_feeder, stop.waiting, stop.reached = NONE, NONE, 0, True
        stop.inflow, stop.outflow = flows.supply[node], flows.draw[node]
        stop.added = stop.floor = 0.0
    for link, pipe in enumerate(grid.links):
        passage, flow = route.links[link], abs(flows.link[link])
        if flow <= STAGNANT:
            passage.upstream = passage.downstream = NONE
            passage.flow = 0.0
            continue
        passage.upstream, passage.downstream = (
            (pipe.start, pipe.end) if flows.link[link] > 0 else (pipe.end, pipe.start)
        )
        passage.flow = flow
        route.nodes[passage.upstream].outflow += flow
        route.nodes[passage.downstream].inflow += flow
        route.nodes[passage.downstream].waiting += 1
    _order_nodes(grid, route)


@kernel
def _order_nodes(grid: Grid, route: Route) -> None:
    """Upstream nodes first. Where a pump drives water round a loop, one node of the loop goes out of turn."""
    placed = unplaced = 0
    route.has_loop = False
    for node, stop in enumerate(route.nodes):
        if stop.waiting == 0:
            placed = _place(route, node, placed)
    for position in range(len(route.order)):
        if position == placed:
            while route.nodes[unplaced].position >= 0:
                unplaced += 1
            placed, route.has_loop = _place(route, _node_on_loop(grid, route, unplaced, -2 - position), placed), True
        node = route.order[position]
        for slot in range(grid.first_incident[node], grid.first_incident[node + 1]):
            passage = route.links[grid.incident[slot]]
            if passage.upstream == node:
                below = route.nodes[passage.downstream]
                below.last_feeder, below.waiting = position, below.waiting - 1
                if below.waiting == 0 and below.position < 0:
                    placed = _place(route, passage.downstream, placed)


@kernel
def _place(route: Route, node: int, placed: int) -> int:
    route.order[placed], route.nodes[node].position = node, placed
    return placed + 1


@kernel
def _node_on_loop(grid: Grid, route: Route, node: int, mark: int) -> int:
    """Walk upstream through the nodes not yet placed, until one comes round again."""
    while route.nodes[node].position != mark:
        route.nodes[node].position = mark
        for slot in range(grid.first_incident[node], grid.first_incident[node + 1]):
            passage = route.links[grid.incident[slot]]
            if passage.downstream == node and route.nodes[passage.upstream].position < 0:
                node = passage.upstream
                break
    return node


@kernel
def keep_downstream_of(grid: Grid, route: Route, source: int) -> None:
    """Reach only the nodes that water from `source` comes to, and dose none."""
    for node, stop in enumerate(route.nodes):
        stop.reached, stop.added, stop.floor = node == source, 0.0, 0.0
    spreading = True
    while spreading:
        spreading = False
        for node in route.order:
            if route.nodes[node].reached:
                for slot in range(grid.first_incident[node], grid.first_incident[node + 1]):
                    link = grid.incident[slot]
                    below = route.links[link].downstream
                    if (
                        route.links[link].upstream == node
                        and grid.links[link].traced
                        and not route.nodes[below].reached
                    ):
                        route.nodes[below].reached, spreading = True, route.has_loop
