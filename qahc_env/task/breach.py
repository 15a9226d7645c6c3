"""By how much a step of a plan misses its limits. The search steers by this, and `plans` gives the verdict."""

import math

import numpy as np

from qahc_env.compiled.jit import kernel
from qahc_env.physics.params_and_state import Extremes
from qahc_env.task.outcomes import OUTCOMES
from qahc_env.task.params_and_state import Limits, TaskState

# A breach is counted in m of tank level. These are as bad as 1 m:
_PRESSURE_AS_BAD = 5.0  # m
_CHLORINE_AS_BAD = 0.2  # mg/L
_SHARE_AS_BAD = 0.2  # of the limit on age or THM
_AMPLE = 4.0  # slacks of pressure and quality are clipped to plus or minus this
_SOLVES_IN_A_FALLBACK = 40
_BREACH, _DOUBT, _SOLVES = map(OUTCOMES.index, ("breach", "doubt", "solves"))


@kernel
def judge(limits: Limits, extremes: Extremes, state: TaskState) -> None:
    """A step is in *doubt* if a tank filled that should not, or was held shut, or a pump ran without flow."""
    hydraulics, meters = state.simulator.hydraulics, state.simulator.meters
    breach = _hydraulic_breach(limits, extremes, state.slacks)
    state.slacks[1] = _AMPLE
    if state.simulator.tracks_chlorine:
        breach += _quality_breach(limits, extremes, state.slacks)
    state.outcome[_BREACH] = breach + meters.unconverged
    state.outcome[_DOUBT] = extremes.was_held or meters.low_flow_hours > 0
    for was_full in extremes.was_full:
        if was_full and not limits.may_fill:
            state.outcome[_DOUBT] = 1.0
    state.outcome[_SOLVES] = hydraulics.solves + _SOLVES_IN_A_FALLBACK * hydraulics.fallbacks
    hydraulics.solves = hydraulics.fallbacks = 0


@kernel
def _hydraulic_breach(limits: Limits, extremes: Extremes, slacks: np.ndarray) -> float:
    """Pressure counts by its logarithm, so that many nodes, or one that is cut off, do not swamp the rest."""
    level = pressure = 0.0
    least = _AMPLE
    for tank, reserve in enumerate(limits.reserve):
        slacks[2 + tank] = extremes.level[tank] - reserve
        level += max(-slacks[2 + tank], 0.0)
    for node, lowest in enumerate(limits.pressure):
        slack = (extremes.pressure[node] - lowest) / _PRESSURE_AS_BAD
        pressure, least = pressure + max(-slack, 0.0), min(least, slack)
    slacks[0] = max(least, -_AMPLE)
    return level + math.log1p(pressure)


@kernel
def _quality_breach(limits: Limits, extremes: Extremes, slacks: np.ndarray) -> float:
    quality, least = 0.0, _AMPLE
    for node, lowest in enumerate(extremes.lowest_chlorine):
        if lowest < math.inf:
            for slack in (
                (lowest - limits.lowest_chlorine) / _CHLORINE_AS_BAD,
                (limits.highest_chlorine - extremes.highest_chlorine[node]) / _CHLORINE_AS_BAD,
                (1 - max(extremes.age[node], 0.0) / limits.age) / _SHARE_AS_BAD,
                (1 - max(extremes.thm[node], 0.0) / limits.thm) / _SHARE_AS_BAD,
            ):
                quality, least = quality + max(-slack, 0.0), min(least, slack)
    slacks[1] = max(least, -_AMPLE)
    return math.log1p(quality)
