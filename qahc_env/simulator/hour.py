"""Run the simulator for an hour: from one hydraulic event to the next, with chlorine carried along."""

import math

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.jit import kernel, simd_kernel, thin_kernel
from qahc_env.compiled.packed import clear
from qahc_env.dosing.mpc import ChlorineMpc, plan_doses
from qahc_env.hydraulics.energy import charge_for_peak, power_and_cost
from qahc_env.hydraulics.stepping import advance, solve
from qahc_env.hydraulics.tables import pattern_period
from qahc_env.quality.route import plan_route
from qahc_env.quality.sources import apply_boosters, apply_file_sources
from qahc_env.quality.transport import total, transport
from qahc_env.simulator.params_and_state import SimulatorParams, SimulatorState, SimulatorWork


@kernel
def run_hour(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork, mpc: ChlorineMpc | None) -> None:
    """With an `mpc`, the chlorine MPC sets the doses; without one, none of it is compiled."""
    grid, sources, patterns = simulator.grid, simulator.sources, simulator.hydraulics.patterns
    _clear_totals(state)
    hour_start, planned = state.hydraulics.time, -1
    while state.hydraulics.time < hour_start + nw.HOUR:
        start = state.hydraulics.time
        seconds = _flow_to_next_event(simulator, state, work)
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
def run_hydraulic_hour(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork) -> None:
    """The same without chlorine, so that a run which needs no transport compiles none."""
    _clear_totals(state)
    end = state.hydraulics.time + nw.HOUR
    while state.hydraulics.time < end:
        _flow_to_next_event(simulator, state, work)


@thin_kernel
def _flow_to_next_event(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork) -> float:
    """Returns the seconds that passed. Their flows are left in `work.flows`."""
    params, hydraulics, meters = simulator.hydraulics, state.hydraulics, state.meters
    start, unconverged = hydraulics.time, hydraulics.unconverged
    solve(params, hydraulics, work.hydraulics)
    power, cost = power_and_cost(params, hydraulics)
    _read_flows(simulator, state, work)
    advance(params, hydraulics, work.hydraulics)
    seconds = hydraulics.time - start
    meters.unconverged += hydraulics.unconverged - unconverged
    meters.energy += power * seconds / nw.HOUR
    meters.energy_cost += cost * seconds / nw.HOUR + charge_for_peak(params, hydraulics, power)
    _meter_water(simulator, state, work, seconds)
    return seconds


@kernel
def _clear_totals(state: SimulatorState) -> None:
    clear(state.meters)
    mean = state.mean_flows
    for link in range(len(mean.link)):
        mean.link[link] = 0.0
    for node in range(len(mean.supply)):
        mean.supply[node] = mean.draw[node] = 0.0


@kernel
def _read_flows(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork) -> None:
    params, hydraulics, flows = simulator.hydraulics, state.hydraulics, work.flows
    flows.decay_factor = state.mean_flows.decay_factor
    for node in range(len(params.nodes)):
        flows.supply[node] = flows.draw[node] = 0.0
        state.lowest_head[node] = min(state.lowest_head[node], hydraulics.head[node])
    for link in range(len(params.links)):
        flows.link[link] = hydraulics.flow[link]
        state.peak_flow[link] = max(state.peak_flow[link], abs(hydraulics.flow[link]))
    for outlet in range(len(params.links), len(params.branches)):
        node, flow = params.branches[outlet].start, hydraulics.flow[outlet]
        flows.supply[node] += max(-flow, 0.0)
        flows.draw[node] += max(flow, 0.0)
    for tank, row in enumerate(params.tanks):
        flows.volume[tank], flows.growth[tank] = hydraulics.volume[tank], hydraulics.tank_inflow[tank]
        if row.overflows and flows.volume[tank] >= row.max_volume and flows.growth[tank] > 0:
            flows.draw[row.node], flows.growth[tank] = flows.growth[tank], 0.0


@kernel
def _meter_water(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork, seconds: float) -> None:
    params, flows, meters, mean = simulator.hydraulics, work.flows, state.meters, state.mean_flows
    for consumer in params.consumers:
        requested = max(work.hydraulics.requested[consumer.node], 0.0)
        meters.requested += requested * seconds
        meters.delivered += min(max(state.hydraulics.flow[consumer.branch], 0.0), requested) * seconds
    for node in range(len(params.nodes)):
        meters.water_in += flows.supply[node] * seconds
        meters.water_out += flows.draw[node] * seconds
        mean.supply[node] += flows.supply[node] * seconds / nw.HOUR
        mean.draw[node] += flows.draw[node] * seconds / nw.HOUR
    for link, row in enumerate(params.links):
        flow = flows.link[link]
        mean.link[link] += flow * seconds / nw.HOUR
        source, sink = (row.start, row.end) if flow > 0 else (row.end, row.start)
        meters.water_in += abs(flow) * seconds * (params.nodes[source].kind == nw.RESERVOIR)
        meters.water_out += abs(flow) * seconds * (params.nodes[sink].kind == nw.RESERVOIR)
    for tank in range(len(params.tanks)):
        mean.volume[tank] = state.hydraulics.volume[tank]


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
