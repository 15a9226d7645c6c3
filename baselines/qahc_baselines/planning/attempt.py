"""One attempt at a plan, within a budget: first the flows, then the water's quality, and then any mending."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from qahc_baselines.planning.plan_models import COARSE, FINE, MEDIUM, PlanModels
from qahc_baselines.planning.plan_problem import PlanProblem
from qahc_baselines.planning.problem import FULL
from qahc_baselines.planning.refining import Refining
from qahc_baselines.planning.search import COOL, Search
from qahc_baselines.planning.setpoints import SetpointFit
from qahc_baselines.planning.water_problem import WaterProblem
from qahc_env.network import HOUR
from qahc_env.prediction import Clearance, PlanVerdict

# Shares of the work.
_ANNEALING_SHARE = 0.2  # of that on the flows, where they are refined too
_ANNEALING_SHARE_UNTIL_LEGAL = 0.4  # it is better than sweeps at finding a schedule that keeps the limits
_MENDING_SHARE = 0.12  # for each try
_FLOWS_SHARE = 0.4  # with limits on quality, as are the next three
_WATER_SHARE, _SETPOINTS_SHARE = 0.2, 0.2
_RENEWAL_SHARE = 0.05  # for each pay
_PAY_FOR_RENEWAL = (0.5, 1.5, 4.0, 10.0)
_MANY_TANKS, _SPAN_WITH_FEW_FULL = 10, 0.8  # see `_anneal_from_hot`
_MENDING_STEPS = (MEDIUM, MEDIUM, FINE, FINE)  # the hydraulic step of each try
_HALF_AN_HOUR, _LONG_RUN = HOUR // 2, 4 * HOUR
_MOST_WIDENINGS = 8
_FAR = 0.25  # a breach in m and hours, beyond what a finer model would mend


class Attempt:
    """Each stage starts from `_actions`, and leaves its own there.

    Args:
        may_fill: Whether tanks may, unless the scenario forbids it.
        spend: Is told of all work as it is done.
        offer: Is given the verdict on each schedule that is found, and says whether that is worth mending.
    """

    def __init__(
        self,
        models: PlanModels,
        start: PlanVerdict,
        may_fill: bool,
        work: float,
        generator: np.random.Generator,
        spend: Callable[[float], None],
        offer: Callable[[PlanVerdict], bool],
    ) -> None:
        self._models = models
        self._case, self._assessor = models.case, models.assessor
        self._start, self._actions = start, start.actions
        self._work, self._generator = work, generator
        self._spend, self._offer = spend, offer
        self._tanks = self._case.scenario.network.tank_ids
        self._clearance = models.clearance(tuple(self._tanks) if may_fill else ())
        flows = models.flows(self._clearance)
        self._search = self._search_for(flows)
        self._refining = Refining(self._search, flows)

    def make(self) -> None:
        has_quality, step = self._case.limits.has_quality, self._case.scenario.clock.step
        work = self._work * (_FLOWS_SHARE if has_quality else 1.0)
        has_long_runs = self._case.scenario.switching.longest_wait * step >= _LONG_RUN
        if step < (HOUR if self._refining.has_ranges or has_long_runs else _HALF_AN_HOUR):
            work /= 2
            self._plan_the_flows(work, HOUR)  # a far smaller search for the day's shape
        self._plan_the_flows(work, step)
        if has_quality:
            self._plan_the_water()
        verdict = self._assessor.verdict(self._actions)
        for hydraulic_step in _MENDING_STEPS:
            if not (self._offer(verdict) and self._can_be_mended(verdict)):
                return
            self._mend(verdict, hydraulic_step)
            verdict = self._assessor.verdict(self._actions)
        self._offer(verdict)

    def _plan_the_flows(self, work: float, step: int) -> None:
        problem = self._models.flows(self._clearance, step=step)
        if not self._refining.adds_to_annealing:
            self._anneal_from_hot(work, step)
            return
        before = self._actions
        share = _ANNEALING_SHARE_UNTIL_LEGAL if self._start.misses else _ANNEALING_SHARE
        self._anneal_from_hot(share * work, step)
        if not self._case.limits.has_quality:
            self._offer(self._assessor.verdict(self._actions))
        self._refine(problem, (1 - share) * work, others=[before, self._start.actions])

    def _anneal_from_hot(self, work: float, step: int) -> None:
        """A tank that fills spoils the linear model, and among many tanks some always would.

        So there, until near the end, as few as possible may fill.
        """
        span = _SPAN_WITH_FEW_FULL if len(self._tanks) > _MANY_TANKS else 0.0
        if span:
            self._anneal(self._models.clearance(self._tanks_that_may_have_to_fill()), span * work, (0.0, span), step)
        self._anneal(self._clearance, (1 - span) * work, (span, 1.0), step)

    def _tanks_that_may_have_to_fill(self) -> tuple[str, ...]:
        """Those that do under the file's controls, but for any that has a station to itself, which can be stopped."""
        alone = {self._tanks[station.tanks[0]] for station in self._search.stations if len(station.tanks) == 1}
        return tuple(tank for tank in self._assessor.file_controls.outcome.filled_tanks if tank not in alone)

    def _anneal(self, clearance: Clearance, work: float, span: tuple[float, float], step: int | None = None) -> None:
        problem, judge = (self._models.flows(clearance, each, step) for each in (COARSE, FINE))
        start, budget = self._taken_by(problem), work / problem.step_work
        self._follow(problem, self._search.anneal(problem, judge, start, budget, span))
        self._follow(judge, judge.steadied(self._taken_by(judge)))

    def _refine(self, problem: PlanProblem, work: float, others: Sequence[np.ndarray] = ()) -> None:
        """From the best of `_actions` and the others."""
        start = problem.best_of([self._models.taken_by(problem, each) for each in (self._actions, *others)])
        self._actions = self._models.merged(problem, start.actions, self._actions)
        self._follow(problem, Refining(self._search_for(problem), problem).run(start, work / problem.step_work))
        self._follow(problem, problem.steadied(self._taken_by(problem)))

    def _plan_the_water(self) -> None:
        """Pumps that renew the tanks' water may save more chlorine than they cost."""
        problem = self._models.water(self._clearance)
        self._fit_setpoints(problem, by_block=False)
        self._actions = problem.with_headroom(self._actions)
        if problem.cost_of_dosing or not problem.keeps_quality(self._actions):
            is_pump, is_setpoint = (problem.commands.kinds == kind for kind in ("speed", "setpoint"))
            all_on = np.where(is_pump, FULL, self._actions)  # so that no tank's water is drawn
            again = [np.where(is_setpoint, self._actions, each) for each in self._earlier()]
            self._actions = problem.best_of([self._actions, all_on, *again, *self._renewing()]).actions
            self._refine(problem, _WATER_SHARE * self._work)
        problem.cost_of_dosing = 0.0
        self._mend_the_water(problem)
        self._actions = problem.best_of([self._actions, *self._earlier()]).actions

    def _mend_the_water(self, problem: WaterProblem) -> None:
        self._fit_setpoints(problem, by_block=True)
        if self._breach_in(problem):
            self._refine(problem, _MENDING_SHARE * self._work)

    def _earlier(self) -> list[np.ndarray]:
        """The best schedule so far, and any that left the saved state. Its water was planned for it to go on."""
        commands, saved = self._assessor.commands, self._case.saved
        usual = self._assessor.file_controls.outcome.values
        of_the_state = [commands.nearest_action(saved.repeated(commands.names, usual))] if saved else []
        return [self._start.actions, *of_the_state]

    def _renewing(self) -> list[np.ndarray]:
        """Schedules that draw the tanks down more and more."""
        cheapest, found = self._actions, []
        for pay in _PAY_FOR_RENEWAL if self._tanks else ():
            problem, work = self._models.renewal(self._clearance, pay), _RENEWAL_SHARE * self._work
            if self._refining.adds_to_annealing:
                self._refine(problem, work)
            else:
                start, budget = self._taken_by(problem), work / problem.step_work
                self._follow(problem, self._search.anneal(problem, problem, start, budget))
            found.append(self._actions)
        self._actions = cheapest
        return found

    def _can_be_mended(self, verdict: PlanVerdict) -> bool:
        """Where a solver has failed, the other misses say nothing."""
        has_failed = any(miss.kind in ("convergence", "epanet") for miss in verdict.misses)
        return bool(verdict.misses) and not has_failed and self._breach_in(self._problem(MEDIUM)) <= _FAR

    def _mend(self, verdict: PlanVerdict, hydraulic_step: int) -> None:
        """Keep further from the limits that were missed, until the model sees the miss too. Then search again."""
        for _ in range(_MOST_WIDENINGS):
            self._clearance = self._clearance.widened(verdict)
            if self._breach_in(problem := self._problem(hydraulic_step)):
                break
        if not all(miss.is_of_quality for miss in verdict.misses):
            before, work = self._taken_by(problem), _MENDING_SHARE * self._work
            if self._refining.has_ranges:
                self._refine(self._models.flows(self._clearance, hydraulic_step), work)
            else:
                self._anneal(self._clearance, work, COOL)
            if isinstance(problem, WaterProblem):
                self._actions = problem.best_of([before, self._actions]).actions
        if isinstance(problem, WaterProblem):
            self._mend_the_water(problem)

    def _fit_setpoints(self, problem: WaterProblem, by_block: bool) -> None:
        if ((problem.commands.kinds == "setpoint") & problem.commands.is_variable).any():
            fit, work = SetpointFit(problem, self._actions), _SETPOINTS_SHARE * self._work
            self._follow(problem, fit.rounds(work / problem.step_work, by_block))

    def _follow(self, problem: PlanProblem, schedules: Iterator[np.ndarray]) -> None:
        """Run a stage, which yields its best schedule as it goes."""
        spent, found = problem.spent, self._taken_by(problem)
        for found in schedules:  # noqa: B007
            self._spend((problem.spent - spent) * problem.step_work)
            spent = problem.spent
        self._actions = self._models.merged(problem, found, self._actions)

    def _problem(self, hydraulic_step: int) -> PlanProblem:
        return self._models.with_all_limits(self._clearance, hydraulic_step)

    def _search_for(self, problem: PlanProblem) -> Search:
        return Search(problem.model, problem.gains_by_command(), int(self._generator.integers(2**63)))

    def _breach_in(self, problem: PlanProblem) -> float:
        before = problem.spent
        _, breach = problem.cost_and_breach(self._taken_by(problem))
        self._spend((problem.spent - before) * problem.step_work)
        return breach

    def _taken_by(self, problem: PlanProblem) -> np.ndarray:
        return self._models.taken_by(problem, self._actions)
