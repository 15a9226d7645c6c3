"""By how much a step of a plan misses its limits. The search steers by this, and `plans` gives the verdict."""

import math

import numpy as np

from qahc_env.compiled.jit import kernel
from qahc_env.network import NONE
from qahc_env.physics.hydraulics import HEAD_TOLERANCE
from qahc_env.physics.hydraulics.params_and_state import HydraulicParams
from qahc_env.physics.params_and_state import Extremes
from qahc_env.task.outcomes import OUTCOMES
from qahc_env.task.params_and_state import Limits, TaskState

# A breach is counted in m of tank level. These are as bad as 1 m:
_PRESSURE_AS_BAD = 5.0  # m
_FLOW_AS_BAD = 0.01  # m3/s
_MINUTES_AS_BAD = 60.0  # of circulating
CHLORINE_AS_BAD = 0.2  # mg/L
SHARE_AS_BAD = 0.2  # of the limit on age, THM, power or a source's volume
_AMPLE = 4.0  # slacks, but for the tanks', are clipped to plus or minus this
_SOLVES_IN_A_FALLBACK = 40
_PRESSURE, _FLOW, _PUMPS, _SOURCES, _QUALITY, FIRST_TANK_SLACK = range(6)  # the least slack of each kind
_BREACH, _QUALITY_BREACH, _DOUBT = map(OUTCOMES.index, ("breach", "quality_breach", "doubt"))
_SOLVES, _SOURCE_COST, _LOWEST_CHLORINE = map(OUTCOMES.index, ("solves", "source_cost", "lowest_chlorine"))


@kernel
def judge(limits: Limits, params: HydraulicParams, extremes: Extremes, state: TaskState) -> None:
    """A step is in *doubt* if a tank filled that should not, or was held shut.

    A kind of limit counts by its logarithm, so that many nodes, or one that is cut off, do not swamp the rest.
    """
    hydraulics, slacks = state.simulator.hydraulics, state.slacks
    for kind in range(FIRST_TANK_SLACK):
        slacks[kind] = _AMPLE
    breach = _tank_breach(limits, extremes, slacks) + math.log1p(_pressure_breach(limits, extremes, slacks))
    breach += math.log1p(_flow_breach(limits, extremes, slacks)) + math.log1p(_pump_breach(limits, extremes, slacks))
    breach += math.log1p(_source_breach(limits, extremes, state))
    state.outcome[_BREACH] = breach + state.simulator.meters.unconverged
    if state.simulator.tracks_chlorine:
        state.outcome[_QUALITY_BREACH] = math.log1p(_quality_breach(limits, extremes, slacks))
        state.outcome[_LOWEST_CHLORINE] = math.inf
        for lowest in extremes.lowest_chlorine:
            state.outcome[_LOWEST_CHLORINE] = min(state.outcome[_LOWEST_CHLORINE], lowest)
    state.outcome[_DOUBT] = extremes.was_held
    for tank, row in enumerate(params.tanks):
        if extremes.highest_level[tank] >= row.max_level - HEAD_TOLERANCE and not limits.may_fill:
            state.outcome[_DOUBT] = 1.0
    for source, node in enumerate(limits.sources):
        state.outcome[_SOURCE_COST] += extremes.supplied[node] * limits.source_price[source]
    state.outcome[_SOLVES] = hydraulics.solves + _SOLVES_IN_A_FALLBACK * hydraulics.fallbacks
    hydraulics.solves = hydraulics.fallbacks = 0


@kernel
def _missed(slacks: np.ndarray, kind: int, slack: float) -> float:
    """Note one slack of this kind, and return how far it is below 0."""
    slacks[kind] = max(min(slacks[kind], slack), -_AMPLE)
    return max(-slack, 0.0)


@kernel
def _tank_breach(limits: Limits, extremes: Extremes, slacks: np.ndarray) -> float:
    breach = 0.0
    for tank, reserve in enumerate(limits.reserve):
        slacks[FIRST_TANK_SLACK + tank] = extremes.level[tank] - reserve
        breach += max(reserve - extremes.level[tank], 0.0)
        breach += max(extremes.highest_level[tank] - limits.ceiling[tank], 0.0)
    return breach


@kernel
def _pressure_breach(limits: Limits, extremes: Extremes, slacks: np.ndarray) -> float:
    breach = 0.0
    for node, lowest in enumerate(limits.pressure):
        breach += _missed(slacks, _PRESSURE, (extremes.pressure[node] - lowest) / _PRESSURE_AS_BAD)
    return breach


@kernel
def _flow_breach(limits: Limits, extremes: Extremes, slacks: np.ndarray) -> float:
    breach = 0.0
    for link, lowest in enumerate(limits.lowest_flow):
        slack = min(extremes.lowest_flow[link] - lowest, limits.highest_flow[link] - extremes.highest_flow[link])
        breach += _missed(slacks, _FLOW, slack / _FLOW_AS_BAD)
    return breach


@kernel
def _pump_breach(limits: Limits, extremes: Extremes, slacks: np.ndarray) -> float:
    breach = _missed(slacks, _PUMPS, (1 - extremes.power / limits.power) / SHARE_AS_BAD)
    for pump, needed in enumerate(limits.needs):
        if extremes.running_flow[pump] == math.inf:
            continue
        if limits.running_flow[pump] > 0:
            breach += _missed(slacks, _PUMPS, extremes.running_flow[pump] / limits.running_flow[pump] - 1)
        if extremes.circulating[pump] > 0:
            breach += _missed(slacks, _PUMPS, (limits.circulating[pump] - extremes.circulating[pump]) / _MINUTES_AS_BAD)
        if needed != NONE and extremes.running_flow[needed] == math.inf:
            breach += _missed(slacks, _PUMPS, -1.0)
    return breach


@kernel
def _source_breach(limits: Limits, extremes: Extremes, state: TaskState) -> float:
    breach, step = 0.0, state.step - 1
    is_new_day = step == 0 or limits.day[step] != limits.day[step - 1]
    for source, node in enumerate(limits.sources):
        if is_new_day:
            state.supplied_today[source] = 0.0
        state.supplied_today[source] += extremes.supplied[node]
        allowed = limits.daily_volume[source] * limits.day_share[step]
        if allowed < math.inf:
            slack = (allowed - state.supplied_today[source]) / max(allowed, 1.0) / SHARE_AS_BAD
            breach += _missed(state.slacks, _SOURCES, slack)
    return breach


@kernel
def _quality_breach(limits: Limits, extremes: Extremes, slacks: np.ndarray) -> float:
    breach = 0.0
    for node, lowest in enumerate(extremes.lowest_chlorine):
        if lowest < math.inf:
            for slack in (
                (lowest - limits.lowest_chlorine) / CHLORINE_AS_BAD,
                (limits.highest_chlorine - extremes.highest_chlorine[node]) / CHLORINE_AS_BAD,
                (1 - max(extremes.age[node], 0.0) / limits.age) / SHARE_AS_BAD,
                (1 - max(extremes.thm[node], 0.0) / limits.thm) / SHARE_AS_BAD,
            ):
                breach += _missed(slacks, _QUALITY, slack)
    return breach
