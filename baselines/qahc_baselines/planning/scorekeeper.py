"""The true figures of the schedules that an annealing meets, and the best of them."""

import math

import numpy as np

from qahc_baselines.planning.problem import Figures, Problem, Schedule

_JUDGING_SHARE = 0.25  # of the work, at most


class Scorekeeper:
    """Only the `judge` says which schedule is best. It may be a problem that takes far longer to run.

    So it runs only promising schedules. The figures of all others are shifted by how it last differed.
    """

    def __init__(self, problem: Problem, judge: Problem, actions: np.ndarray) -> None:
        self._problem, self._judge = problem, judge
        self._is_exact = judge is problem and not problem.has_margins
        self.best = self._promising = Schedule(actions, math.inf)
        self.has_found_legal = False
        self._shift, self._due = Figures(0.0, np.zeros(1, np.float32)), 0.0

    @property
    def cost_to_beat(self) -> float:
        """The most promising schedule is never dearer than the best, and is the best until another looks cheaper."""
        return self._promising.cost

    def figures(self, actions: np.ndarray) -> Figures:
        own = self._problem.usual_figures(actions)
        figures = Figures(own.cost + self._shift.cost, own.slacks + self._shift.slacks)
        if (cost := self._problem.strict_cost(actions, figures)) < self.cost_to_beat:
            self._promising = Schedule(actions, cost)
            if self._is_exact:
                self._offer(self._promising, figures)
        return figures

    def judge(self, present: np.ndarray) -> bool:
        """If it is time to, judge the most promising schedule or else the present one. Returns whether it did."""
        if self._is_exact or self._problem.spent < self._due:
            return False
        self._judge_one(self._promising.actions if self._promising.cost < self.best.cost else present)
        return True

    def final_best(self) -> Schedule:
        if self._promising.cost < self.best.cost:
            self._judge_one(self._promising.actions)
        return self.best

    def _judge_one(self, actions: np.ndarray) -> None:
        problem, judge = self._problem, self._judge
        began, judge_began = problem.spent, judge.spent
        true = judge.figures(actions)
        if judge is not problem:
            problem.spent += (judge.spent - judge_began) * judge.step_work / problem.step_work
        own = problem.usual_figures(actions)
        self._shift = Figures(true.cost - own.cost, true.slacks - own.slacks)
        self._due = began + (problem.spent - began) / _JUDGING_SHARE
        self._offer(Schedule(actions, judge.strict_cost(actions, true)), true)

    def _offer(self, found: Schedule, figures: Figures) -> None:
        self.best = self._promising = min(self.best, found, key=lambda each: each.cost)
        self.has_found_legal |= bool((figures.slacks >= 0).all())
