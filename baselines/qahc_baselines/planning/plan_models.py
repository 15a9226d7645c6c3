"""The problems that a plan's search makes of its case: coarse or fine, and with or without the water's quality."""

import functools

import numpy as np

from qahc_baselines.planning.plan_problem import PlanProblem
from qahc_baselines.planning.water_problem import RenewalProblem, WaterProblem
from qahc_env.prediction import DAYS_IN_VIEW, Assessor, Case, Clearance

# Hydraulic steps in s. One that the user states replaces all three.
COARSE = 900
MEDIUM = 300
FINE = 60
# The work of a verdict on our solver, and in EPANET: in runs at its own hydraulic step, and beside those.
_OWN_RUNS, _EPANET_RUNS = 12, 70
_VERDICT_WORK = 2e6
_LEAST_RUNS, _LEAST_WATER_RUNS = 40, 30  # for an attempt: at that step, and with quality
_MOST_KEPT = 6


class PlanModels:
    def __init__(self, case: Case, assessor: Assessor) -> None:
        self.case, self.assessor = case, assessor
        # A large network's model takes as long to build as many runs.
        self._for_search = functools.cache(case.for_search)
        self.clearance = functools.cache(functools.partial(Clearance, case))
        self._flows = functools.lru_cache(_MOST_KEPT)(PlanProblem)

    def flows(self, clearance: Clearance, hydraulic_step: int = COARSE, step: int | None = None) -> PlanProblem:
        """`step` is that between decisions, by default the plan's."""
        return self._flows(self._copy(hydraulic_step, with_quality=False, step=step), clearance)

    def renewal(self, clearance: Clearance, pay: float) -> RenewalProblem:
        return RenewalProblem(self._copy(COARSE, with_quality=False), clearance, pay)

    def water(self, clearance: Clearance, hydraulic_step: int = COARSE) -> WaterProblem:
        """Never at the fine step, as a week of water would then take too long to search."""
        return WaterProblem(self._copy(max(hydraulic_step, MEDIUM), with_quality=True), clearance)

    def with_all_limits(self, clearance: Clearance, hydraulic_step: int) -> PlanProblem:
        make = self.water if self.case.limits.has_quality else self.flows
        return make(clearance, hydraulic_step)

    @functools.cached_property
    def measure(self) -> PlanProblem:
        """One for all attempts, by which the closest of several schedules that miss limits is chosen."""
        return self.with_all_limits(self.clearance(tuple(self.case.scenario.network.tank_ids)), FINE)

    def verdict_work(self, with_epanet: bool) -> float:
        return _VERDICT_WORK + (_OWN_RUNS + (_EPANET_RUNS if with_epanet else 0)) * self._fine_run

    @property
    def least_work(self) -> float:
        """An attempt with less would not be worth its verdict."""
        work, clock = _VERDICT_WORK + _LEAST_RUNS * self._fine_run, self.case.scenario.clock
        if self.case.limits.has_quality:
            steps = clock.steps + DAYS_IN_VIEW * 24 * clock.steps_per_hour
            work += _LEAST_WATER_RUNS * steps * self.water(self.clearance(())).step_work
        return work

    def taken_by(self, problem: PlanProblem, actions: np.ndarray) -> np.ndarray:
        """A plan's actions, for a problem that may have longer steps and no boosters."""
        return actions[:: len(actions) // problem.steps, self._entries_of(problem)].astype(np.float32)

    def merged(self, problem: PlanProblem, found: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """A plan's actions with those that were found for a problem. Entries that it lacks stay as they are."""
        actions = actions.copy()
        actions[:, self._entries_of(problem)] = found.repeat(len(actions) // problem.steps, axis=0)
        return actions

    @functools.cached_property
    def _fine_run(self) -> float:
        return self.case.scenario.clock.steps * self.flows(self.clearance(()), FINE).step_work

    def _entries_of(self, problem: PlanProblem) -> list[int]:
        return [self.assessor.commands.names.index(name) for name in problem.commands.names]

    def _copy(self, hydraulic_step: int, with_quality: bool, step: int | None = None) -> Case:
        scenario = self.case.scenario
        if self.case.has_stated_step:
            hydraulic_step = scenario.network.options.hydraulic_step
        return self._for_search(step or scenario.clock.step, min(hydraulic_step, scenario.clock.step), with_quality)
