"""Meter how near a step comes to a plan's limits. These kernels are separate, so that a task compiles none of them."""

import math

from qahc_env.compiled.jit import kernel, separate_kernel
from qahc_env.physics.hydraulics import HEAD_TOLERANCE
from qahc_env.physics.hydraulics.tanks import tank_level
from qahc_env.physics.params_and_state import Extremes, SimulatorParams, SimulatorState, SimulatorWork
from qahc_env.physics.transport.plug_flow.reactions import CHLORINE, THM
from qahc_env.physics.transport.plug_flow.series import lowest_and_highest
from qahc_env.physics.transport.sources import LEAST_DOSED_FLOW


@separate_kernel
def clear_extremes(simulator: SimulatorParams, state: SimulatorState, extremes: Extremes) -> None:
    for node in range(len(extremes.pressure)):
        state.lowest_head[node] = math.inf
    if state.tracks_chlorine:
        for node in range(len(extremes.pressure)):
            extremes.lowest_chlorine[node] = math.inf
            extremes.highest_chlorine[node] = extremes.age[node] = extremes.thm[node] = -math.inf
    for tank in range(len(extremes.level)):
        extremes.level[tank], extremes.was_full[tank] = math.inf, False
    extremes.was_held = _has_held_tank(simulator, state)


@separate_kernel
def note_hydraulics(simulator: SimulatorParams, state: SimulatorState, extremes: Extremes, end: float) -> None:
    """Call it at each event, up to the step's `end`."""
    params = simulator.hydraulics
    for tank, row in enumerate(params.tanks):
        level = tank_level(params, state.hydraulics, tank)
        extremes.level[tank] = min(extremes.level[tank], level)
        extremes.was_full[tank] |= level >= row.max_level - HEAD_TOLERANCE
    if state.hydraulics.time < end:
        extremes.was_held |= _has_held_tank(simulator, state)
    else:
        for node, row in enumerate(params.nodes):
            extremes.pressure[node] = state.lowest_head[node] - row.elevation


@kernel
def _has_held_tank(simulator: SimulatorParams, state: SimulatorState) -> bool:
    for tank, row in enumerate(simulator.hydraulics.tanks):
        level = tank_level(simulator.hydraulics, state.hydraulics, tank)
        is_between = row.min_level + HEAD_TOLERANCE < level < row.max_level - HEAD_TOLERANCE
        if is_between and state.hydraulics.time < state.hydraulics.held_until[tank]:
            return True
    return False


@separate_kernel
def note_chlorine(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork, steps: int) -> None:
    extremes, series = work.extremes, work.plugs.series
    for consumer in simulator.hydraulics.consumers:
        if state.hydraulics.flow[consumer.branch] >= LEAST_DOSED_FLOW:
            node = consumer.node
            lowest, highest = lowest_and_highest(series[CHLORINE, node], steps)
            extremes.lowest_chlorine[node] = min(extremes.lowest_chlorine[node], lowest)
            extremes.highest_chlorine[node] = max(extremes.highest_chlorine[node], highest)
            if simulator.chlorine.kinetics.has_byproducts:
                extremes.thm[node] = max(extremes.thm[node], lowest_and_highest(series[THM, node], steps)[1])


@separate_kernel
def note_age(simulator: SimulatorParams, state: SimulatorState, work: SimulatorWork, steps: int) -> None:
    for consumer in simulator.hydraulics.consumers:
        if state.hydraulics.flow[consumer.branch] >= LEAST_DOSED_FLOW:
            oldest = lowest_and_highest(work.plugs.series[0, consumer.node], steps)[1]
            work.extremes.age[consumer.node] = max(work.extremes.age[consumer.node], oldest)
