"""Dynamic programming, forward in time, over the volume of one tank and the pumps that fill it.

Each hour, every path tries a few actions on the simulator, and the cheapest to reach each band of volume goes on.
A path carries its whole state, so its cost is exact. The schedule to be improved always goes on, so none is worse.
"""

from typing import NamedTuple

import numpy as np

from qahc_baselines.planning.problem import FULL, OFF, Problem, Schedule
from qahc_env.prediction import (
    NONE,
)

_MOST_OPTIONS = 10
_SWITCH_CHANCE = 0.25  # for each pump of several
_FINE_SHARE = 0.2  # of the spread of volumes, at radius 1: bands widen beyond it


class Station(NamedTuple):
    """The pumps that fill one tank."""

    tank: int  # NONE for those that fill none
    pumps: np.ndarray

    @property
    def options(self) -> int:
        """How many actions a path tries in an hour."""
        return min(2 + 2 * len(self.pumps), _MOST_OPTIONS)


def sweep(
    problem: Problem, actions: np.ndarray, station: Station, bands: int, radius: float, generator: np.random.Generator
) -> Schedule:
    """`radius`, from 0 to 1, is how far from `actions` the speeds stray, and how widely the bands are spread."""
    options = _options(problem, actions, station, bands + 1, radius, generator)
    states, kept, costs, choices = problem.start, np.zeros(1, int), np.zeros(1), []
    for hour in range(problem.hours):
        tried = options[hour, : len(kept)].reshape(-1, actions.shape[1])
        parents = np.arange(len(tried)) // options.shape[2]
        added, states = problem.run(states, tried[:, None], kept[parents])
        costs = costs[parents] + added
        if hour < problem.hours - 1:
            volumes = states.tank_volumes
            filled = volumes[:, station.tank] if station.tank != NONE else np.zeros(len(costs))
            kept = _cheapest_in_bands(filled, costs - volumes @ problem.water_value, bands, radius)
        else:
            costs -= problem.left_over(states)
            kept = costs.argmin(keepdims=True)
        costs = costs[kept]
        choices.append((tried[kept], parents[kept]))
    best, path = np.empty_like(actions), 0
    for hour, (taken, parents) in reversed(list(enumerate(choices))):
        best[hour], path = taken[path], parents[path]
    return Schedule(best, costs[0])


def _options(
    problem: Problem, actions: np.ndarray, station: Station, paths: int, radius: float, generator: np.random.Generator
) -> np.ndarray:
    """Hours x paths x options x entries. The first option is the schedule's own; the next stops or starts all pumps."""
    pumps, shape = station.pumps, (problem.hours, paths, station.options)
    options = np.tile(actions[:, None, None], (1, *shape[1:], 1))
    own, lowest = options[..., pumps], problem.lowest[pumps]
    is_on = own >= lowest
    steps = generator.normal(size=own.shape)
    steps[:, :, 2], steps[:, :, 3] = np.abs(steps[:, :, 2]), -np.abs(steps[:, :, 3])
    nearby = np.clip(own + radius * steps, lowest, FULL)
    started = np.minimum(generator.uniform(lowest, FULL + 0.5, own.shape), FULL)  # often at full speed
    if len(pumps) == 1:
        new = np.where(is_on, nearby, started)
    else:  # pumps in series work only together, so some options are those of another hour
        borrowed = actions[generator.integers(problem.hours, size=shape)][..., pumps]
        switched = np.where(is_on, OFF, started)
        new = np.where(generator.random(own.shape) < _SWITCH_CHANCE, switched, np.where(is_on, nearby, OFF))
        new[:, :, 4::2] = borrowed[:, :, 4::2]
    new[:, :, 0] = own[:, :, 0]
    new[:, :, 1] = np.where(is_on.any(axis=-1, keepdims=True), OFF, started)[:, :, 1]
    options[..., pumps] = new
    return options


def _cheapest_in_bands(volumes: np.ndarray, merits: np.ndarray, bands: int, radius: float) -> np.ndarray:
    """The first path, and the best of each band. Bands are narrowest beside the first path."""
    spread = np.arcsinh((volumes - volumes[0]) / (_FINE_SHARE * radius * np.ptp(volumes) + 1e-9))
    band = ((spread - spread.min()) * (bands / (np.ptp(spread) + 1e-6))).astype(int)
    order = np.lexsort((merits, band))
    best = order[np.diff(band[order], prepend=-1) > 0]
    return np.append(0, best[best > 0])
