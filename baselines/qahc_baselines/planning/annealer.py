"""Simulated annealing of the on/off pumps, on the simulator itself.

The last percent of a plan's cost is water that is left over, because a step of a pump is a large lump. Only many small
moves trim it. Most moves do about what they did when they were last tried, so those that would fail are seldom run.
"""

import math
from collections.abc import Iterator

import numpy as np

from qahc_baselines.planning.plan_problem import PlanProblem
from qahc_baselines.planning.problem import FULL, OFF, Schedule
from qahc_baselines.planning.stations import Station

_FIRST_TEMPERATURE, _LAST_TEMPERATURE = 1.5e-3, 2e-4  # in days' costs
_FIRST_WEIGHT, _LAST_WEIGHT = 0.02, 0.075  # in days' costs for a breach of 1 m, at least
_STIFFENING, _EASING = 1.15, 0.8  # of a weight, after a round that never kept its limit, and after any other
_MOST_STIFFNESS = 1e3
_SHIFT_CHANCE, _TWIN_CHANCE = 0.75, 0.3  # that a move has a second flip; and that this flip may be of a twin
_RETRY_CHANCE = 0.03  # that a move which is expected to fail is run anyway
_DRAWN_AT_ONCE, _DRAWS_PER_ROUND = 96, 40
_DRAW_WORK = 5000  # in solves for one link


class Annealer:
    """The figures of a schedule are those of `PlanProblem.figures`: its cost, and then slacks."""

    def __init__(
        self, problem: PlanProblem, start: Schedule, stations: list[Station], generator: np.random.Generator
    ) -> None:
        self.best = start
        self._problem, self._generator = problem, generator
        sets = [twins for station in stations for twins in station.twins or ()]
        sizes = np.array([len(twins) for twins in sets])
        self._pumps = np.concatenate(sets)
        self._first_twin, self._twin_count = np.repeat(sizes.cumsum() - sizes, sizes), np.repeat(sizes, sizes)
        self._are_twins = self._first_twin[:, None] == self._first_twin
        self._effects: dict[bytes, np.ndarray] = {}
        self._actions, self._checkpoints = start.actions, {0: (problem.start, np.zeros(2))}
        self._figures = self._figures_of(self._actions, 0)

    def rounds(self, budget: float, heat: float = 1.0) -> Iterator[None]:
        """Cool from `heat` times the first temperature to the last within this budget."""
        problem, began = self._problem, self._problem.spent
        stiffness, first = np.ones(len(self._figures) - 1), heat * _FIRST_TEMPERATURE
        while problem.spent < began + budget:
            share, was_kept = (problem.spent - began) / budget, np.zeros(len(stiffness), bool)
            temperature = problem.day_cost * first * (_LAST_TEMPERATURE / first) ** share
            weights = problem.day_cost * stiffness * _FIRST_WEIGHT * (_LAST_WEIGHT / _FIRST_WEIGHT) ** share
            for _ in range(_DRAWS_PER_ROUND):
                self._move(temperature, weights)
                was_kept |= self._figures[1:] >= 0
                if problem.spent > began + 2 * budget:  # on a large network, one round may be far more
                    break
            stiffness = np.clip(stiffness * np.where(was_kept, _EASING, _STIFFENING), 1, _MOST_STIFFNESS)
            yield

    def _move(self, temperature: float, weights: np.ndarray) -> None:
        """Draw some moves, and take the first that passes."""

        def merit(figures: np.ndarray) -> np.ndarray:
            return figures[..., 0] - np.minimum(figures[..., 1:], 0) @ weights

        problem, generator = self._problem, self._generator
        unknown = np.full(len(self._figures), math.nan)
        schedules, first_steps, names = self._drawn()
        problem.spent += _DRAW_WORK / problem.step_work
        bars = merit(self._figures) + temperature * generator.exponential(size=len(names))
        last_effects = np.reshape([self._effects.get(name, unknown) for name in names], (-1, len(unknown)))
        expected = merit(self._figures + last_effects)
        is_hopeless = (expected > bars + temperature) & (generator.random(len(names)) > _RETRY_CHANCE)
        for at in np.flatnonzero(~is_hopeless):
            actions, figures = schedules[at], self._figures_of(schedules[at], first_steps[at])
            self._effects[names[at]] = figures - self._figures
            if (cost := problem.strict_cost(figures)) < self.best.cost:
                found = Schedule(actions.copy(), cost + float(problem.switching_cost(actions)))
                self.best = min(self.best, found, key=lambda each: each.cost)
            if merit(figures) <= bars[at]:
                self._actions, self._figures = actions, figures
                self._checkpoints = {step: kept for step, kept in self._checkpoints.items() if step <= first_steps[at]}
                return

    def _drawn(self) -> tuple[np.ndarray, np.ndarray, list[bytes]]:
        """Schedules with a step of a pump flipped or shifted, the first step that differs, and a name for each move.

        None breaches the limits on switching more than the present one. Twins' moves have the same name.
        """
        problem, generator = self._problem, self._generator
        on = problem.is_on(self._actions)[:, self._pumps]
        pump = generator.integers(on.shape[1], size=_DRAWN_AT_ONCE)
        step, other_step = generator.integers(len(on), size=(2, _DRAWN_AT_ONCE))
        is_shift, by_twin = generator.random((2, _DRAWN_AT_ONCE)) < np.c_[[_SHIFT_CHANCE, _TWIN_CHANCE]]
        twin = self._first_twin[pump] + generator.integers(self._twin_count[pump])
        other_pump, other_step = np.where(is_shift & by_twin, twin, pump), np.where(is_shift, other_step, step)
        schedules = self._actions[None].repeat(_DRAWN_AT_ONCE, axis=0)
        for steps, pumps in ((step, pump), (other_step, other_pump)):
            schedules[np.arange(_DRAWN_AT_ONCE), steps, self._pumps[pumps]] = np.where(on[steps, pumps], OFF, FULL)
        is_valid = ~is_shift | (on[step, pump] != on[other_step, other_pump])
        is_valid &= problem.switching_cost(schedules) <= problem.switching_cost(self._actions)
        running = on.astype(int) @ self._are_twins
        flips = np.sort([2 * step + on[step, pump], 2 * other_step + on[other_step, other_pump]], axis=0)
        names = np.column_stack([self._first_twin[pump], *flips, *running[flips // 2, pump]])
        return schedules[is_valid], flips[0, is_valid] // 2, [name.tobytes() for name in names[is_valid]]

    def _figures_of(self, actions: np.ndarray, first_step: int) -> np.ndarray:
        """The figures of a schedule that equals the present one until `first_step`. Only the rest is simulated."""
        if first_step not in self._checkpoints:
            known = max(step for step in self._checkpoints if step < first_step)
            state, so_far = self._checkpoints[known]
            figures, state = self._problem.figures(state, actions[known:first_step])
            self._checkpoints[first_step] = state, so_far + figures[:2]
        state, so_far = self._checkpoints[first_step]
        figures = self._problem.figures(state, actions[first_step:])[0]
        figures[:2] += so_far
        return figures
