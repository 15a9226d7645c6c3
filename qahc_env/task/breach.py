"""By how much a step of a plan misses its limits. The search steers by this, and `plans` gives the verdict."""

import math

import numpy as np

from qahc_env.compiled.jit import kernel
from qahc_env.network import NONE
from qahc_env.physics.params_and_state import Extremes
from qahc_env.task.outcomes import OUTCOMES
from qahc_env.task.params_and_state import Limits, TaskState

# A breach is counted in m of tank level. These are as bad as 1 m:
_PRESSURE_AS_BAD = 5.0  # m
_FLOW_AS_BAD = 0.01  # m3/s
_MINUTES_AS_BAD = 60.0  # of circulating
CHLORINE_AS_BAD = 0.2  # mg/L
SHARE_AS_BAD = 0.2  # of the limit on age, THM, power or a source's volume
AMPLE = 4.0  # slacks, but for the tanks', are clipped to plus or minus this
_SOLVES_IN_A_FALLBACK = 40
_SLACKS_OF_A_PUMP = 3
_BREACH, _QUALITY_BREACH, _DOUBT = map(OUTCOMES.index, ("breach", "quality_breach", "doubt"))
_SOLVES, _SOURCE_COST, _LOWEST_CHLORINE = map(OUTCOMES.index, ("solves", "source_cost", "lowest_chlorine"))


def slack_count(limits: Limits) -> int:
    """A step has a slack for each limit on its hydraulics, which is below 0 by as much as the limit is missed.

    They begin with the tanks' reserves, the tanks' ceilings and the pressures.
    """
    stated = (np.isfinite(each).sum() for each in (limits.pressure, limits.lowest_flow, limits.highest_flow))
    return 2 * len(limits.reserve) + int(sum(stated)) + 1 + _SLACKS_OF_A_PUMP * len(limits.needs) + len(limits.sources)


@kernel
def judge(limits: Limits, extremes: Extremes, state: TaskState, slacks: np.ndarray) -> None:
    """A step is in *doubt* if a tank was held shut.

    A kind of limit counts by its logarithm, so that many nodes, or one that is cut off, do not swamp the rest.
    """
    hydraulics = state.simulator.hydraulics
    pressures = _tank_slacks(limits, extremes, slacks)
    flows = _pressure_slacks(limits, extremes, slacks, pressures)
    pumps = _flow_slacks(limits, extremes, slacks, flows)
    sources = _pump_slacks(limits, extremes, slacks, pumps)
    _source_slacks(limits, extremes, state, slacks[sources:])
    breach = _missed(slacks[:pressures]) + state.simulator.meters.unconverged
    for first, end in ((pressures, flows), (flows, pumps), (pumps, sources), (sources, len(slacks))):
        breach += math.log1p(_missed(slacks[first:end]))
    state.outcome[_BREACH] = breach
    for at in range(pressures, len(slacks)):
        slacks[at] = min(max(slacks[at], -AMPLE), AMPLE)
    if state.simulator.tracks_chlorine:
        state.outcome[_QUALITY_BREACH] = math.log1p(_quality_breach(limits, extremes))
        state.outcome[_LOWEST_CHLORINE] = math.inf
        for lowest in extremes.lowest_chlorine:
            state.outcome[_LOWEST_CHLORINE] = min(state.outcome[_LOWEST_CHLORINE], lowest)
    state.outcome[_DOUBT] = extremes.was_held
    for source, node in enumerate(limits.sources):
        state.outcome[_SOURCE_COST] += extremes.supplied[node] * limits.source_price[source]
    state.outcome[_SOLVES] = hydraulics.solves + _SOLVES_IN_A_FALLBACK * hydraulics.fallbacks
    hydraulics.solves = hydraulics.fallbacks = 0


@kernel
def _missed(slacks: np.ndarray) -> float:
    missed = 0.0
    for slack in slacks:
        missed += max(-slack, 0.0)
    return missed


# Each of the next four writes its slacks, and returns the place of the next.


@kernel
def _tank_slacks(limits: Limits, extremes: Extremes, slacks: np.ndarray) -> int:
    tanks = len(limits.reserve)
    for tank, reserve in enumerate(limits.reserve):
        slacks[tank] = extremes.level[tank] - reserve
        slacks[tanks + tank] = limits.ceiling[tank] - extremes.highest_level[tank]
    return 2 * tanks


@kernel
def _pressure_slacks(limits: Limits, extremes: Extremes, slacks: np.ndarray, at: int) -> int:
    for node, lowest in enumerate(limits.pressure):
        if math.isfinite(lowest):
            slacks[at] = (extremes.pressure[node] - lowest) / _PRESSURE_AS_BAD
            at += 1
    return at


@kernel
def _flow_slacks(limits: Limits, extremes: Extremes, slacks: np.ndarray, at: int) -> int:
    for link, lowest in enumerate(limits.lowest_flow):
        if math.isfinite(lowest):
            slacks[at] = (extremes.lowest_flow[link] - lowest) / _FLOW_AS_BAD
            at += 1
        if math.isfinite(limits.highest_flow[link]):
            slacks[at] = (limits.highest_flow[link] - extremes.highest_flow[link]) / _FLOW_AS_BAD
            at += 1
    return at


@kernel
def _pump_slacks(limits: Limits, extremes: Extremes, slacks: np.ndarray, at: int) -> int:
    slacks[at] = (1 - extremes.power / limits.power) / SHARE_AS_BAD
    at += 1
    for pump, needed in enumerate(limits.needs):
        flow, least = extremes.running_flow[pump], limits.running_flow[pump]
        runs_alone = flow < math.inf and needed != NONE and extremes.running_flow[needed] == math.inf
        slacks[at] = flow / least - 1 if least > 0 else AMPLE
        slacks[at + 1] = (limits.circulating[pump] - extremes.circulating[pump]) / _MINUTES_AS_BAD
        slacks[at + 2] = -1.0 if runs_alone else 0.0
        at += _SLACKS_OF_A_PUMP
    return at


@kernel
def _source_slacks(limits: Limits, extremes: Extremes, state: TaskState, slacks: np.ndarray) -> None:
    step = state.step - 1
    is_new_day = step == 0 or limits.day[step] != limits.day[step - 1]
    for source, node in enumerate(limits.sources):
        if is_new_day:
            state.supplied_today[source] = 0.0
        state.supplied_today[source] += extremes.supplied[node]
        allowed = limits.daily_volume[source] * limits.day_share[step]
        left = allowed - state.supplied_today[source]
        slacks[source] = left / max(allowed, 1.0) / SHARE_AS_BAD if allowed < math.inf else AMPLE


@kernel
def _quality_breach(limits: Limits, extremes: Extremes) -> float:
    breach = 0.0
    for node, lowest in enumerate(extremes.lowest_chlorine):
        if lowest < math.inf:
            for slack in (
                (lowest - limits.lowest_chlorine) / CHLORINE_AS_BAD,
                (limits.highest_chlorine - extremes.highest_chlorine[node]) / CHLORINE_AS_BAD,
                (1 - max(extremes.age[node], 0.0) / limits.age) / SHARE_AS_BAD,
                (1 - max(extremes.thm[node], 0.0) / limits.thm) / SHARE_AS_BAD,
            ):
                breach += max(-slack, 0.0)
    return breach
