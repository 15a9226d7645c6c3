"""Simulated annealing of on/off pumps on a linear model, which tries a change in a ten-thousandth of a simulation."""

import math
from typing import Annotated

import numpy as np

from qahc_env.compiled.jit import inline_kernel, kernel, simd_kernel
from qahc_env.compiled.packed import Floats32, Ints, Packed
from qahc_env.network.switching import Flags, PackedSwitching, Switching, follow_pump

_SHIFT_CHANCE, _NEARBY_CHANCE = 0.75, 0.4  # that a change has a second flip; and that it is within two steps
_DRAWS = 6


class Annealing(Packed):
    """A station's way to run is a number: the sum of the `strides` of its pumps that are on."""

    # By free step, way and figure: what the way adds to the schedule's own. Figure 0 is the cost, and the rest are
    # slacks, each of which costs as much as it is below 0.
    effects: Annotated[np.ndarray, np.dtype(np.float32), 3]
    own_figures: Floats32
    own_ways: Annotated[np.ndarray, np.dtype(np.int64), 2]  # by free step and station, as a row of `effects`
    first_step: int  # of the free ones
    pumps: Ints  # the free ones, station by station
    stations: Ints  # by free pump, as are the next three. A pump's mates are the pumps of its station
    strides: Ints
    first_mate: Ints
    mates: Ints


class _Walk(Packed):
    on: Flags
    best_on: Flags
    ways: Annotated[np.ndarray, np.dtype(np.int64), 2]
    figures: Floats32
    tried: Floats32
    breaches: Ints  # by pump
    stiffness: float
    change_cost: float
    first_temperature: float
    last_temperature: float


def anneal(
    model: Annealing, switching: Switching, on: np.ndarray, changes: int, generator: np.random.Generator, **walk: float
) -> np.ndarray:
    """The best other `on` that it meets. No pump gets more breaches of `switching` than it has.

    Args:
        walk: `stiffness` weighs the slacks. `change_cost` is charged for each station and step that is changed, as the
            model is good only nearby. The temperature falls from `first_temperature` to `last_temperature`.
    """
    figures, breaches = model.own_figures, np.zeros(on.shape[1])
    state = _Walk(on=on, best_on=on, ways=model.own_ways, figures=figures, tried=figures, breaches=breaches, **walk)
    _anneal(model, switching.packed, state, generator.random((changes, _DRAWS), np.float32))
    return state.best_on.copy()


@kernel
def _anneal(model: Annealing, limits: PackedSwitching, walk: _Walk, draws: np.ndarray) -> None:
    own, best = model.own_ways, math.inf
    steps = len(own)
    for pump in model.pumps:
        walk.breaches[pump] = follow_pump(limits, walk.on, pump, None)[0]
    merit, changed = _merit(model.effects, walk, 0, 0, 0, 0, 0, 0), 0
    temperature, cooling = walk.first_temperature, (walk.last_temperature / walk.first_temperature) ** (1 / len(draws))
    for draw in draws:
        temperature *= cooling
        free, step = int(draw[0] * len(model.pumps)), int(draw[1] * steps)
        mate, station = model.first_mate[free] + int(draw[2] * model.mates[free]), model.stations[free]
        is_nearby = draw[4] < _SHIFT_CHANCE * _NEARBY_CHANCE
        other = (step - 2 + int(draw[3] * 5)) % steps if is_nearby else int(draw[3] * steps)
        is_shift = draw[4] < _SHIFT_CHANCE and _is_on(model, walk, step, free) != _is_on(model, walk, other, mate)
        before, other_before = walk.ways[step, station], walk.ways[other, station]
        _flip(model, walk, step, free, True)
        _flip(model, walk, other, mate, is_shift)
        after, other_after = walk.ways[step, station], other_before if other == step else walk.ways[other, station]
        now_changed = changed + (after != own[step, station]) - (before != own[step, station])
        now_changed += (other_after != own[other, station]) - (other_before != own[other, station])
        tried = _merit(model.effects, walk, step, before, after, other, other_before, other_after)
        tried += walk.change_cost * now_changed
        is_taken = tried <= merit - temperature * math.log(1 - draw[5]) and _is_allowed(model, limits, walk, free, mate)
        if not is_taken:
            _flip(model, walk, other, mate, is_shift)
            _flip(model, walk, step, free, True)
            continue
        merit, changed = tried, now_changed
        for figure in range(len(walk.tried)):
            walk.figures[figure] = walk.tried[figure]
        if merit < best and changed:
            best = merit
            for at in range(model.first_step, model.first_step + steps):
                for pump in model.pumps:
                    walk.best_on[at, pump] = walk.on[at, pump]


@inline_kernel
def _is_on(model: Annealing, walk: _Walk, step: int, free: int) -> bool:
    return walk.on[model.first_step + step, model.pumps[free]]


@inline_kernel
def _flip(model: Annealing, walk: _Walk, step: int, free: int, is_wanted: bool) -> None:
    if is_wanted:
        walk.on[model.first_step + step, model.pumps[free]] = is_on = not _is_on(model, walk, step, free)
        walk.ways[step, model.stations[free]] += model.strides[free] if is_on else -model.strides[free]


@kernel
def _is_allowed(model: Annealing, limits: PackedSwitching, walk: _Walk, free: int, mate: int) -> bool:
    for pump in (model.pumps[free], model.pumps[mate]):
        if follow_pump(limits, walk.on, pump, None)[0] > walk.breaches[pump]:
            return False
    return True


@simd_kernel
def _merit(
    effects: np.ndarray, walk: _Walk, step: int, old: int, new: int, other: int, other_old: int, other_new: int
) -> float:
    """The cost plus the weighted shortfalls, with the ways of two steps replaced. The figures go to `walk.tried`."""
    figures, tried = walk.figures, walk.tried
    short = np.float32(0)
    gone, come = effects[step, old], effects[step, new]
    other_gone, other_come = effects[other, other_old], effects[other, other_new]
    for at in range(len(figures)):
        tried[at] = figure = figures[at] + ((come[at] - gone[at]) + (other_come[at] - other_gone[at]))
        short += -figure if figure < 0 else np.float32(0)
    return tried[0] + walk.stiffness * (short + min(tried[0], 0.0))
