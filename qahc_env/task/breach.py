"""By how much a step of a plan misses its limits. The search steers by this, and `plans` gives the verdict."""

import math

import numpy as np

from qahc_env.compiled.jit import kernel
from qahc_env.physics.params_and_state import Extremes
from qahc_env.task.outcomes import OUTCOMES
from qahc_env.task.params_and_state import Bounds, TaskState

# A breach is counted in m of tank level. These are as bad as 1 m:
_PRESSURE_AS_BAD = 5.0  # m
_CHLORINE_AS_BAD = 0.2  # mg/L
_SHARE_AS_BAD = 0.2  # of the limit on age or THM
_AMPLE = 4.0  # slacks of pressure and quality are clipped to plus or minus this
_SOLVES_IN_A_FALLBACK = 40
_BREACH, _DOUBT, _SOLVES = map(OUTCOMES.index, ("breach", "doubt", "solves"))


@kernel
def judge(bounds: Bounds, extremes: Extremes, state: TaskState) -> None:
    """A step is in *doubt* if a tank filled that should not, or was held shut, or a pump ran without flow."""
    hydraulics, meters = state.simulator.hydraulics, state.simulator.meters
    state.outcome[_BREACH] = (
        _breach(bounds, extremes, state.simulator.tracks_chlorine, state.slacks) + meters.unconverged
    )
    state.outcome[_DOUBT] = extremes.was_held or meters.low_flow_hours > 0
    for was_full in extremes.was_full:
        if was_full and not bounds.may_fill:
            state.outcome[_DOUBT] = 1.0
    state.outcome[_SOLVES] = hydraulics.solves + _SOLVES_IN_A_FALLBACK * hydraulics.fallbacks
    hydraulics.solves = hydraulics.fallbacks = 0


@kernel
def _breach(bounds: Bounds, extremes: Extremes, has_quality: bool, slacks: np.ndarray) -> float:
    """How far a step misses the limits, in m of tank level. It also fills `slacks`.

    Pressure and quality count by their logarithms, so that many nodes, or one that is cut off, do not swamp the rest.
    """
    level = pressure = quality = 0.0
    least_pressure = least_quality = _AMPLE
    for tank, reserve in enumerate(bounds.reserve):
        slacks[2 + tank] = extremes.level[tank] - reserve
        level += max(-slacks[2 + tank], 0.0)
    for node, lowest in enumerate(bounds.pressure):
        slack = (extremes.pressure[node] - lowest) / _PRESSURE_AS_BAD
        pressure, least_pressure = pressure + max(-slack, 0.0), min(least_pressure, slack)
    for node in range(len(bounds.pressure) if has_quality else 0):
        if extremes.lowest_chlorine[node] < math.inf:
            for slack in (
                (extremes.lowest_chlorine[node] - bounds.lowest_chlorine) / _CHLORINE_AS_BAD,
                (bounds.highest_chlorine - extremes.highest_chlorine[node]) / _CHLORINE_AS_BAD,
                (1 - max(extremes.age[node], 0.0) / bounds.age) / _SHARE_AS_BAD,
                (1 - max(extremes.thm[node], 0.0) / bounds.thm) / _SHARE_AS_BAD,
            ):
                quality, least_quality = quality + max(-slack, 0.0), min(least_quality, slack)
    slacks[0], slacks[1] = max(least_pressure, -_AMPLE), max(least_quality, -_AMPLE)
    return level + math.log1p(pressure) + math.log1p(quality)
