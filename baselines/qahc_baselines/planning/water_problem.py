"""An operator's problem with limits on quality: a schedule is judged by the water that it leaves, too."""

import numpy as np

from qahc_baselines.planning.plan_problem import QUALITY_WEIGHT, Futures, PlanProblem, Totals
from qahc_baselines.planning.problem import FULL, OFF, Readings
from qahc_env.prediction import DAYS_IN_VIEW, Case, Clearance, DaysAfter, Trials

# A breach on a day for which the limits do not bind counts by its logarithm, so that it never outweighs one that does.
_LATER, _SLIGHT = 0.3, 0.05  # in days' costs, on the second day after; and a breach in m and hours
# In days' costs, for ending with all the tanks' capacity too much. That freshens them once, and then leaves the next
# plan less room to renew their water.
_GAINED = 5.0
_HEADROOM = 1.15
# By day after the plan, as a share of the floor: the chlorine to spare. The next plan will run other pumps, and cannot
# mend what takes days to reach a tap.
_SPARE = np.minimum(0.07 * np.arange(1, DAYS_IN_VIEW + 1), 0.2)
_SPARE_UNDER_THM = 0.25  # of that, as more chlorine may break this other limit
_SHORT_OF_SPARE = 2.0  # in days' costs, for having no chlorine at all on those days


class WaterProblem(PlanProblem):
    def __init__(self, case: Case, clearance: Clearance) -> None:
        super().__init__(case, clearance)
        self.days_after = DaysAfter(case, self.model)
        self.spare = _SPARE * (_SPARE_UNDER_THM if np.isfinite(self.limits.thm) else 1.0)
        # What it costs to raise the lowest chlorine by a factor of e. With it, a schedule is paid for the doses that
        # it would save, though its set points stay as they are.
        self.cost_of_dosing = 0.0

    def with_headroom(self, actions: np.ndarray) -> np.ndarray:
        """Raise the set points, so that the floor does not bar each move of a pump, and set `cost_of_dosing`."""

        def scaled(factor: float) -> np.ndarray:
            return np.where(self.commands.kinds == "setpoint", OFF + factor * (actions - OFF), actions).clip(max=FULL)

        outcomes, _ = self.model.roll_out(self.start.usual, np.array([actions, scaled(1 / _HEADROOM)]))
        own, less = outcomes["chlorine_kg"].sum(axis=1) * self.model.scenario.settings.chlorine.price
        self.cost_of_dosing = (own - less) / np.log(_HEADROOM) if self.limits.lowest_chlorine > 0 else 0.0
        return actions if np.isfinite(self.limits.thm) else scaled(_HEADROOM)

    def keeps_quality(self, actions: np.ndarray) -> bool:
        """Through the plan, and all the days after it."""
        (_, breach, _), ends = super()._totals(self.start, actions[None], None)
        return not (breach.any() or self._afterwards(ends)[0].any())

    def _totals(self, states: Futures, actions: np.ndarray, origins: np.ndarray | None) -> tuple[Totals, Futures]:
        (cost, breach, doubt), ends = super()._totals(states, actions, origins)
        if ends.actions.shape[1] < self.steps or not actions.shape[1]:
            return Totals(cost, breach, doubt), ends
        breaches, lowest = self._afterwards(ends)
        binding, later = np.split(breaches, [self.days_after.binding_days])
        cost = cost + self.day_cost * _LATER / np.arange(1, len(later) + 1) @ np.log1p(later / _SLIGHT)
        if self.limits.lowest_chlorine > 0:
            short = (1 - lowest / self.limits.lowest_chlorine / (1 + np.c_[self.spare])).clip(min=0)
            cost += _SHORT_OF_SPARE * self.day_cost * short.mean(axis=0)
        cost += _GAINED * (self.day_cost + self.cost_of_dosing) * _share_gained(self, ends.tank_volumes)
        if self.cost_of_dosing:
            cost -= self.cost_of_dosing * np.log((lowest[-1] / self.limits.lowest_chlorine).clip(0.1, 10))
        return Totals(cost, breach + QUALITY_WEIGHT * binding.sum(axis=0), doubt), ends

    def _afterwards(self, ends: Futures) -> tuple[np.ndarray, np.ndarray]:
        """By day and sequence: the breach of quality, and the lowest chlorine."""
        breaches = np.zeros((DAYS_IN_VIEW, len(ends.actions)))
        lowest = np.full_like(breaches, np.inf)
        for day, outcomes in self.days_after.stretches(ends.usual, ends.actions, DAYS_IN_VIEW, self.steps):
            self.spent += self.steps_in(outcomes)
            breaches[day] += self._hours_per_step * outcomes["quality_breach"].sum(axis=1)
            lowest[day] = np.minimum(lowest[day], outcomes["lowest_chlorine"].min(axis=1))
        return breaches, lowest


class RenewalProblem(PlanProblem):
    """Hydraulics alone, with pay for drawing the tanks down. That finds schedules with fresh water far more quickly.

    Args:
        pay: In days' costs, for drawing each tank's whole volume once.
    """

    def __init__(self, case: Case, clearance: Clearance, pay: float) -> None:
        super().__init__(case, clearance)
        volumes = np.maximum(self.start.tank_volumes, self.capacity / 2).clip(min=1.0)
        self._pay, self.most_to_gain = pay * self.day_cost / len(volumes) / volumes, np.inf

    def tried(self, actions: np.ndarray, trials: Trials) -> Readings:
        readings, steps = super().tried(actions, trials), trials.steps_of_rows(self.steps)
        tanks = len(self.capacity)
        after = readings.stores[:, :tanks]
        before = np.vstack([self.start.tank_volumes, after])[steps]
        before[self.steps :] += np.c_[trials.added] * (np.c_[trials.stores] == np.arange(tanks))
        return readings._replace(costs=readings.costs + self._added(before, after, steps == self.steps - 1))

    def _totals(self, states: Futures, actions: np.ndarray, origins: np.ndarray | None) -> tuple[Totals, Futures]:
        totals = np.zeros((len(Totals._fields), len(actions)))
        for step in range(actions.shape[1]):
            before = np.atleast_2d(states.tank_volumes)[0 if origins is None else origins]
            added, states = super()._totals(states, actions[:, step : step + 1], origins)
            totals, origins = totals + added, np.arange(len(actions))
            totals[0] += self._added(before, states.tank_volumes, states.actions.shape[1] == self.steps)
        return Totals(*totals), states

    def _added(self, before: np.ndarray, after: np.ndarray, is_last: np.ndarray | bool) -> np.ndarray:
        """To the cost of a step, by the tanks' volumes before and after it."""
        of_gaining = np.where(is_last, _GAINED * self.day_cost * _share_gained(self, after), 0.0)
        return of_gaining - (before - after).clip(min=0) @ self._pay


def _share_gained(problem: PlanProblem, volumes: np.ndarray) -> np.ndarray:
    """Of all the tanks' capacity: what they hold at the end beyond both their start and their final levels."""
    due = np.maximum(problem.model.volumes_at(problem.limits.final_level), problem.start.tank_volumes)
    return (volumes - due).clip(min=0).sum(axis=1) / (problem.capacity.sum() or 1)
