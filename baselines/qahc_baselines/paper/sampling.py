"""Speeds that span what the pumps can do."""

import itertools
import math

import numpy as np

from qahc_env.prediction import Scenario

_SHARE_RUNNING = 0.6
_STEPS = (1, 1 / 4, 1 / 16, 1 / 64)  # of the reach


def spread_of_speeds(scenario: Scenario, count: int) -> np.ndarray:
    """About `count` rows, the same at every call: a grid where one fits, or else the extremes and a random rest.

    The first row has every pump at full speed.
    """
    low, high = scenario.min_speed, scenario.max_speed
    for steps in range(count, 2, -1):
        if math.prod((np.where(high > low, steps, 1) + 1).tolist()) <= count:
            axes = [np.unique([0, *np.linspace(*ends, steps)])[::-1] for ends in zip(low, high, strict=True)]
            return np.array(list(itertools.product(*axes)))
    alone = np.eye(len(low))
    extremes = np.vstack([high, low, 0 * low, alone * high, alone * low, (1 - alone) * high])
    generator, shape = np.random.default_rng(0), (max(count - len(extremes), count // 2), len(low))
    share = np.clip(generator.uniform(-0.5, 1.5, shape), 0, 1)  # half of them at an end of the range
    return np.vstack([extremes, (low + share * (high - low)) * (generator.random(shape) < _SHARE_RUNNING)])


def speeds_near(scenario: Scenario, speeds: np.ndarray, reach: float) -> np.ndarray:
    """These speeds, then the running pumps moved by up to `reach` of their range, together and one at a time."""
    low, high = scenario.min_speed, scenario.max_speed
    moves = np.vstack([np.ones(len(speeds)), np.eye(len(speeds))[speeds > 0]]) * reach * (high - low)
    steps = np.vstack([0 * speeds, *(sign * share * moves for share in _STEPS for sign in (-1, 1))])
    return distinct(np.clip(speeds + steps, low, high) * (speeds > 0))


def each_pump_switched(scenario: Scenario, speeds: np.ndarray) -> np.ndarray:
    """A row for each pump, in which it stops or starts at its lowest speed."""
    return np.where(np.eye(len(speeds), dtype=bool), (speeds == 0) * scenario.min_speed, speeds)


def distinct(speeds: np.ndarray) -> np.ndarray:
    """Each row once, in the same order."""
    return speeds[np.sort(np.unique(speeds, axis=0, return_index=True)[1])]
