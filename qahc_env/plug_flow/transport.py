"""Advance substances by a run of equal steps at constant flows.

Nodes are visited in the order of flow, and each gets the whole series of what leaves it. Then every pipe takes in its
upstream node's series. So a pipe costs its steps plus its cells, where the upwind scheme costs their product.
"""

from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.jit import inline_kernel, kernel
from qahc_env.compiled.linking import separate_kernel
from qahc_env.plug_flow.params_and_state import LEAD, PlugFlow, PlugWork
from qahc_env.plug_flow.pipes import deliver, refill, set_plug
from qahc_env.plug_flow.reactions import AGEING, CHLORINE, set_pipe_rates, set_tank_rates
from qahc_env.plug_flow.series import dose, hold, sum_of
from qahc_env.plug_flow.tanks import keep_tanks, mix_tank
from qahc_env.quality.grid import pipe_ends_mean
from qahc_env.quality.route import STAGNANT, Flows, Route
from qahc_env.quality.transport import next_stretch

_MOST_SWEEPS = 2000
_LOOP_TOLERANCE = 1e-7  # of what comes round


@separate_kernel
def move_plugs(plug_flow: PlugFlow, flows: Flows, route: Route, substances: Any, work: PlugWork, steps: int) -> None:
    """`substances` is a tuple. The route follows these flows, and has the doses of chlorine's sources."""
    grid, first = plug_flow.grid, 0
    work.steps = steps
    _plan(plug_flow, flows, route, work)
    while first < len(route.order):
        end, is_loop = next_stretch(route, first)
        stretch = route.order[first:end]
        if is_loop:
            for node in stretch:
                for row, substance in enumerate(substances):
                    hold(work.series[row, node], substance.node[node], steps)
            _loop_closes(work, stretch, len(substances))
        for _ in range(_MOST_SWEEPS):
            for node in stretch:
                _mix(plug_flow, flows, route, substances, work, node)
            if not is_loop or _loop_closes(work, stretch, len(substances)):
                break
        first = end
    for link, pipe in enumerate(grid.links):
        if pipe.cells:
            refill(plug_flow, route, substances, work, link)
    keep_tanks(plug_flow, substances, work)
    for node, stop in enumerate(route.nodes):
        if grid.nodes[node].kind == nw.JUNCTION:
            for row, substance in enumerate(substances):
                is_fed = stop.inflow > STAGNANT
                last = work.series[row, node, LEAD + steps - 1]
                substance.node[node] = last if is_fed else pipe_ends_mean(grid, substance, node)


@inline_kernel
def _plan(plug_flow: PlugFlow, flows: Flows, route: Route, work: PlugWork) -> None:
    grid, kinetics, seconds = plug_flow.grid, plug_flow.kinetics, work.steps * route.step
    for link, pipe in enumerate(grid.links):
        flow = route.links[link].flow
        set_plug(work.plugs[link], pipe, flow * route.step)
        set_pipe_rates(kinetics, work.rates[link], grid, pipe, flow, flows.decay_factor, seconds)
    for tank, row in enumerate(plug_flow.tanks):
        rates = work.rates[len(grid.links) + tank]
        set_tank_rates(kinetics, rates, grid.nodes[row.node].decay, flows.decay_factor, seconds)


@inline_kernel
def _mix(plug_flow: PlugFlow, flows: Flows, route: Route, substances: Any, work: PlugWork, node: int) -> None:
    """Make the series of what leaves a node."""
    grid, stop, steps = plug_flow.grid, route.nodes[node], work.steps
    mixer, is_started = grid.nodes[node], False
    if stop.inflow <= STAGNANT or flows.supply[node] > 0:
        for row, substance in enumerate(substances):
            supplied = plug_flow.supplied[row, node] * flows.supply[node] / max(stop.inflow, STAGNANT)
            hold(work.series[row, node], supplied if stop.inflow > STAGNANT else substance.node[node], steps)
        is_started = True
    for slot in range(grid.first_incident[node], grid.first_incident[node + 1]):
        link = grid.incident[slot]
        if route.links[link].downstream == node:
            deliver(plug_flow, route, substances, work, link, route.links[link].flow / stop.inflow, is_started)
            is_started = True
    if mixer.kind == nw.RESERVOIR:
        stop.absorbed = sum_of(work.series[CHLORINE, node], steps)
        for row, substance in enumerate(substances):
            hold(work.series[row, node], substance.node[node], steps)
    elif mixer.kind == nw.TANK:
        mix_tank(plug_flow, flows, route, substances, work, mixer.tank)
    is_dosed = (stop.added or stop.floor) and plug_flow.kinetics.law != AGEING
    stop.injected = dose(work.series[CHLORINE, node], stop.added, stop.floor, steps) if is_dosed else 0.0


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
