"""Advance substances by a run of equal steps at constant flows.

Nodes are visited in the order of flow, and each gets the whole series of what leaves it. Then every pipe takes in its
upstream node's series. So a pipe costs its steps plus its cells, where the upwind scheme costs their product.
"""

from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.jit import inline_kernel, keep_loops_rolled, kernel, separate_kernel, unsigned
from qahc_env.physics.transport.grid import Grid, pipe_ends_mean
from qahc_env.physics.transport.plug_flow import reactions
from qahc_env.physics.transport.plug_flow.outflow import deliver
from qahc_env.physics.transport.plug_flow.params_and_state import LEAD, PlugFlow, PlugWork
from qahc_env.physics.transport.plug_flow.plugs import plan_cells, plan_weights
from qahc_env.physics.transport.plug_flow.refill import refill
from qahc_env.physics.transport.plug_flow.series import dose, hold, sum_of
from qahc_env.physics.transport.plug_flow.tanks import keep_tanks, mix_tank
from qahc_env.physics.transport.route import STAGNANT, Flows, Route
from qahc_env.physics.transport.upwind.transport import MOST_SWEEPS, next_stretch

_LOOP_TOLERANCE = 1e-7  # of what comes round


@separate_kernel
def move_plugs(plug_flow: PlugFlow, flows: Flows, route: Route, substances: Any, work: PlugWork, steps: int) -> None:
    """`substances` is a tuple. The route follows these flows, and has the doses of chlorine's sources."""
    grid, first = plug_flow.grid, 0
    work.step, work.steps = route.step, steps
    _plan(plug_flow, flows, route, substances, work)
    while first < len(route.order):
        end, is_loop = next_stretch(route, first)
        stretch = route.order[first:end]
        if is_loop:
            for node in stretch:
                for row, substance in enumerate(substances):
                    hold(work.series[row, node], substance.node[node], steps)
            _loop_closes(work, stretch, len(substances))
        for _ in range(MOST_SWEEPS):
            _sweep(plug_flow, flows, route, substances, work, stretch)
            if not is_loop or _loop_closes(work, stretch, len(substances)):
                break
        first = end
    _refill_pipes(plug_flow, substances, work)
    keep_tanks(plug_flow, substances, work)
    _show_at_junctions(grid, route, substances, work)


@separate_kernel
def _plan(plug_flow: PlugFlow, flows: Flows, route: Route, substances: Any, work: PlugWork) -> None:
    grid, kinetics = plug_flow.grid, plug_flow.kinetics
    step, steps = work.step, work.steps
    first_in, factor = work.first_in, flows.decay_factor
    for node in range(len(first_in)):
        first_in[node] = nw.NONE
    for link in range(len(grid.links)):
        pipe, passage = grid.links[link], route.links[link]
        plug, rates = work.plugs[link], work.rates[link]
        flow, below = passage.flow, unsigned(max(passage.downstream, 0))
        fill = plan_cells(plug, pipe, passage.upstream == pipe.start, flow * step, steps, substances[0].fill[link])
        reactions.set_pipe_rates(kinetics, rates, pipe, route.film_resistance[link], factor)
        is_slow = kinetics.law == reactions.FIRST_ORDER and abs(rates.decay) * steps * step <= reactions.SLOW_DECAY
        share = flow / max(route.nodes[below].inflow, STAGNANT)
        plan_weights(plug, share if is_slow else 1.0, -rates.decay * step if is_slow else 0.0, steps)
        plug.upstream, plug.is_slow = max(passage.upstream, 0), is_slow
        if flow:
            plug.next_in, first_in[below] = first_in[below], link
        for substance in substances:
            substance.fill[link] = fill
    for tank, row in enumerate(plug_flow.tanks):
        reactions.set_tank_rates(kinetics, work.rates[len(grid.links) + tank], grid.nodes[row.node].decay, factor)


@separate_kernel
def _sweep(
    plug_flow: PlugFlow, flows: Flows, route: Route, substances: Any, work: PlugWork, stretch: np.ndarray
) -> None:
    """Make the series of what leaves each of these nodes."""
    keep_loops_rolled()
    for node in stretch:
        stop = route.nodes[unsigned(node)]
        link, kept = work.first_in[unsigned(node)], 0.0
        if link == nw.NONE or flows.supply[unsigned(node)] > 0:
            _start_series(plug_flow, flows, route, substances, work, node)
            kept = 1.0
        while link != nw.NONE:
            deliver(plug_flow, route, substances, work, link, kept)
            link, kept = work.plugs[unsigned(link)].next_in, 1.0
        stop.injected = 0.0
        if plug_flow.grid.nodes[unsigned(node)].kind != nw.JUNCTION or stop.added or stop.floor:
            _finish_series(plug_flow, flows, route, substances, work, node)


@inline_kernel
def _start_series(plug_flow: PlugFlow, flows: Flows, route: Route, substances: Any, work: PlugWork, node: int) -> None:
    """Start a node's series with what a negative demand brings. Where nothing flows in, the node's water stays."""
    inflow = route.nodes[node].inflow
    for row, substance in enumerate(substances):
        supplied = plug_flow.supplied[row, node] * flows.supply[node] / max(inflow, STAGNANT)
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


@separate_kernel
def _refill_pipes(plug_flow: PlugFlow, substances: Any, work: PlugWork) -> None:
    keep_loops_rolled()
    for link in range(len(work.plugs)):
        refill(plug_flow, substances, work, link)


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
            summed = 0.0
            for at in range(LEAD, LEAD + work.steps):
                summed += work.series[row, node, at]
            change, moved = change + abs(summed - work.assumed[row, node]), moved + summed
            work.assumed[row, node] = summed
        closes &= not change > _LOOP_TOLERANCE * moved
    return closes
