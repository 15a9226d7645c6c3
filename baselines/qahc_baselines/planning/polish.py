"""Local search that runs every change to the horizon.

A sweep drops a path before the water that it moved has reached anyone. This sees such late effects, and so sets doses
and valves' settings.
"""

from typing import Any

import numpy as np

from qahc_baselines.planning.problem import FULL, OFF, Problem, Schedule

_MOST_COMBINED = 6
_FORK_STEPS = 3  # candidates that part from the schedule within so many steps share a call


def polish(
    problem: Problem, schedule: Schedule, changes: int, radius: float, generator: np.random.Generator
) -> Schedule:
    """Try some random changes, and then the best of them together."""
    candidates = np.array([_changed(problem, schedule.actions, radius, generator) for _ in range(changes)])
    return best_combined(problem, schedule, candidates)


def best_combined(problem: Problem, schedule: Schedule, candidates: np.ndarray) -> Schedule:
    """The best of these variants of the schedule, with the changes of the next best wherever they still gain."""
    actions = schedule.actions
    switching_costs = problem.switching_cost(candidates)
    candidates[switching_costs > problem.switching_cost(actions)] = actions
    costs = _costs(problem, actions, candidates) + switching_costs
    gains = [at for at in np.argsort(costs, kind="stable")[:_MOST_COMBINED] if costs[at] < schedule.cost - 1e-9]
    if not gains:
        return schedule
    schedule = Schedule(candidates[gains[0]], costs[gains[0]])
    for at in gains[1:]:
        trial = problem.best_of(np.where(candidates[at] != actions, candidates[at], schedule.actions)[None])
        schedule = trial if trial.cost < schedule.cost else schedule
    return schedule


def _costs(problem: Problem, actions: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Each candidate is run only from about the first step in which it differs from `actions`."""
    differs = (candidates != actions).any(axis=2)
    first = np.where(differs.any(axis=1), differs.argmax(axis=1) // _FORK_STEPS * _FORK_STEPS, -1)
    costs, so_far = np.full(len(candidates), np.inf), 0.0
    state, step = problem.start, 0
    for fork in np.unique(first[first >= 0]):
        shared, state = problem.run(state, actions[None, step:fork])
        step, so_far = fork, so_far + shared[0]
        rest, ends = problem.run(state, candidates[first == fork, fork:])
        costs[first == fork] = so_far + rest - problem.left_over(ends)
    return costs


def _changed(problem: Problem, actions: np.ndarray, radius: float, generator: np.random.Generator) -> np.ndarray:
    changed, entry = actions.copy(), generator.integers(actions.shape[1])
    values, lowest = changed[:, entry], problem.lowest[entry]
    change = radius * generator.normal()
    if not problem.commands.is_switched[entry]:
        _change_doses(values, change, generator)
    elif problem.commands.is_variable[entry] and (values >= lowest).any() and generator.random() < 0.75:
        _change_speeds(values, lowest, change, generator)
    elif generator.random() < 0.5:
        step = generator.integers(problem.steps)
        values[step] = OFF if values[step] >= lowest else generator.uniform(lowest, FULL)
    else:
        entries = [entry] if generator.random() < 0.5 else np.flatnonzero(problem.commands.is_switched)
        _swap_steps(changed, entries, generator)
    return changed


def _change_doses(doses: np.ndarray, change: float, generator: np.random.Generator) -> None:
    """Stop, scale or shift the doses, or a valve's settings, of a few steps, or of many."""
    span = doses[_span(len(doses), 2 if generator.random() < 0.7 else 10, generator)]
    choices = (OFF, OFF + (span - OFF) * np.exp(2 * change), span + change, span + change / 4)
    span[:] = np.clip(choices[generator.integers(len(choices))], OFF, FULL)


def _change_speeds(speeds: np.ndarray, lowest: float, change: float, generator: np.random.Generator) -> None:
    """Mostly other steps make up for it, because a tank is often at a limit, or due to end where it began."""
    running = np.flatnonzero(speeds >= lowest)
    steps, others = (running[_span(len(running), length, generator)] for length in (1.7, 2.5))
    moved = np.clip(speeds[steps] + change, lowest, FULL) - speeds[steps]
    speeds[steps] += moved
    if generator.random() < 0.6:
        speeds[others] -= moved.sum() / len(others)
    speeds[running] = np.clip(speeds[running], lowest, FULL)


def _swap_steps(actions: np.ndarray, entries: Any, generator: np.random.Generator) -> None:
    step, other = generator.integers(len(actions), size=2)
    other = other if generator.random() < 0.5 else min(step + 1, len(actions) - 1)
    actions[step, entries], actions[other, entries] = actions[other, entries], actions[step, entries]


def _span(count: int, mean_length: float, generator: np.random.Generator) -> slice:
    first = generator.integers(count)
    return slice(first, first + generator.geometric(1 / mean_length))
