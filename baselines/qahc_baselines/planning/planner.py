"""A plan's search: attempts with ever larger budgets, each from the best schedule so far.

The attempts are the same at any effort, which only says after which one to stop. So more effort never gives a worse
plan.
"""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from qahc_baselines.planning.annealing import TURN_WORK
from qahc_baselines.planning.attempt import Attempt
from qahc_baselines.planning.plan_models import PlanModels
from qahc_env.prediction import Assessor, Case, Plan, PlanVerdict

# Work is counted in solves for one link, of which one core does about 5e7 a second.
_RUNS_PER_CHOICE = 250  # at an effort of 1: runs of a day, for each hour of each pump or valve
_LEAST_DAY_WORK, _MOST_DAY_WORK = 1e9, 3e10
_WITH_QUALITY = 2.0  # the factor on that work
_LARGEST_SHARE = 0.35  # of that work, for one attempt. With all before it, that leaves some for mending and verdicts
_LEAST_EFFORT = 0.05  # until a schedule keeps the limits, which matters more than a quick answer

Progress = Callable[[float, float, bool], None]


class Planner:
    def __init__(self, case: Case, effort: float, seed: int, progress: Progress | None) -> None:
        self._effort, self._seed = effort, seed
        self._progress = progress
        self._assessor = Assessor(case)
        self._models = PlanModels(case, self._assessor)
        values = _in_whole_steps(self._assessor.file_controls.outcome.values, case.scenario.min_speed)
        self._best = self._assessor.verdict(self._assessor.commands.nearest_action(values))
        self._spent = 0.0

    def plan(self) -> Plan:
        try:
            self._search()
        except KeyboardInterrupt:
            return Plan(self._assessor, self._best, was_stopped=True)
        return Plan(self._assessor, self._best, was_stopped=False)

    def _search(self) -> None:
        largest = _LARGEST_SHARE * self._usual_work
        work = largest / 2 ** max(math.floor(math.log2(largest / self._models.least_work)), 0)
        for number in itertools.count():
            generator = np.random.default_rng([self._seed, number])
            # Where no tank should fill, every other attempt lets them, until a legal schedule does without.
            may_need_to_fill = bool(self._best.misses or self._best.outcome.filled_tanks) and number % 2 == 1
            may_fill = self._assessor.may_fill or may_need_to_fill
            Attempt(self._models, self._best, may_fill, work, generator, self._spend, self._offer).make()
            work *= 2
            if self._spent + work > self._budget:
                return

    def _offer(self, verdict: PlanVerdict) -> bool:
        """Keep it if it is the best so far. Returns whether it would be, if it kept the limits."""
        is_promising = bool(self._best.misses) or self._rank(verdict) < self._rank(self._best)
        if is_promising and (not verdict.misses or (self._best.misses and self._is_closer(verdict))):
            self._best = verdict
        self._spend(self._models.verdict_work(with_epanet=is_promising and not verdict.own_misses))
        return is_promising

    def _rank(self, verdict: PlanVerdict) -> tuple[bool, float]:
        return bool(verdict.outcome.filled_tanks) and not self._assessor.may_fill, verdict.outcome.cost.sum()

    def _is_closer(self, verdict: PlanVerdict) -> bool:
        return self._models.strict_cost(verdict.actions) < self._models.strict_cost(self._best.actions)

    def _spend(self, work: float) -> None:
        self._spent += work
        if self._progress:
            self._progress(min(self._spent / self._budget, 1.0), self._best.outcome.cost.sum(), not self._best.misses)

    @property
    def _budget(self) -> float:
        return self._usual_work * (max(self._effort, _LEAST_EFFORT) if self._best.misses else self._effort)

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
