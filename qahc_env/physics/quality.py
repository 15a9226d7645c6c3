"""Carry chlorine, its by-products and the water's age through one run of constant flows, and meter them."""

import math
from typing import Any, NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.jit import inline_kernel, keep_loops_rolled, kernel, separate_kernel, simd_kernel, unsigned
from qahc_env.physics.hydraulics.tables import pattern_period
from qahc_env.physics.params_and_state import SimulatorParams, SimulatorState, SimulatorWork
from qahc_env.physics.transport.plug_flow.reactions import CHLORINE, THM
from qahc_env.physics.transport.plug_flow.series import count_and_sum, sum_of
from qahc_env.physics.transport.plug_flow.transport import horizon_of, move_plugs
from qahc_env.physics.transport.route import follow_flows, plan_route
from qahc_env.physics.transport.sources import apply_boosters, apply_file_sources
from qahc_env.physics.transport.upwind.transport import total, transport

_AGE_TICK = nw.HOUR / 2**11  # s: the last bit of an age of up to 8,192 h


class SteadyRun(NamedTuple):
    step: float  # s
    steps: int
    period: int  # of the patterns
    part: int  # of the step, for which the doses are set


@inline_kernel
def run_since(simulator: SimulatorParams, state: SimulatorState, start: float, part: int) -> SteadyRun:
    """Equal steps, from `start` to the time that the hydraulics have reached."""
    seconds = state.hydraulics.time - start
    steps = max(math.ceil(seconds / simulator.quality_step - 1e-9), 1)
    return SteadyRun(seconds / steps, steps, pattern_period(simulator.hydraulics.patterns, start), part)


@inline_kernel
def carry_chlorine(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork, run: SteadyRun) -> None:
    """Move chlorine, and any by-products, through the run by the simulator's scheme, and meter them."""
    if simulator.chlorine.is_used:
        _by_plug_flow(simulator, state, work, run)
    else:
        _by_upwind(simulator, state, work, run)


@inline_kernel
def carry_age(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork, run: SteadyRun) -> None:
    """Call it after `carry_chlorine`, whose route it follows and whose series it overwrites."""
    if simulator.age.is_used:
        # Pipes count age in whole ticks, which single precision adds exactly. Otherwise short runs would make it drift.
        end = state.hydraulics.time
        ticks = round(end / _AGE_TICK) - round((end - run.steps * run.step) / _AGE_TICK)
        work.plugs.slack = ticks * _AGE_TICK / run.steps - run.step
        move_plugs(simulator.age, work.flows, work.route, (state.age,), work.plugs, run.steps)
        work.plugs.slack = 0.0


@separate_kernel
def _by_upwind(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork, run: SteadyRun) -> None:
    route, flows = work.route, work.flows
    step, steps = run.step, run.steps
    meters, band = state.meters, simulator.band
    plan_route(simulator.grid, flows, route, step)
    _apply_sources(simulator, state, work, run)
    transport(simulator.grid, flows, route, state.chlorine, steps)
    for at, consumer in enumerate(simulator.hydraulics.consumers):
        delivered, compliant = _delivered(state, work, consumer), 0.0
        if delivered > 0:
            compliant = delivered * step * _steps_within(route.series[consumer.node, :steps], band[0], band[1])
        meters.compliant += compliant
        _meter_consumer(state, work, at, consumer, step * steps, compliant)
    for node, draw in enumerate(flows.draw):
        if draw > 0:
            meters.chlorine_out += total(route.series[node, :steps]) * draw * step
    _meter_sources(simulator, state, work, steps)


@separate_kernel
def _by_plug_flow(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork, run: SteadyRun) -> None:
    route, flows = work.route, work.flows
    plugs, meters = work.plugs, state.meters
    has_byproducts, (lowest, highest) = simulator.chlorine.kinetics.has_byproducts, simulator.band
    step, steps = run.step, run.steps
    keep_loops_rolled()
    follow_flows(simulator.grid, flows, route, step, horizon_of(step, steps))
    _apply_sources(simulator, state, work, run)
    if has_byproducts:
        move_plugs(simulator.chlorine, flows, route, (state.chlorine, state.organic_matter, state.thm), plugs, steps)
    else:
        move_plugs(simulator.chlorine, flows, route, (state.chlorine,), plugs, steps)
    compliant = drawn = 0.0
    params, outflow = simulator.hydraulics, state.hydraulics.flow
    for at, consumer in enumerate(params.consumers):
        node, delivered = unsigned(consumer.node), max(_delivered(state, work, consumer), 0.0)
        within, summed = count_and_sum(plugs.series[CHLORINE, node], lowest, highest, steps)
        compliant, drawn = compliant + delivered * within, drawn + max(outflow[unsigned(consumer.branch)], 0.0) * summed
        _meter_consumer(state, work, at, consumer, step * steps, delivered * within * step)
        if has_byproducts:
            within, _ = count_and_sum(plugs.series[THM, node], 0.0, simulator.thm_limit, steps)
            meters.over_thm_limit += delivered * step * (steps - within)
    for leak in range(len(params.links) + len(params.consumers), len(params.whole.branches.start)):  # or emitter
        drawn += max(outflow[leak], 0.0) * sum_of(plugs.series[CHLORINE, params.whole.branches.start[leak]], steps)
    for tank, row in enumerate(simulator.chlorine.tanks):
        drawn += flows.draw[row.node] * (plugs.spilled[tank] + route.nodes[row.node].injected)
    meters.compliant += compliant * step
    meters.chlorine_out += drawn * step
    _meter_sources(simulator, state, work, steps)


@inline_kernel
def _apply_sources(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork, run: SteadyRun) -> None:
    sources, patterns = simulator.sources, simulator.hydraulics.patterns
    apply_file_sources(sources, patterns, run.period, simulator.grid, work.flows, work.route, state.chlorine)
    apply_boosters(sources, work.route, state.doses[run.part])


@inline_kernel
def _delivered(state: SimulatorState, work: SimulatorWork, consumer: Any) -> float:
    return min(state.hydraulics.flow[unsigned(consumer.branch)], work.hydraulics.requested[unsigned(consumer.node)])


@inline_kernel
def _meter_consumer(
    state: SimulatorState, work: SimulatorWork, at: int, consumer: Any, seconds: float, compliant: float
) -> None:
    state.meters.requested_by[unsigned(at)] += max(work.hydraulics.requested[unsigned(consumer.node)], 0.0) * seconds
    state.meters.compliant_by[unsigned(at)] += compliant


@kernel
def _meter_sources(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork, steps: int) -> None:
    stops, step = work.route.nodes, work.route.step
    meters = state.meters
    for node in simulator.sources.boosters:
        grams = stops[node].injected * stops[node].outflow * step
        meters.dosed, meters.chlorine_in = meters.dosed + grams, meters.chlorine_in + grams
    for source in simulator.sources.of_file:
        meters.chlorine_in += stops[source.node].injected * stops[source.node].outflow * step
    for node in range(simulator.hydraulics.junctions, len(stops)):
        if simulator.grid.nodes[node].kind == nw.RESERVOIR:
            meters.chlorine_in += state.chlorine.node[node] * steps * stops[node].outflow * step
            meters.chlorine_out += stops[node].absorbed * stops[node].inflow * step


@simd_kernel
def _steps_within(series: np.ndarray, low: float, high: float) -> int:
    count = 0
    for step in range(len(series)):
        count += (series[step] >= low) & (series[step] <= high)
    return count
