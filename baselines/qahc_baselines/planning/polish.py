"""Local search that runs every change to the horizon.

A sweep drops a path before the water that it moved has reached anyone. This sees such late effects, and so sets doses.
"""

import numpy as np

from qahc_baselines.planning.problem import FULL, OFF, Problem, Schedule

_MOST_COMBINED = 6
_FORK_HOURS = 3  # candidates that part from the schedule within so many hours share a call


def polish(
    problem: Problem, schedule: Schedule, changes: int, radius: float, generator: np.random.Generator
) -> Schedule:
    """Try some random changes, and then the best of them together."""
    actions = schedule.actions
    candidates = np.array([_changed(problem, actions, radius, generator) for _ in range(changes)])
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
    """Each candidate is run only from about the first hour in which it differs from `actions`."""
    differs = (candidates != actions).any(axis=2)
    first = np.where(differs.any(axis=1), differs.argmax(axis=1) // _FORK_HOURS * _FORK_HOURS, -1)
    costs, state, hour, so_far = np.full(len(candidates), np.inf), problem.start, 0, 0.0
    for fork in np.unique(first[first >= 0]):
        shared, state = problem.run(state, actions[None, hour:fork])
        hour, so_far = fork, so_far + shared[0]
        rest, ends = problem.run(state, candidates[first == fork, fork:])
        costs[first == fork] = so_far + rest - problem.left_over(ends)
    return costs


def _changed(problem: Problem, actions: np.ndarray, radius: float, generator: np.random.Generator) -> np.ndarray:
    changed, entry = actions.copy(), generator.integers(actions.shape[1])
    values, lowest, step = changed[:, entry], problem.lowest[entry], radius * generator.normal()
    if entry >= problem.pumps:
        _change_doses(values, step, generator)
    elif problem.is_variable[entry] and (values >= lowest).any() and generator.random() < 0.75:
        _change_speeds(values, lowest, step, generator)
    elif generator.random() < 0.5:
        hour = generator.integers(problem.hours)
        values[hour] = OFF if values[hour] >= lowest else generator.uniform(lowest, FULL)
    else:
        _swap_hours(values[:, None] if generator.random() < 0.5 else changed[:, : problem.pumps], generator)
    return changed


def _change_doses(doses: np.ndarray, step: float, generator: np.random.Generator) -> None:
    """Stop, scale or shift the doses of a few hours, or of many."""
    span = doses[_span(len(doses), 2 if generator.random() < 0.7 else 10, generator)]
    choices = (OFF, OFF + (span - OFF) * np.exp(2 * step), span + step, span + step / 4)
    span[:] = np.clip(choices[generator.integers(len(choices))], OFF, FULL)


def _change_speeds(speeds: np.ndarray, lowest: float, step: float, generator: np.random.Generator) -> None:
    """Mostly other hours make up for it, because a tank is often at a limit, or due to end where it began."""
    running = np.flatnonzero(speeds >= lowest)
    hours, others = (running[_span(len(running), length, generator)] for length in (1.7, 2.5))
    moved = np.clip(speeds[hours] + step, lowest, FULL) - speeds[hours]
    speeds[hours] += moved
    if generator.random() < 0.6:
        speeds[others] -= moved.sum() / len(others)
    speeds[running] = np.clip(speeds[running], lowest, FULL)


def _swap_hours(actions: np.ndarray, generator: np.random.Generator) -> None:
    hour, other = generator.integers(len(actions), size=2)
    other = other if generator.random() < 0.5 else min(hour + 1, len(actions) - 1)
    actions[[hour, other]] = actions[[other, hour]]


def _span(count: int, mean_length: float, generator: np.random.Generator) -> slice:
    first = generator.integers(count)
    return slice(first, first + generator.geometric(1 / mean_length))
