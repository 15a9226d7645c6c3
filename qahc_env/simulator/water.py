"""Move the water from one hydraulic event to the next, and meter it and its energy."""

from qahc_env import network as nw
from qahc_env.compiled.jit import kernel
from qahc_env.compiled.linking import separate_kernel
from qahc_env.compiled.packed import clear
from qahc_env.hydraulics.energy import charge_for_peak, power_and_cost
from qahc_env.hydraulics.stepping import advance, solve
from qahc_env.simulator.params_and_state import SimulatorParams, SimulatorState, SimulatorWork


@kernel
def run_hydraulic_hour(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork) -> None:
    """An hour without chlorine, so that a run which needs no transport compiles none."""
    clear_totals(state)
    end = state.hydraulics.time + nw.HOUR
    while state.hydraulics.time < end:
        flow_to_next_event(simulator, state, work)


@separate_kernel
def flow_to_next_event(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork) -> None:
    """The flows up to it are left in `work.flows`."""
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


@kernel
def clear_totals(state: SimulatorState) -> None:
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
