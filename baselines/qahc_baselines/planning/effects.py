"""A linear model of a schedule: what each way to run each station, in each step, adds to its cost and its slacks.

Each way is simulated for its one step, and so is a little more water in each tank. The chain rule gives the rest. So
the model takes as long as one run of the schedule for each way and each tank.
"""

from typing import NamedTuple

import numpy as np

from qahc_baselines.planning.problem import Problem, Readings
from qahc_env.network import NONE
from qahc_env.prediction import Trials

_MOST_BYTES = 50e6
_STEP_WORK, _FIGURE_WORK = 4000, 0.5  # in solves for one link, beside the simulator's
_REACH = 5  # a slack is left out if so many of the largest changes could not use it up


class Effects(NamedTuple):
    """The slacks that it follows are those of some steps and limits, with the latest first."""

    costs: np.ndarray  # free steps x ways
    slacks: np.ndarray  # free steps x ways x slacks
    steps: np.ndarray  # by slack, as is the next
    limits: np.ndarray
    free: range  # the steps that may change
    steps_in_all: int


def free_steps(problem: Problem, ways: int, generator: np.random.Generator) -> range:
    """All of them or, where that model would be too large, some at random."""
    bytes_of_a_step = np.float32().nbytes * ways * problem.steps * max(problem.tank_limits, 1)
    count = int(np.clip(_MOST_BYTES / bytes_of_a_step, 1, problem.steps))
    first = int(np.clip(generator.integers(-count // 2, problem.steps - count // 2), 0, problem.steps - count))
    return range(first, first + count)


def effects_of(
    problem: Problem, actions: np.ndarray, ways: np.ndarray, free: range, slacks: np.ndarray, is_watched: np.ndarray
) -> Effects:
    """`ways` are the actions to try, by free step and way. `slacks` are the schedule's own.

    Limits that are not watched are left out, but for those on tanks.
    """
    by_way, by_store = _changes(problem, actions, ways, free)
    at, limits = _followed(slacks[free.start :], by_way.slacks, by_store.slacks, is_watched, problem.tank_limits)
    per_m3 = 1 / problem.nudges[:, None]
    # What a m3 more in each store, at the end of a step, does to the cost and the slacks of all later steps.
    later = np.zeros((len(per_m3), 1 + len(at)))
    effects = np.zeros((*ways.shape[:2], 1 + len(at)), np.float32)
    for step in reversed(range(problem.steps - free.start)):
        now = np.flatnonzero(at == step)
        if step < len(free):
            effects[step] = by_way.stores[step] @ later
            effects[step, :, 0] += by_way.costs[step] + by_way.doubts[step]
            effects[step][:, 1 + now] = by_way.slacks[step][:, limits[now]]
        later = _conserving(by_store.stores[step] * per_m3, len(problem.capacity)) @ later
        later[:, 0] += by_store.costs[step] * per_m3[:, 0]
        later[:, 1 + now] = by_store.slacks[step][:, limits[now]] * per_m3
    of_slacks = effects[..., 1:]
    may_bind = slacks[free.start + at, limits] < _REACH * np.abs(of_slacks).max(axis=(0, 1))
    problem.spent += (_STEP_WORK * problem.steps + _FIGURE_WORK * effects.size) / problem.step_work
    followed = free.start + at[may_bind], limits[may_bind]
    return Effects(effects[..., 0], of_slacks[..., may_bind], *followed, free, problem.steps)


def _changes(problem: Problem, actions: np.ndarray, ways: np.ndarray, free: range) -> tuple[Readings, Readings]:
    """What the trials change within their step: by free step and way, and by each step from then on and store."""
    count = ways.shape[1]
    is_tried = np.zeros((problem.steps, count + len(problem.nudges)), bool)
    is_tried[free, :count] = (ways != actions[free][:, None]).any(axis=2)
    is_tried[free.start + 1 :, count:] = True
    steps, trial = np.nonzero(is_tried)
    is_way, tried = trial < count, actions[steps]
    tried[is_way] = ways[steps[is_way] - free.start, trial[is_way]]
    store = np.where(is_way, NONE, trial - count)
    readings = problem.tried(actions, Trials(steps, tried, store, np.append(problem.nudges, 0.0)[store]))
    changes = []
    for reading in readings:
        change = np.zeros((problem.steps - free.start, is_tried.shape[1], *reading.shape[1:]), reading.dtype)
        change[steps - free.start, trial] = reading[problem.steps :] - reading[steps]
        changes.append(change)
    by_way = Readings(*(change[: len(free), :count] for change in changes))
    return by_way, Readings(*(change[:, count:] for change in changes))


def _conserving(slopes: np.ndarray, tanks: int) -> np.ndarray:
    """No m3 becomes more than one. A trial that trips a control would say so, and the model would then blow up."""
    return slopes / np.maximum(np.abs(slopes[:, :tanks]).sum(axis=1, keepdims=True), 1)


def _followed(
    slacks: np.ndarray, by_way: np.ndarray, by_store: np.ndarray, is_watched: np.ndarray, tank_limits: int
) -> tuple[np.ndarray, np.ndarray]:
    """Steps and limits, with the latest first. All limits on tanks are followed.

    The pressures of a district rise and fall together. So of the other limits that one trial changes most, only the
    tightest in each step is.
    """
    watched = tank_limits + np.flatnonzero(is_watched[tank_limits:])
    changes = np.zeros((len(slacks), by_way.shape[1] + by_store.shape[1], len(watched)), np.float32)
    changes[: len(by_way), : by_way.shape[1]] = by_way[..., watched]
    changes[:, by_way.shape[1] :] = _REACH * by_store[..., watched]
    sizes, own = np.abs(changes), slacks[:, watched]
    steps, limits = np.nonzero(own < 2 * sizes.max(axis=1))
    kinds = steps * changes.shape[1] + sizes.argmax(axis=1)[steps, limits]
    is_followed = np.zeros(slacks.shape, bool)
    is_followed[:, :tank_limits] = True
    for tightness in (own, own + changes.min(axis=1)):
        order = np.argsort(tightness[steps, limits], kind="stable")
        tightest = order[np.unique(kinds[order], return_index=True)[1]]
        is_followed[steps[tightest], watched[limits[tightest]]] = True
    steps, limits = np.nonzero(is_followed)
    return steps[::-1], limits[::-1]
