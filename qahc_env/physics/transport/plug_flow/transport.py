"""Advance substances by a run of equal steps at constant flows.

Each node gets the whole series of what leaves it. The water that pipes held comes first, and needs no order. Then the
nodes are visited in the order of flow, for the water that passes a link within the run. Last, every pipe takes in its
upstream node's series. So a pipe costs its steps plus its cells, where the upwind scheme costs their product.
"""

from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.jit import inline_kernel, keep_loops_rolled, kernel, separate_kernel, unsigned
from qahc_env.physics.transport.grid import Grid, pipe_ends_mean
from qahc_env.physics.transport.order import MOST_SWEEPS, next_stretch
from qahc_env.physics.transport.plug_flow import reactions
from qahc_env.physics.transport.plug_flow.outflow import deliver_held, deliver_passing, is_linear
from qahc_env.physics.transport.plug_flow.params_and_state import LEAD, PlugFlow, PlugWork
from qahc_env.physics.transport.plug_flow.plugs import plan_moves, plan_plugs
from qahc_env.physics.transport.plug_flow.refill import refill_linearly, refill_reacted
from qahc_env.physics.transport.plug_flow.series import dose, hold, sum_of
from qahc_env.physics.transport.plug_flow.tanks import keep_tanks, mix_tank
from qahc_env.physics.transport.route import STAGNANT, Flows, Route

_LOOP_TOLERANCE = 1e-7  # of what comes round


@inline_kernel
def horizon_of(step: float, steps: int) -> float:
    """What `follow_flows` is to be given for a run. It is a little longer, because delays are rounded to float32."""
    return 1.001 * step * steps


@separate_kernel
def move_plugs(plug_flow: PlugFlow, flows: Flows, route: Route, substances: Any, work: PlugWork, steps: int) -> None:
    """`substances` is a tuple. The route follows these flows, and has the doses of chlorine's sources."""
    work.step, work.steps = route.step, steps
    _plan(plug_flow, flows, route, substances, work)
    _deliver_held_water(plug_flow, flows, route, substances, work)
    first = 0
    while first < len(route.order):
        end, is_loop = next_stretch(route, first)
        if is_loop:
            _sweep_loop(plug_flow, flows, route, substances, work, route.order[first:end])
        else:
            _sweep(plug_flow, flows, route, substances, work, route.order[first:end])
        first = end
    if is_linear(plug_flow, substances):
        refill_linearly(plug_flow, route, substances[0].cell, work)
    else:
        refill_reacted(plug_flow, route, substances, work)
    keep_tanks(plug_flow, substances, work)
    _show_at_junctions(plug_flow.grid, route, substances, work)


@separate_kernel
def _plan(plug_flow: PlugFlow, flows: Flows, route: Route, substances: Any, work: PlugWork) -> None:
    grid, kinetics = plug_flow.grid, plug_flow.kinetics
    links, factor = len(grid.links), flows.decay_factor
    plan_moves(plug_flow, flows, route, substances[0].fill, work)
    plan_plugs(plug_flow, flows, work)
    if kinetics.law == reactions.GENERAL:
        for link in range(links):
            reactions.set_pipe_rates(kinetics, work.rates[link], grid, link, route.film_resistance, factor)
            for substance in substances:
                substance.fill[link] = substances[0].fill[link]
    for tank, row in enumerate(plug_flow.tanks):
        reactions.set_tank_rates(kinetics, work.rates[links + tank], grid.nodes[row.node].decay, factor)


@separate_kernel
def _deliver_held_water(plug_flow: PlugFlow, flows: Flows, route: Route, substances: Any, work: PlugWork) -> None:
    keep_loops_rolled()
    for node, stop in enumerate(route.nodes):
        if flows.supply[node] or not stop.inflow:
            _start_series(plug_flow, flows, route, substances, work, node)
    for link, passage in enumerate(route.links):
        if passage.flow:
            if passage.is_first:  # only now, so that the series is still in the processor's cache
                for row in range(len(substances)):
                    hold(work.series[row, unsigned(passage.downstream)], 0.0, work.steps)
            deliver_held(plug_flow, route, substances, work, unsigned(link))


@separate_kernel
def _sweep(
    plug_flow: PlugFlow, flows: Flows, route: Route, substances: Any, work: PlugWork, stretch: np.ndarray
) -> None:
    """Complete the series of each of these nodes, which so far have the water that their pipes held."""
    keep_loops_rolled()
    for node in stretch:
        stop = route.nodes[unsigned(node)]
        link = stop.first_in
        while link != nw.NONE:
            deliver_passing(plug_flow, route, substances, work, unsigned(link))
            link = route.links[unsigned(link)].next_in
        stop.injected = 0.0
        if plug_flow.grid.nodes[unsigned(node)].kind != nw.JUNCTION or stop.added or stop.floor:
            _finish_series(plug_flow, flows, route, substances, work, node)


@separate_kernel
def _sweep_loop(
    plug_flow: PlugFlow, flows: Flows, route: Route, substances: Any, work: PlugWork, stretch: np.ndarray
) -> None:
    """Make these nodes' series anew, until what comes round is what was assumed to."""
    grid = plug_flow.grid
    for node in stretch:
        for row, substance in enumerate(substances):
            hold(work.series[row, node], substance.node[node], work.steps)
    _loop_closes(work, stretch, len(substances))
    for _ in range(MOST_SWEEPS):
        for at, node in enumerate(stretch):
            _start_series(plug_flow, flows, route, substances, work, node)
            for link in grid.incident[grid.first_incident[node] : grid.first_incident[node + 1]]:
                if route.links[link].downstream == node:
                    deliver_held(plug_flow, route, substances, work, unsigned(link))
            _sweep(plug_flow, flows, route, substances, work, stretch[at : at + 1])
        if _loop_closes(work, stretch, len(substances)):
            break


@inline_kernel
def _start_series(plug_flow: PlugFlow, flows: Flows, route: Route, substances: Any, work: PlugWork, node: int) -> None:
    """Start a node's series with what a negative demand brings. Where nothing flows in, the node's water stays."""
    inflow, supply = route.nodes[node].inflow, flows.supply[node]
    for row, substance in enumerate(substances):
        supplied = plug_flow.supplied[row, node] * supply / inflow if supply else 0.0
        hold(work.series[row, node], supplied if inflow > STAGNANT else substance.node[node], work.steps)


@separate_kernel
def _finish_series(plug_flow: PlugFlow, flows: Flows, route: Route, substances: Any, work: PlugWork, node: int) -> None:
    """Pass a node's series through its reservoir or tank, and then through its source."""
    stop, mixer = route.nodes[node], plug_flow.grid.nodes[node]
    if mixer.kind == nw.RESERVOIR:
        stop.absorbed = sum_of(work.series[reactions.CHLORINE, node], work.steps) if stop.inflow else 0.0
        for row, substance in enumerate(substances):
            hold(work.series[row, node], substance.node[node], work.steps)
    elif mixer.kind == nw.TANK:
        mix_tank(plug_flow, flows, route, substances, work, mixer.tank)
    if (stop.added or stop.floor) and plug_flow.kinetics.law != reactions.AGEING:
        stop.injected = dose(work.series[reactions.CHLORINE, node], stop.added, stop.floor, work.steps)


@kernel
def _show_at_junctions(grid: Grid, route: Route, substances: Any, work: PlugWork) -> None:
    last = unsigned(LEAD + work.steps - 1)
    for row, substance in enumerate(substances):
        series, shown = work.series[row], substance.node
        for node in range(len(shown)):
            if grid.nodes[node].kind == nw.JUNCTION:
                is_fed = route.nodes[node].inflow > STAGNANT
                shown[node] = series[node, last] if is_fed else pipe_ends_mean(grid, substance, node)


@kernel
def _loop_closes(work: PlugWork, stretch: np.ndarray, substances: int) -> bool:
    """Whether the last sweep left the series of these nodes as it found them. It notes their sums for the next."""
    closes = True
    for row in range(substances):
        change, moved = 0.0, 1e-200
        for node in stretch:
            summed = sum_of(work.series[row, node], work.steps)
            change, moved = change + abs(summed - work.assumed[row, node]), moved + summed
            work.assumed[row, node] = summed
        closes &= not change > _LOOP_TOLERANCE * moved
    return closes
