"""An operator's problem with limits on quality: a schedule is judged by the water that it leaves, too."""

import numpy as np

from qahc_baselines.planning.plan_problem import Futures, PlanProblem, Totals
from qahc_env.prediction import DAYS_IN_VIEW, Case, Clearance, DaysAfter

_LATER = 1.0  # in days' costs, for a breach of 1 m through all the days for which the limits do not bind


class WaterProblem(PlanProblem):
    def __init__(self, case: Case, clearance: Clearance) -> None:
        super().__init__(case, clearance)
        self.days_after = DaysAfter(case, self.model, self.start.usual)
        # What it costs to raise the lowest chlorine by a factor of e. With it, a schedule is paid for the doses that
        # it would save, though its set points stay as they are.
        self.cost_of_dosing = 0.0

    def _totals(self, states: Futures, actions: np.ndarray, origins: np.ndarray | None) -> tuple[Totals, Futures]:
        (cost, breach, doubt), ends = super()._totals(states, actions, origins)
        if ends.actions.shape[1] < self.steps or not actions.shape[1]:
            return Totals(cost, breach, doubt), ends
        lowest = np.full(len(cost), np.inf)
        for day, outcomes in self.days_after.stretches(ends.usual, ends.actions, DAYS_IN_VIEW, self.steps):
            self.spent += self.steps_in(outcomes)
            hours = self._hours_per_step * outcomes["quality_breach"].sum(axis=1)
            if day < self.days_after.binding_days:
                breach = breach + hours
            else:
                cost = cost + self.day_cost * _LATER * hours / (24 * DAYS_IN_VIEW)
            if day == DAYS_IN_VIEW - 1:
                lowest = np.minimum(lowest, outcomes["lowest_chlorine"].min(axis=1))
        if self.cost_of_dosing:
            cost = cost - self.cost_of_dosing * np.log((lowest / self.limits.lowest_chlorine).clip(0.1, 10))
        return Totals(cost, breach, doubt), ends
