"""The stages of a plan's search: from coarse models to fine ones, until the verdict accepts a schedule."""

from collections.abc import Callable, Iterator

import numpy as np

from qahc_baselines.planning.explore import Exploration
from qahc_baselines.planning.plan_problem import PlanProblem
from qahc_baselines.planning.problem import FULL
from qahc_baselines.planning.search import Search
from qahc_baselines.planning.setpoints import SetpointFit
from qahc_baselines.planning.water_problem import RenewalProblem, WaterProblem
from qahc_env.network import HOUR
from qahc_env.prediction import Assessor, Case, Clearance, Plan, PlanVerdict

_HOUR_WORK = 1.8e7  # in solves for one link, for each hour planned
_FIRST_HYDRAULIC_STEP = 900  # s, unless one is stated
_MENDING_STEPS, _MENDING_SHARE = (300, 300, 60, 60), 0.12  # the hydraulic step of each further try, and its work
_LEAST_MENDING_EFFORT = 0.4  # a legal schedule matters more than a quick answer
_FINEST_WITH_QUALITY = 300  # s: a week of water at a finer hydraulic step takes too long to search
_MOST_WIDENINGS = 8
_FAR = 0.25  # a breach in m and hours, beyond what a finer model would mend
# Of the work, with limits on quality: for each pay, for the search with chlorine simulated, and for the set points.
_RENEWAL_SHARE, _WATER_SHARE = 0.1, 0.4
_SETPOINTS_SHARE = 0.4
_PAY_FOR_RENEWAL = (0.5, 1.5, 4.0, 10.0)

Progress = Callable[[float, float, bool], None]
Stage = Callable[[Exploration, float], Iterator[None]]


class Planner:
    """Each stage starts from the best schedule so far, and leaves its own there."""

    def __init__(self, case: Case, effort: float, seed: int, progress: Progress | None) -> None:
        self._case, self._seed = case, seed
        self._progress, self._done = progress, 0.0
        self._legal: PlanVerdict | None = None
        self._assessor, self._work = Assessor(case), effort * case.scenario.hours * _HOUR_WORK
        self._clearance, self._step = Clearance(case, self._assessor.may_fill), case.scenario.clock.step
        self._mending_work = _MENDING_SHARE * max(effort, _LEAST_MENDING_EFFORT) * case.scenario.hours * _HOUR_WORK
        self._copies: dict[tuple[int, int, bool], Case] = {}
        values = _in_whole_steps(self._assessor.file_controls.outcome.values, case.scenario.min_speed)
        self._actions = self._assessor.commands.nearest_action(values)

    def plan(self) -> Plan:
        try:
            return Plan(self._assessor, self._searched(), was_stopped=False)
        except KeyboardInterrupt:
            return Plan(self._assessor, self._legal or self._assessor.verdict(self._actions), was_stopped=True)

    def _searched(self) -> PlanVerdict:
        work = self._work
        if self._step < HOUR:  # whole hours are a far smaller search for the day's shape
            self._actions = self._hourly_start()
            self._search(
                PlanProblem(self._copy(_FIRST_HYDRAULIC_STEP, step=HOUR), self._clearance), work, Exploration.moves
            )
            work /= 2
        problem = PlanProblem(self._copy(_FIRST_HYDRAULIC_STEP), self._clearance)
        self._search(problem, work, Exploration.moves)
        if self._breach_in(problem):
            self._search(problem, 2 * self._mending_work, Exploration.mending)
        if self._case.limits.has_quality:
            problem = WaterProblem(self._copy(_FIRST_HYDRAULIC_STEP, with_quality=True), self._clearance)
            self._plan_the_water(problem)
        verdict = self._assessor.verdict(self._actions)
        for hydraulic_step in _MENDING_STEPS:
            if self._breach_in(problem) > _FAR or not verdict.misses:
                break
            problem = self._mend(verdict, hydraulic_step)
            verdict = self._assessor.verdict(self._actions)
        if verdict.outcome.filled_tanks and not (self._assessor.may_fill or verdict.misses):
            return self._without_filling(verdict)
        return verdict

    def _without_filling(self, verdict: PlanVerdict) -> PlanVerdict:
        """So far filling has only had a price. Now it is barred, unless no legal schedule is then found."""
        self._legal = verdict
        self._mend(verdict, _MENDING_STEPS[0])
        barred = self._assessor.verdict(self._actions)
        return verdict if barred.misses else barred

    def _plan_the_water(self, problem: WaterProblem) -> None:
        """Pumps that renew the tanks' water may save more chlorine than they cost."""
        self._fit_setpoints(problem, by_block=False)
        self._actions = problem.with_headroom(self._actions)
        if problem.cost_of_dosing or not problem.keeps_quality(self._actions):
            is_pump, is_setpoint = (problem.commands.kinds == kind for kind in ("speed", "setpoint"))
            all_on = np.where(is_pump, FULL, self._actions)  # so that no tank's water is drawn
            again = [np.where(is_setpoint, self._actions, each) for each in self._as_before()]
            self._actions = problem.best_of([self._actions, all_on, *again, *self._renewing()]).actions
            self._search(problem, _WATER_SHARE * self._work, Exploration.further)
        problem.cost_of_dosing = 0.0
        self._mend_the_water(problem)
        self._actions = problem.best_of([self._actions, *self._as_before()]).actions

    def _mend_the_water(self, problem: WaterProblem) -> None:
        self._fit_setpoints(problem, by_block=True)
        if self._breach_in(problem):
            self._search(problem, self._mending_work, Exploration.mending)

    def _as_before(self) -> list[np.ndarray]:
        """The schedule that left the saved state, if there is one. Its water was planned for it to go on."""
        commands, saved = self._assessor.commands, self._case.saved
        usual = self._assessor.file_controls.outcome.values
        return [commands.nearest_action(saved.repeated(commands.names, usual))] if saved else []

    def _renewing(self) -> list[np.ndarray]:
        """Schedules that draw the tanks down more and more."""
        cheapest, found = self._actions, []
        for pay in _PAY_FOR_RENEWAL if len(self._case.scenario.network.tanks) else ():
            problem = RenewalProblem(self._copy(_FIRST_HYDRAULIC_STEP), self._clearance, pay)
            self._search(problem, _RENEWAL_SHARE * self._work, Exploration.further)
            found.append(self._actions)
        self._actions = cheapest
        return found

    def _mend(self, verdict: PlanVerdict, hydraulic_step: int) -> PlanProblem:
        """Keep further from the limits that were missed, until the model sees the miss too. Then search again."""
        has_quality = self._case.limits.has_quality
        hydraulic_step = max(hydraulic_step, _FINEST_WITH_QUALITY) if has_quality else hydraulic_step
        case = self._copy(hydraulic_step, with_quality=has_quality)
        for _ in range(_MOST_WIDENINGS):
            self._clearance.widen(verdict)
            problem = (WaterProblem if has_quality else PlanProblem)(case, self._clearance)
            if self._breach_in(problem):
                break
        if not verdict.misses or not all(miss.is_of_quality for miss in verdict.misses):
            before, of_flows = self._taken_by(problem), PlanProblem(self._copy(hydraulic_step), self._clearance)
            self._search(of_flows, self._mending_work, Exploration.mending)
            self._keep(problem, problem.best_of([before, self._taken_by(problem)]).actions)
        if isinstance(problem, WaterProblem):
            self._mend_the_water(problem)
        return problem

    def _breach_in(self, problem: PlanProblem) -> float:
        return problem.cost_and_breach(self._taken_by(problem))[1]

    def _fit_setpoints(self, problem: WaterProblem, by_block: bool) -> None:
        if ((problem.commands.kinds == "setpoint") & problem.commands.is_variable).any():
            fit, work = SetpointFit(problem, self._actions), _SETPOINTS_SHARE * self._work
            self._follow(problem, fit.rounds(work / problem.step_work, by_block), lambda: fit.actions)

    def _search(self, problem: PlanProblem, work: float, stage: Stage) -> None:
        search = Search(problem.model, problem.gains_by_command(), self._seed)
        exploration = Exploration(search, problem, problem.best_of([self._taken_by(problem)]))
        self._follow(problem, stage(exploration, work / problem.step_work), lambda: exploration.best.actions)
        self._keep(problem, problem.steadied(exploration.best).actions)

    def _follow(self, problem: PlanProblem, moves: Iterator[None], best: Callable[[], np.ndarray]) -> None:
        """Keep the best after each move, so that an interrupt loses nothing."""
        shown, spent = None, problem.spent
        for _ in moves:
            if best() is not shown:
                self._keep(problem, shown := best())
                cost, breach = problem.cost_and_breach(shown)
            self._done, spent = self._done + (problem.spent - spent) * problem.step_work, problem.spent
            if self._progress:
                self._progress(min(self._done / self._expected_work, 1.0), cost, not breach)
        self._keep(problem, best())

    @property
    def _expected_work(self) -> float:
        """Without any mending."""
        of_water = len(_PAY_FOR_RENEWAL) * _RENEWAL_SHARE + _WATER_SHARE + _SETPOINTS_SHARE
        return self._work * ((1.5 if self._step < HOUR else 1.0) + (of_water if self._case.limits.has_quality else 0.0))

    def _copy(self, hydraulic_step: int, step: int | None = None, with_quality: bool = False) -> Case:
        if self._case.has_stated_step:
            hydraulic_step = self._case.scenario.network.options.hydraulic_step
        shape = step or self._step, min(hydraulic_step, self._step), with_quality
        if shape not in self._copies:
            self._copies[shape] = self._case.for_search(*shape)
        return self._copies[shape]

    def _hourly_start(self) -> np.ndarray:
        clock, values = self._case.scenario.clock, self._assessor.file_controls.outcome.values
        means = values.reshape(clock.hours, clock.steps_per_hour, -1).mean(axis=1)
        hourly = self._assessor.commands.nearest_action(_in_whole_steps(means, self._case.scenario.min_speed))
        return hourly.repeat(clock.steps_per_hour, axis=0)

    def _entries_of(self, problem: PlanProblem) -> list[int]:
        return [self._assessor.commands.names.index(name) for name in problem.commands.names]

    def _taken_by(self, problem: PlanProblem) -> np.ndarray:
        """The best schedule, for a problem that may have longer steps and no boosters."""
        return self._actions[:: len(self._actions) // problem.steps, self._entries_of(problem)]

    def _keep(self, problem: PlanProblem, actions: np.ndarray) -> None:
        """Make that problem's schedule the best. Entries that it lacks stay as they are."""
        self._actions = self._actions.copy()
        self._actions[:, self._entries_of(problem)] = actions.repeat(len(self._actions) // problem.steps, axis=0)


def _in_whole_steps(values: np.ndarray, min_speed: np.ndarray) -> np.ndarray:
    """Whole steps in which each pump does as much as it would at its mean speeds, give or take half a step."""
    speeds, others = np.split(values, [len(min_speed)], axis=1)
    steps_run = np.round(np.minimum(speeds / min_speed, 1).cumsum(axis=0))
    return np.hstack([np.diff(steps_run, axis=0, prepend=0).clip(max=1) * np.maximum(speeds, min_speed), others])
