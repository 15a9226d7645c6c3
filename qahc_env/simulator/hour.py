"""Run the simulator for an hour: from one hydraulic event to the next, with chlorine carried along."""

import math

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.jit import kernel, simd_kernel
from qahc_env.dosing.mpc import ChlorineMpc, plan_doses
from qahc_env.hydraulics.tables import pattern_period
from qahc_env.quality.route import plan_route
from qahc_env.quality.sources import apply_boosters, apply_file_sources
from qahc_env.quality.transport import total, transport
from qahc_env.simulator.params_and_state import SimulatorParams, SimulatorState, SimulatorWork
from qahc_env.simulator.water import clear_totals, flow_to_next_event


@kernel
def run_hour(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork, mpc: ChlorineMpc | None) -> None:
    """With an `mpc`, the chlorine MPC sets the doses; without one, none of it is compiled."""
    grid, sources, patterns = simulator.grid, simulator.sources, simulator.hydraulics.patterns
    clear_totals(state)
    hour_start, planned = state.hydraulics.time, -1
    while state.hydraulics.time < hour_start + nw.HOUR:
        start = state.hydraulics.time
        seconds = flow_to_next_event(simulator, state, work)
        if not state.tracks_chlorine:
            continue
        part, period = int((start - hour_start) * len(state.doses) / nw.HOUR), pattern_period(patterns, start)
        if mpc is not None and part > planned:
            last, planned = state.doses[part - 1], part
            plan_doses(mpc, grid, sources, patterns, period, work.flows, state.chlorine, last, state.doses[part])
        steps = max(math.ceil(seconds / simulator.quality_step - 1e-9), 1)
        plan_route(grid, work.flows, work.route, seconds / steps)
        apply_file_sources(sources, patterns, period, grid, work.flows, work.route, state.chlorine)
        apply_boosters(sources, work.route, state.doses[part])
        transport(grid, work.flows, work.route, state.chlorine, steps)
        _meter_chlorine(simulator, state, work, steps)


@kernel
def _meter_chlorine(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork, steps: int) -> None:
    route, meters, step = work.route, state.meters, work.route.step
    for consumer in simulator.hydraulics.consumers:
        delivered = min(state.hydraulics.flow[consumer.branch], work.hydraulics.requested[consumer.node])
        if delivered > 0:
            series = route.series[consumer.node, :steps]
            meters.compliant += delivered * step * _steps_within(series, simulator.band[0], simulator.band[1])
    for node in simulator.sources.boosters:
        meters.dosed += route.nodes[node].injected * route.nodes[node].outflow * step
    for node, stop in enumerate(route.nodes):
        meters.chlorine_in += stop.injected * stop.outflow * step
        if simulator.grid.nodes[node].kind == nw.RESERVOIR:
            meters.chlorine_in += state.chlorine.node[node] * steps * stop.outflow * step
            meters.chlorine_out += stop.absorbed * stop.inflow * step
        elif work.flows.draw[node] > 0:
            meters.chlorine_out += total(route.series[node, :steps]) * work.flows.draw[node] * step


@simd_kernel
def _steps_within(series: np.ndarray, low: float, high: float) -> int:
    count = 0
    for step in range(len(series)):
        count += (series[step] >= low) & (series[step] <= high)
    return count
