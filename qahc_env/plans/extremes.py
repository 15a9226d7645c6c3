"""Run an hour of a plan, and meter how near it comes to each limit."""

import math

from qahc_env import network as nw
from qahc_env.compiled.jit import kernel
from qahc_env.compiled.linking import separate_kernel
from qahc_env.compiled.packed import Floats, Ints, Packed
from qahc_env.physics.hydraulics.params_and_state import HEAD_TOLERANCE
from qahc_env.physics.hydraulics.tanks import tank_level
from qahc_env.physics.params_and_state import SimulatorParams, SimulatorState, SimulatorWork
from qahc_env.physics.quality import carry_age, carry_chlorine, run_since
from qahc_env.physics.snapshot import Snapshot, take_snapshot
from qahc_env.physics.transport.plug_flow.reactions import CHLORINE, THM
from qahc_env.physics.transport.plug_flow.series import lowest_and_highest
from qahc_env.physics.transport.sources import LEAST_DOSED_FLOW
from qahc_env.physics.water import clear_totals, flow_to_next_event


class Extremes(Packed):
    """The extremes of one hour. Water quality counts only while a node draws water, and is infinite if it drew none."""

    pressure: Floats  # the lowest, by node
    lowest_chlorine: Floats  # by node, as are the next three
    highest_chlorine: Floats
    age: Floats
    thm: Floats
    level: Floats  # the lowest by tank, after the hour's first moment
    was_full: Ints  # by tank
    was_held: bool  # a tank was kept shut after it had left its limit, which EPANET would not do


class PlanWork(Packed):
    simulator: SimulatorWork
    extremes: Extremes
    at_the_end: Snapshot
    end: float  # the time of the last moment, whose pressures count too. Negative for a plan that repeats


@separate_kernel
def run_metered_hour(simulator: SimulatorParams, state: SimulatorState, work: PlanWork) -> None:
    params, hydraulics, extremes = simulator.hydraulics, state.hydraulics, work.extremes
    clear_totals(state)
    _clear_extremes(state, extremes)
    end = hydraulics.time + nw.HOUR
    while hydraulics.time < end:
        start = hydraulics.time
        _note_holds(simulator, state, extremes)
        flow_to_next_event(simulator, state, work.simulator)
        _note_levels(simulator, state, extremes)
        if state.tracks_chlorine:
            _carry_quality(simulator, state, work, start)
    for node, row in enumerate(params.nodes):
        extremes.pressure[node] = state.lowest_head[node] - row.elevation
    if hydraulics.time == work.end:
        take_snapshot(params, hydraulics, work.simulator.hydraulics, work.at_the_end)
        for node, pressure in enumerate(work.at_the_end.pressure):
            extremes.pressure[node] = min(extremes.pressure[node], pressure)


@kernel
def _clear_extremes(state: SimulatorState, extremes: Extremes) -> None:
    extremes.was_held = False
    for node in range(len(extremes.pressure)):
        state.lowest_head[node] = math.inf
    for node in range(len(extremes.pressure) * state.tracks_chlorine):
        extremes.lowest_chlorine[node] = math.inf
        extremes.highest_chlorine[node] = extremes.age[node] = extremes.thm[node] = -math.inf
    for tank in range(len(extremes.level)):
        extremes.level[tank], extremes.was_full[tank] = math.inf, False


@kernel
def _note_holds(simulator: SimulatorParams, state: SimulatorState, extremes: Extremes) -> None:
    params, hydraulics = simulator.hydraulics, state.hydraulics
    for tank, row in enumerate(params.tanks):
        is_between = (
            row.min_level + HEAD_TOLERANCE < tank_level(params, hydraulics, tank) < row.max_level - HEAD_TOLERANCE
        )
        extremes.was_held |= is_between and hydraulics.time < hydraulics.held_until[tank]


@kernel
def _note_levels(simulator: SimulatorParams, state: SimulatorState, extremes: Extremes) -> None:
    for tank, row in enumerate(simulator.hydraulics.tanks):
        level = tank_level(simulator.hydraulics, state.hydraulics, tank)
        extremes.level[tank] = min(extremes.level[tank], level)
        extremes.was_full[tank] |= level >= row.max_level - HEAD_TOLERANCE


@separate_kernel
def _carry_quality(simulator: SimulatorParams, state: SimulatorState, work: PlanWork, start: float) -> None:
    run, extremes, series = run_since(simulator, state, start, 0), work.extremes, work.simulator.plugs.series
    carry_chlorine(simulator, state, work.simulator, run)
    for consumer in simulator.hydraulics.consumers:
        if state.hydraulics.flow[consumer.branch] >= LEAST_DOSED_FLOW:
            node = consumer.node
            lowest, highest = lowest_and_highest(series[CHLORINE, node], run.steps)
            extremes.lowest_chlorine[node] = min(extremes.lowest_chlorine[node], lowest)
            extremes.highest_chlorine[node] = max(extremes.highest_chlorine[node], highest)
            if simulator.chlorine.kinetics.has_byproducts:
                extremes.thm[node] = max(extremes.thm[node], lowest_and_highest(series[THM, node], run.steps)[1])
    carry_age(simulator, state, work.simulator, run)
    for consumer in simulator.hydraulics.consumers:
        if simulator.age.is_used and state.hydraulics.flow[consumer.branch] >= LEAST_DOSED_FLOW:
            oldest = lowest_and_highest(series[0, consumer.node], run.steps)[1]
            extremes.age[consumer.node] = max(extremes.age[consumer.node], oldest)
