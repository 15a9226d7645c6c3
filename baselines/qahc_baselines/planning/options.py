"""The actions that a path of a sweep tries in an hour. The first is always the schedule's own."""

import numpy as np

from qahc_baselines.planning.problem import FULL, OFF, Problem
from qahc_baselines.planning.stations import Station
from qahc_env.prediction import Switching

_SWITCH_CHANCE = 0.25  # for each pump of several
_FAR = 1000.0  # above any count of hours or starts, so that one reason outweighs the next


def speed_options(
    problem: Problem, actions: np.ndarray, station: Station, paths: int, radius: float, generator: np.random.Generator
) -> np.ndarray:
    """Random speeds to try, as hours x paths x options x entries. The second option stops or starts all pumps."""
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


def count_options(switching: Switching, own: np.ndarray, station: Station, on: np.ndarray) -> np.ndarray:
    """An action for each number of twins that can run, as paths x options x entries. `on` is each path's past.

    Twins that are on stay on. Of the others, that which is free to switch and has most starts left goes first.
    `switching` is that of the station's pumps.
    """
    counts, hour = station.counts, on.shape[1]
    is_on = on[:, -1] if hour else np.broadcast_to(switching.before[-1], (len(on), len(station.pumps)))
    reluctance = np.zeros(is_on.shape)
    if switching.limits_switches:
        wait, switches = switching.outlook(on)
        reluctance = _FAR * wait + switches - 2 * switching.max_starts.clip(max=_FAR / 4)
    keenness = np.where(is_on, _FAR**3 + reluctance, -reluctance)
    if hour < len(switching.unavailable):
        keenness = keenness - _FAR**4 * switching.unavailable[hour]
    options = np.tile(own, (len(on), 1 + len(counts), 1))
    for twins, count in zip(station.twins or (), counts.T, strict=True):
        columns = (station.pumps == twins[:, None]).argmax(axis=1)
        ranks = np.argsort(np.argsort(-keenness[:, columns], axis=1, kind="stable"), axis=1)
        options[:, 1:, twins] = np.where(ranks[:, None] < count[:, None], FULL, OFF)
    return options
