"""A plan's search: attempts with ever larger budgets, each from the best schedule so far.

The attempts are the same at any effort, which only says where to stop. So more effort never gives a worse plan. Where
no tank should fill, an attempt that lets them follows each one that does not, until a legal schedule does without.
"""

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np

from qahc_baselines.planning.annealing import TURN_WORK
from qahc_baselines.planning.attempt import Attempt
from qahc_baselines.planning.plan_models import PlanModels
from qahc_env.prediction import Assessor, Case, Plan, PlanVerdict

# Work is counted in solves for one link, of which one core does about 5e7 a second.
_RUNS_PER_CHOICE = 250  # at an effort of 1: runs of a day, for each hour of each pump or valve
_LEAST_DAY_WORK, _MOST_DAY_WORK = 2e9, 3e10
_WITH_QUALITY = 2.0  # the factor on that work
_LARGEST_SHARE = 0.35  # of that work, for one attempt. With all before it, that leaves some for mending and verdicts
_LEAST_EFFORT = 0.05  # until a schedule keeps the limits, which matters more than a quick answer

Progress = Callable[[float, float, bool], None]


class _OutOfBudgetError(Exception):
    pass


class Planner:
    def __init__(self, case: Case, effort: float, seed: int, progress: Progress | None) -> None:
        self._effort, self._seed = effort, seed
        self._progress = progress
        self._assessor = Assessor(case)
        self._models = PlanModels(case, self._assessor)
        values = _in_whole_steps(self._assessor.file_controls.outcome.values, case.scenario.min_speed)
        self._best = self._assessor.verdict(self._assessor.commands.nearest_action(values))
        self._closest: float | None = None  # the strict cost of the best, while that misses limits
        self._spent, self._attempts = 0.0, 0
        self._may_stop = False  # the first round runs to its end

    def plan(self) -> Plan:
        try:
            with contextlib.suppress(_OutOfBudgetError):
                self._search()
            self._report(1.0)
        except KeyboardInterrupt:
            return Plan(self._assessor, self._best, was_stopped=True)
        return Plan(self._assessor, self._best, was_stopped=False)

    def _search(self) -> None:
        largest = _LARGEST_SHARE * self._usual_work
        work = largest / 2 ** max(math.floor(math.log2(largest / self._models.least_work)), 0)
        is_left_open = not self._assessor.may_fill and self._models.case.scenario.settings.tanks.may_fill is None
        while True:
            self._attempt(work, self._assessor.may_fill)
            if is_left_open and self._falls_short:
                self._attempt(work, may_fill=True)
            work, self._may_stop = 2 * work, True

    def _attempt(self, work: float, may_fill: bool) -> None:
        self._stop_if_over_budget(work)
        generator = np.random.default_rng([self._seed, self._attempts])
        self._attempts += 1
        Attempt(self._models, self._best, may_fill, work, generator, self._spend, self._offer).make()

    def _offer(self, verdict: PlanVerdict) -> bool:
        """Keep it if it is the best so far. Returns whether it is promising: it would be, if it kept the limits."""
        is_promising = bool(self._best.misses) or self._rank(verdict) < self._rank(self._best)
        if is_promising and not verdict.misses:
            self._best = verdict
        elif self._best.misses:
            self._keep_if_closer(verdict)
        self._spend(self._models.verdict_work(with_epanet=is_promising and not verdict.own_misses))
        return is_promising

    def _keep_if_closer(self, verdict: PlanVerdict) -> None:
        if self._closest is None:
            self._closest = self._strict_cost(self._best)
        if (cost := self._strict_cost(verdict)) < self._closest:
            self._best, self._closest = verdict, cost

    def _strict_cost(self, verdict: PlanVerdict) -> float:
        problem = self._models.measure
        before = problem.spent
        cost = problem.best_of([self._models.taken_by(problem, verdict.actions)]).cost
        self._spent += (problem.spent - before) * problem.step_work
        return cost

    def _rank(self, verdict: PlanVerdict) -> tuple[bool, float]:
        return self._may_overflow(verdict), verdict.outcome.cost.sum()

    def _may_overflow(self, verdict: PlanVerdict) -> bool:
        """Whether it fills a tank that is not known to shut when full."""
        return bool(verdict.outcome.filled_tanks) and not self._assessor.may_fill

    @property
    def _falls_short(self) -> bool:
        return bool(self._best.misses) or self._may_overflow(self._best)

    def _spend(self, work: float) -> None:
        self._spent += work
        self._report(min(self._spent / self._budget, 1.0))
        self._stop_if_over_budget()

    def _stop_if_over_budget(self, to_come: float = 0.0) -> None:
        if self._may_stop and self._spent + to_come > self._budget:
            raise _OutOfBudgetError

    def _report(self, share: float) -> None:
        if self._progress:
            self._progress(share, self._best.outcome.cost.sum(), not self._best.misses)

    @property
    def _budget(self) -> float:
        return self._usual_work * (max(self._effort, _LEAST_EFFORT) if self._falls_short else self._effort)

    @functools.cached_property
    def _usual_work(self) -> float:
        """At an effort of 1."""
        case, flows = self._models.case, self._models.flows(self._models.clearance(()))
        day_run = 24 * case.scenario.clock.steps_per_hour * flows.step_work + TURN_WORK
        by_the_hour = max(_RUNS_PER_CHOICE * 24 * len(flows.commands.names) * day_run, _LEAST_DAY_WORK)
        day_work = min(by_the_hour * min(case.scenario.clock.steps_per_hour, 2), _MOST_DAY_WORK)
        days = case.scenario.hours / 24
        return float(day_work * min(days, math.sqrt(days)) * (_WITH_QUALITY if case.limits.has_quality else 1))


def _in_whole_steps(values: np.ndarray, min_speed: np.ndarray) -> np.ndarray:
    """Whole steps in which each pump does as much as it would at its mean speeds, give or take half a step."""
    speeds, others = np.split(values, [len(min_speed)], axis=1)
    steps_run = np.round(np.minimum(speeds / min_speed, 1).cumsum(axis=0))
    return np.hstack([np.diff(steps_run, axis=0, prepend=0).clip(max=1) * np.maximum(speeds, min_speed), others])
