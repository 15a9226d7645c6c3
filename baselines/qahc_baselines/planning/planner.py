"""The stages of a plan's search: from coarse models to fine ones, until the verdict accepts a schedule."""

from collections.abc import Callable, Iterator

import numpy as np

from qahc_baselines.planning.explore import Exploration
from qahc_baselines.planning.plan_problem import PlanProblem
from qahc_baselines.planning.search import Search
from qahc_baselines.planning.setpoints import SetpointFit
from qahc_baselines.planning.water_problem import WaterProblem
from qahc_env.network import HOUR
from qahc_env.prediction import Assessor, Case, Clearance, Plan, Verdict

_HOUR_WORK = 1.8e7  # in solves for one link, for each hour planned
_FIRST_HYDRAULIC_STEP = 900  # s, unless one is stated
_MENDING_STEPS, _MENDING_SHARE = (300, 300, 60, 60), 0.12  # the hydraulic step of each further try, and its work
_MOST_WIDENINGS = 8
_FAR = 0.25  # a breach in m and hours, beyond what a finer model would mend
_WATER_SHARE, _SETPOINTS_SHARE = 0.6, 0.4  # of the work, beside that of the hydraulics

Progress = Callable[[float, float, bool], None]


class Planner:
    """Each stage starts from the best schedule so far, and leaves its own there."""

    def __init__(self, case: Case, effort: float, seed: int, progress: Progress | None) -> None:
        self._case, self._seed, self._progress = case, seed, progress
        self._assessor, self._work = Assessor(case), effort * case.scenario.hours * _HOUR_WORK
        self._clearance = Clearance(case, self._assessor.may_fill)
        self._copies: dict[tuple[int, int, bool], Case] = {}
        values = _in_whole_steps(self._assessor.file_controls.outcome.values, case.scenario.min_speed)
        self._actions = self._assessor.commands.nearest_action(values)

    def plan(self) -> Plan:
        try:
            return Plan(self._assessor, self._searched(), was_stopped=False)
        except KeyboardInterrupt:
            return Plan(self._assessor, self._assessor.verdict(self._actions), was_stopped=True)

    def _searched(self) -> Verdict:
        step, work = self._case.scenario.clock.step, self._work
        if step < HOUR:  # whole hours are a far smaller search for the day's shape
            self._actions = self._hourly_start()
            self._search(self._problem(HOUR, _FIRST_HYDRAULIC_STEP, with_quality=False), work)
            work /= 2
        breach = self._search(self._problem(step, _FIRST_HYDRAULIC_STEP, with_quality=False), work)
        if self._case.limits.has_quality:
            breach = self._plan_the_water(_FIRST_HYDRAULIC_STEP, self._work)
        verdict = self._assessor.verdict(self._actions)
        for hydraulic_step in _MENDING_STEPS:
            if not verdict.misses or breach > _FAR:
                break
            breach = self._mend(verdict, hydraulic_step)
            verdict = self._assessor.verdict(self._actions)
        return verdict

    def _mend(self, verdict: Verdict, hydraulic_step: int) -> float:
        """Keep further from the limits that were missed, until the model sees the miss too. Then search again."""
        step, work = self._case.scenario.clock.step, _MENDING_SHARE * self._work
        is_of_quality = [miss.unit in ("mg/L", "ug/L") or miss.kind == "age" for miss in verdict.misses]
        for _ in range(_MOST_WIDENINGS):
            self._clearance.widen(verdict)
            problem = self._problem(step, hydraulic_step, with_quality=all(is_of_quality))
            if problem.cost_and_breach(self._taken_by(problem))[1]:
                break
        breach = 0.0 if all(is_of_quality) else self._search(problem, work, is_mending=True)
        return self._plan_the_water(hydraulic_step, work, True) if self._case.limits.has_quality else breach

    def _plan_the_water(self, hydraulic_step: int, work: float, is_mending: bool = False) -> float:
        """Returns the breach that is left."""
        problem = self._problem(self._case.scenario.clock.step, hydraulic_step, with_quality=True)
        assert isinstance(problem, WaterProblem)
        is_setpoint = (problem.commands.kinds == "setpoint") & problem.commands.is_variable
        if not is_setpoint.any():
            return self._search(problem, _WATER_SHARE * work, is_mending)
        if not is_mending or problem.cost_and_breach(self._actions)[1] > _FAR:
            self._fit_setpoints(problem, 1.0)
            self._search_beside_setpoints(problem, _WATER_SHARE * work)
        self._fit_setpoints(problem, _SETPOINTS_SHARE * self._work)
        return problem.cost_and_breach(self._actions)[1]

    def _search_beside_setpoints(self, problem: WaterProblem, work: float) -> None:
        """Pumps that renew the tanks' water may save more chlorine than they cost."""
        self._actions = problem.with_headroom(self._actions)
        if problem.cost_of_dosing or problem.cost_and_breach(self._actions)[1]:
            self._search(problem, work)
        problem.cost_of_dosing = 0.0

    def _fit_setpoints(self, problem: WaterProblem, work: float) -> None:
        fit = SetpointFit(problem, problem.days_after, self._actions)
        self._follow(problem, fit.rounds(work / problem.step_work), lambda: fit.actions, work)

    def _search(self, problem: PlanProblem, work: float, is_mending: bool = False) -> float:
        """Returns the breach that is left."""
        search = Search(problem.model, problem.gains_by_command(), self._seed)
        exploration = Exploration(search, problem, problem.best_of([self._taken_by(problem)]))
        budget = work / problem.step_work
        moves = exploration.mending(budget) if is_mending else exploration.moves(budget)
        self._follow(problem, moves, lambda: exploration.best.actions, work)
        actions = problem.steadied(exploration.best).actions
        self._keep(problem, actions)
        return problem.cost_and_breach(actions)[1]

    def _follow(self, problem: PlanProblem, moves: Iterator[None], best: Callable[[], np.ndarray], work: float) -> None:
        """Keep the best after each move, so that an interrupt loses nothing."""
        shown, began = None, problem.spent
        for _ in moves:
            if best() is not shown:
                self._keep(problem, shown := best())
                cost, breach = problem.cost_and_breach(shown)
            if self._progress:
                self._progress(min((problem.spent - began) * problem.step_work / work, 1.0), cost, not breach)
        self._keep(problem, best())

    def _problem(self, step: int, hydraulic_step: int, with_quality: bool) -> PlanProblem:
        own = self._case.scenario
        if self._case.has_stated_step:
            hydraulic_step = own.network.options.hydraulic_step
        shape = step, min(hydraulic_step, own.clock.step), with_quality
        if shape not in self._copies:
            self._copies[shape] = self._case.for_search(*shape)
        return (WaterProblem if with_quality else PlanProblem)(self._copies[shape], self._clearance)

    def _hourly_start(self) -> np.ndarray:
        clock, values = self._case.scenario.clock, self._assessor.file_controls.outcome.values
        means = values.reshape(clock.hours, clock.steps_per_hour, -1).mean(axis=1)
        hourly = self._assessor.commands.nearest_action(_in_whole_steps(means, self._case.scenario.min_speed))
        return hourly.repeat(clock.steps_per_hour, axis=0)

    def _entries_of(self, problem: PlanProblem) -> list[int]:
        return [self._assessor.commands.names.index(name) for name in problem.commands.names]

    def _taken_by(self, problem: PlanProblem) -> np.ndarray:
        return self._actions[:: len(self._actions) // problem.steps, self._entries_of(problem)]

    def _keep(self, problem: PlanProblem, actions: np.ndarray) -> None:
        self._actions = self._actions.copy()
        self._actions[:, self._entries_of(problem)] = actions.repeat(len(self._actions) // problem.steps, axis=0)


def _in_whole_steps(values: np.ndarray, min_speed: np.ndarray) -> np.ndarray:
    """Whole steps in which each pump does as much as it would at its mean speeds, give or take half a step."""
    speeds, others = np.split(values, [len(min_speed)], axis=1)
    steps_run = np.round(np.minimum(speeds / min_speed, 1).cumsum(axis=0))
    return np.hstack([np.diff(steps_run, axis=0, prepend=0).clip(max=1) * np.maximum(speeds, min_speed), others])
