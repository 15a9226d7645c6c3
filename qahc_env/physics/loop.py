"""The one loop that advances time: from one hydraulic event to the next, with the water's quality carried along."""

from qahc_env import network as nw
from qahc_env.compiled.blocks import WIDTH, block_at, block_sum, filled, positions, where
from qahc_env.compiled.jit import keep_loops_rolled, kernel, separate_kernel
from qahc_env.compiled.packed import assign, clear
from qahc_env.physics.extremes import clear_extremes, note_age, note_chlorine, note_hydraulics, note_pumps
from qahc_env.physics.hydraulics.balance import outlets
from qahc_env.physics.hydraulics.controls import running_speed
from qahc_env.physics.hydraulics.energy import charges_for_peak, power_and_cost
from qahc_env.physics.hydraulics.stepping import advance, solve
from qahc_env.physics.linear.mpc import ChlorineMpc, plan_doses
from qahc_env.physics.params_and_state import SimulatorParams, SimulatorState, SimulatorWork
from qahc_env.physics.quality import carry_age, carry_chlorine, run_since


@separate_kernel
def run_step(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork, mpc: ChlorineMpc | None) -> None:
    """Run to the next decision, and meter all of it. With an `mpc`, the chlorine MPC sets the doses."""
    sources, patterns = simulator.sources, simulator.hydraulics.patterns
    first, planned = state.hydraulics.time, -1
    clear_totals(state)
    if work.extremes.is_used:
        clear_extremes(simulator, state, work.extremes)
    while state.hydraulics.time < first + simulator.step:
        start = state.hydraulics.time
        flow_to_next_event(simulator, state, work)
        if work.extremes.is_used:
            note_hydraulics(simulator, state, work, start, first + simulator.step)
        if work.by_event:
            break
        if not state.tracks_chlorine:
            continue
        run = run_since(simulator, state, start, int((start - first) * len(state.doses) / simulator.step))
        if mpc is not None and run.part > planned:
            last, planned = state.doses[run.part - 1], run.part
            plan_doses(mpc, sources, patterns, run.period, work.flows, state.chlorine, last, state.doses[run.part])
        carry_chlorine(simulator, state, work, run)
        if work.extremes.is_used:
            note_chlorine(simulator, state, work, run.steps)
        carry_age(simulator, state, work, run)
        if work.extremes.is_used and simulator.age.is_used:
            note_age(simulator, state, work, run.steps)


@separate_kernel
def flow_to_next_event(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork) -> None:
    """Solve, advance to the next hydraulic event and meter the interval, whose flows are left in `work.flows`."""
    params, hydraulics = simulator.hydraulics, state.hydraulics
    start, unconverged = hydraulics.time, hydraulics.unconverged
    solve(params, hydraulics, work.hydraulics)
    power, cost, idle_power, idle_cost = power_and_cost(params, hydraulics)
    charge, idle_charge = charges_for_peak(params, hydraulics, power, idle_power)
    _read_flows(simulator, state, work)
    if work.extremes.is_used:
        note_pumps(simulator, state, work.extremes, power + idle_power)
    if work.by_event:
        assign(work.solution, hydraulics)
    advance(params, hydraulics, work.hydraulics)
    meters, seconds = state.meters, hydraulics.time - start
    meters.unconverged += hydraulics.unconverged - unconverged
    meters.energy += power * seconds / nw.HOUR
    meters.energy_cost += cost * seconds / nw.HOUR + charge
    meters.idle_energy += idle_power * seconds / nw.HOUR
    meters.idle_cost += idle_cost * seconds / nw.HOUR + idle_charge
    _meter_water(simulator, state, work, seconds)
    for pump, least in enumerate(simulator.least_flows):
        link = params.pumps[pump].link
        if running_speed(hydraulics, link) > 0 and hydraulics.flow[link] < least:
            meters.low_flow_hours += seconds / nw.HOUR


@kernel
def clear_totals(state: SimulatorState) -> None:
    clear(state.meters)
    mean = state.mean_flows
    for totals in (mean.link, mean.supply, mean.draw, state.meters.requested_by, state.meters.compliant_by):
        for at in range(len(totals)):
            totals[at] = 0.0


@kernel
def _read_flows(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork) -> None:
    keep_loops_rolled()
    params, hydraulics = simulator.hydraulics, state.hydraulics
    flows = work.flows
    flows.decay_factor = state.mean_flows.decay_factor
    for first in range(0, len(params.nodes), WIDTH):
        at = block_at(first)
        flows.supply[at] = flows.draw[at] = 0.0
        state.lowest_head[at] = min(state.lowest_head[at], hydraulics.head[at])
    for first in range(0, len(params.links), WIDTH):
        at = block_at(first)
        flows.link[at] = link_flow = where(positions(at) < len(params.links), hydraulics.flow[at], 0.0)
        state.peak_flow[at] = max(state.peak_flow[at], abs(link_flow))
    for outlet in outlets(params.whole):
        node, flow = params.whole.branches.start[outlet], hydraulics.flow[outlet]
        flows.draw[node] += max(flow, 0.0)
        if flow < 0:
            flows.supply[node] -= flow
    for tank, row in enumerate(params.tanks):
        flows.volume[tank], flows.growth[tank] = hydraulics.volume[tank], hydraulics.tank_inflow[tank]
        if row.overflows and flows.volume[tank] >= row.max_volume and flows.growth[tank] > 0:
            flows.draw[row.node], flows.growth[tank] = flows.growth[tank], 0.0


@kernel
def _meter_water(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork, seconds: float) -> None:
    keep_loops_rolled()
    params, meters = simulator.hydraulics, state.meters
    flows, mean = work.flows, state.mean_flows
    share = seconds / simulator.step
    requested = delivered = entering = leaving = filled(0.0)
    first_demand, demands_end = len(params.links), len(params.links) + len(params.consumers)
    for first in range(first_demand - first_demand % WIDTH, demands_end, WIDTH):
        at = block_at(first)
        is_demand = ~(positions(at) < first_demand) & (positions(at) < demands_end)
        wanted = where(is_demand, work.hydraulics.whole.laws.highest[at], 0.0)
        requested += wanted
        delivered += min(max(state.hydraulics.flow[at], 0.0), wanted)
    meters.requested += block_sum(requested) * seconds
    meters.delivered += block_sum(delivered) * seconds
    for first in range(0, len(params.nodes), WIDTH):
        at = block_at(first)
        entering, leaving = entering + flows.supply[at], leaving + flows.draw[at]
        mean.supply[at] += flows.supply[at] * share
        mean.draw[at] += flows.draw[at] * share
    for first in range(0, len(params.links), WIDTH):
        at = block_at(first)
        mean.link[at] += flows.link[at] * share
    water_in, water_out = block_sum(entering), block_sum(leaving)
    for link in params.whole.at_fixed_heads:
        start, end = params.whole.branches.start[link], params.whole.branches.end[link]
        source, sink = (start, end) if flows.link[link] > 0 else (end, start)
        water_in += abs(flows.link[link]) if params.nodes[source].kind == nw.RESERVOIR else 0.0
        water_out += abs(flows.link[link]) if params.nodes[sink].kind == nw.RESERVOIR else 0.0
    meters.water_in += water_in * seconds
    meters.water_out += water_out * seconds
    for tank in range(len(params.tanks)):
        mean.volume[tank] = state.hydraulics.volume[tank]
