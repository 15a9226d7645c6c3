"""The cheapest set points for given flows, by linear programs that are corrected on the simulator.

Under first-order decay, the chlorine that reaches a consumer is linear in the set points, but for where the water
comes to a booster above its set point, and for which moment of a step is the worst. So a few rounds are enough.
"""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from qahc_baselines.planning.problem import FULL, OFF
from qahc_baselines.planning.water_problem import WaterProblem
from qahc_env.prediction import CHLORINE_AS_BAD, DAYS_IN_VIEW, SHARE_AS_BAD

_BLOCK_HOURS = 3  # for which a set point holds
_MOST_BLOCKS = 16
_FEWEST_TRIALS = 24  # whatever the budget
_NUDGE = 0.05  # mg/L
_FIRST_RADIUS, _LAST_RADIUS = 1.0, 0.02  # mg/L
_ROUNDS = 10, 8  # with one set point for each booster, and then with one for each block
_BINDING, _LATER = 1000.0, 30.0  # in days' costs, for the worst miss of a day
_NO_LIMIT = 1e3
_MOST_ROWS = 4000


class Dosing(NamedTuple):
    setpoints: np.ndarray  # blocks x boosters
    cost: float
    slacks: np.ndarray  # hours x limits, through the plan and the days after it


class SetpointFit:
    def __init__(self, problem: WaterProblem, actions: np.ndarray) -> None:
        self._problem, self._actions = problem, actions
        self._entries = np.flatnonzero(problem.commands.kinds == "setpoint")
        self._top = problem.commands.entries.highest[self._entries[0]]
        scenario = problem.model.scenario
        self._consumers, self._clock = scenario.network.consumers, scenario.clock
        # Each of the plan's own hours has a worst miss, or one that nothing can mend would excuse all the others.
        later = np.arange(DAYS_IN_VIEW).repeat(24)
        self._periods = np.append(np.arange(scenario.hours), scenario.hours + later)
        of_days = np.where(np.arange(DAYS_IN_VIEW) < problem.days_after.binding_days, _BINDING, _LATER)
        self._weights = np.append(np.full(scenario.hours, _BINDING / 8), of_days)

    def rounds(self, budget: float, by_block: bool) -> Iterator[np.ndarray]:
        """Yields the schedule with the best set points so far. They vary through the day if the budget allows."""
        began = self._problem.spent
        best = self._tried(np.full((1, len(self._entries)), 0.75 * self._top))
        one_trial = self._problem.spent - began
        best = yield from self._improved(best, _ROUNDS[0], began + max(budget, _FEWEST_TRIALS * one_trial))
        affordable = (began + budget - self._problem.spent) / one_trial / _ROUNDS[1] / len(self._entries)
        if by_block and (blocks := int(min(self._clock.hours / _BLOCK_HOURS, _MOST_BLOCKS, affordable))) > 1:
            yield from self._improved(
                best._replace(setpoints=best.setpoints.repeat(blocks, axis=0)), _ROUNDS[1], np.inf
            )

    def _improved(self, best: Dosing, rounds: int, end: float) -> Generator[np.ndarray, None, Dosing]:
        radius = _FIRST_RADIUS
        for _ in range(rounds):
            yield self._with(best.setpoints)
            if self._problem.spent > end:
                break
            slopes = self._slopes(best)
            while radius >= _LAST_RADIUS:
                tried = self._tried(self._proposed(best, best, *slopes, radius))
                if self._merit(tried) >= self._merit(best):  # correct by what the simulator found, and try once more
                    tried = self._tried(self._proposed(best, tried, *slopes, radius))
                if self._merit(tried) < self._merit(best):
                    break
                radius /= 2
            else:
                break
            best = tried
        yield self._with(best.setpoints)
        return best

    def _slopes(self, at: Dosing) -> tuple[np.ndarray, np.ndarray]:
        """By set point: of the cost, and of the slacks."""
        costs, slacks = [], []
        for index in np.ndindex(at.setpoints.shape):
            nudged, nudge = at.setpoints.copy(), _NUDGE if at.setpoints[index] + _NUDGE <= self._top else -_NUDGE
            nudged[index] += nudge
            trial = self._tried(nudged)
            costs.append((trial.cost - at.cost) / nudge)
            slacks.append(((trial.slacks - at.slacks) / nudge).astype(np.float32))
        return np.array(costs), np.stack(slacks, axis=-1)

    def _proposed(
        self, centre: Dosing, known: Dosing, costs: np.ndarray, slopes: np.ndarray, radius: float
    ) -> np.ndarray:
        """The best set points within `radius` of the centre, on the linear model through a `known` trial."""
        lowest, highest = ((centre.setpoints.ravel() + side * radius).clip(0, self._top) for side in (-1, 1))
        at_zero = known.slacks - slopes @ known.setpoints.ravel()
        worst = at_zero + np.minimum(slopes * lowest, slopes * highest).sum(axis=-1)
        may_bind = np.flatnonzero(worst < 0)
        rows = may_bind[np.argsort(known.slacks.ravel()[may_bind], kind="stable")[:_MOST_ROWS]]
        hours, limits = np.unravel_index(rows, worst.shape)
        shape = len(rows), len(self._weights)
        misses = sparse.csr_array((np.ones(len(rows)), (np.arange(len(rows)), self._periods[hours])), shape)
        found = linprog(
            np.append(costs / self._problem.day_cost + 1e-6, self._weights),  # where chlorine is free, less is better
            A_ub=-sparse.hstack([slopes[hours, limits], misses]),
            b_ub=at_zero[hours, limits],
            bounds=[*zip(lowest, highest, strict=True), *[(0, None)] * len(self._weights)],
        )
        if not found.success:
            return centre.setpoints
        return np.minimum(np.ceil(found.x[: len(costs)] * 100 - 1e-6) / 100, self._top).reshape(centre.setpoints.shape)

    def _merit(self, trial: Dosing) -> float:
        misses = np.zeros(len(self._weights))
        np.maximum.at(misses, self._periods, -trial.slacks.min(axis=1))
        return trial.cost / self._problem.day_cost + 1e-6 * trial.setpoints.sum() + self._weights @ misses

    def _with(self, setpoints: np.ndarray) -> np.ndarray:
        actions, steps = self._actions.copy(), self._problem.steps
        by_step = setpoints[np.arange(steps) * len(setpoints) // steps]
        actions[:, self._entries] = OFF + (FULL - OFF) * by_step / self._top
        return actions

    def _tried(self, setpoints: np.ndarray) -> Dosing:
        problem, actions = self._problem, self._with(setpoints)
        state, kilograms = problem.start.usual, 0.0
        slacks = []
        for action in actions:
            outcomes, state = problem.model.roll_out(state, action[None, None])
            kilograms += outcomes["chlorine_kg"].sum()
            slacks.append(self._slacks(outcomes, 0.0))
        for stretch in problem.days_after.stretches(state, actions[None], DAYS_IN_VIEW, most_steps=1):
            slacks.append(self._slacks(stretch.outcomes, problem.spare[stretch.day]))
        by_hour = np.reshape(slacks, (len(self._periods), self._clock.steps_per_hour, -1)).min(axis=1)
        return Dosing(
            setpoints, kilograms * problem.model.scenario.settings.chlorine.price, by_hour.clip(max=_NO_LIMIT)
        )

    def _slacks(self, outcomes: np.ndarray, spare: float) -> np.ndarray:
        """Those of the step just run. No booster goes above the band, so its top needs no slack of its own."""
        self._problem.spent += self._problem.steps_in(outcomes)
        limits, extremes = self._problem.limits, self._problem.model.extremes
        slacks = [(extremes.lowest_chlorine[self._consumers] - (1 + spare) * limits.lowest_chlorine) / CHLORINE_AS_BAD]
        if np.isfinite(limits.thm):
            slacks.append((1 - extremes.thm[self._consumers] / limits.thm) / SHARE_AS_BAD)
        return np.concatenate(slacks)
