"""For one set of flows: the order in which water reaches the nodes, and each pipe's coefficients for a step."""

import math
from typing import Annotated, Any

import numpy as np

from qahc_env import limits
from qahc_env.compiled.jit import inline_kernel, kernel, unsigned
from qahc_env.compiled.packed import Floats, Ints, Matrix, Packed, record, table
from qahc_env.network import NONE
from qahc_env.physics.transport.decay import decay_rate, find_film_resistances
from qahc_env.physics.transport.grid import Grid, Substance, no_chlorine
from qahc_env.physics.transport.order import VISIT, order_nodes

STAGNANT = 1e-9  # m3/s

PASSAGE = record(
    upstream=int,  # NONE where the water stands still
    downstream=int,
    flow=float,
    courant=float,  # cells passed in a step
    survival=float,  # over a step
    is_first=bool,  # of all that flows into its downstream node
    is_timely=bool,  # see `follow_flows`
    next_link=np.int32,  # while ordering: in the list of its upstream node, and then in the queue
    next_in=np.int32,  # in the list of its downstream node
    assumed=float,  # in a loop: the sum of the upstream series that the last sweep used
)
STOP = record(
    position=np.int32,
    last_feeder=np.int32,  # on or below a loop: the highest position of a node that feeds it
    first_in=np.int32,  # of the list of the timely links into it
    waiting=np.int32,  # while ordering: those that are still to come
    first_out=np.int32,  # and the ends of the list of the timely links out of it
    last_out=np.int32,
    inflow=float,  # from links and from outside
    outflow=float,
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
    link_order: Ints  # the first `moving` are the timely links. Except in loops, each follows those that feed it
    moving: int
    visits: Annotated[Any, VISIT, 1]  # by node, while ordering loops
    finished: Ints
    film_resistance: Floats  # by link
    series: Matrix
    arriving: Floats
    history: Matrix  # of the cells of one pipe
    before: Substance
    step: float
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
        link_order=np.zeros(len(grid.links)),
        visits=table(VISIT, len(grid.nodes)),
        finished=np.zeros(len(grid.nodes)),
        film_resistance=np.zeros(len(grid.links)),
        series=np.zeros((len(grid.nodes), steps)),
        arriving=np.zeros(steps),
        history=np.zeros((most_cells + 1, steps + 1)),
        before=no_chlorine(grid),
    )


@kernel
def plan_route(grid: Grid, flows: Flows, route: Route, step: float) -> None:
    """`follow_flows`, and each pipe's coefficients for the upwind scheme."""
    follow_flows(grid, flows, route, step, math.inf)
    for link, pipe in enumerate(grid.links):
        passage = route.links[link]
        passage.survival = survival_in(grid, flows, route, link)
        passage.courant = courant_number(pipe, passage.flow, step)


@inline_kernel
def survival_in(grid: Grid, flows: Flows, route: Route, link: int) -> float:
    return math.exp(-decay_rate(grid, link, route.film_resistance, flows.decay_factor) * route.step)


@inline_kernel
def courant_number(pipe: Any, flow: float, step: float) -> float:
    return flow * step * pipe.cells / pipe.volume if pipe.cells else 0.0


@kernel
def follow_flows(grid: Grid, flows: Flows, route: Route, step: float, horizon: float) -> None:
    """Each link's direction and film resistance, each node's throughput, and the order of nodes, all undosed.

    The order heeds only the *timely* links, which water passes within `horizon` seconds. So a loop that water only
    creeps round is no loop.
    """
    route.step = step
    find_film_resistances(grid, flows.link, route.film_resistance)
    nodes, links = route.nodes, route.links
    for node in range(len(nodes)):
        stop = nodes[node]
        stop.last_feeder = stop.first_out = stop.last_out = NONE
        stop.first_in, stop.waiting = NONE, 0
        stop.inflow, stop.outflow = flows.supply[node], flows.draw[node]
        stop.added = stop.floor = 0.0
    for link in range(len(links)):
        pipe, passage = grid.links[link], links[link]
        flow = abs(flows.link[link])
        if flow <= STAGNANT:
            passage.upstream = passage.downstream = NONE
            passage.flow = 0.0
            continue
        turn = (pipe.end - pipe.start) * (flows.link[link] < 0)  # a branch here would often be guessed wrong
        upstream, downstream = pipe.start + turn, pipe.end - turn
        above, below = nodes[unsigned(upstream)], nodes[unsigned(downstream)]
        passage.upstream, passage.downstream = upstream, downstream
        passage.flow, passage.is_first = flow, below.inflow == 0
        above.outflow += flow
        below.inflow += flow
        passage.is_timely = flow * horizon > pipe.volume or not pipe.cells
        if passage.is_timely:
            passage.next_link, above.first_out = above.first_out, link
            above.last_out = min(np.uint32(above.last_out), np.uint32(link))  # unsigned, NONE is the largest
            passage.next_in, below.first_in = below.first_in, link
            below.waiting += 1
    order_nodes(route)
