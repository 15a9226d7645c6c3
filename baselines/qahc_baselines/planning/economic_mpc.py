"""Receding-horizon control of pumps, doses and valves, on the score itself."""

import math
import numbers

import numpy as np

from qahc_baselines.estimation.belief import NO_RESPONSE
from qahc_baselines.estimation.model import Model
from qahc_baselines.planning.hedged_problem import HedgedProblem
from qahc_baselines.planning.problem import Problem
from qahc_baselines.planning.score_problem import ScoreProblem, stepwise_controls, warn_if_worse
from qahc_baselines.planning.search import Search, checked_effort, warn_if_shallow
from qahc_baselines.work import HOUR_BUDGET, hour_work
from qahc_env.errors import InputError
from qahc_env.network.clock import PRICE_HOURS
from qahc_env.network.switching import Switching
from qahc_env.prediction import QAHCEnv, TaskState

_LATER_RUNS = 0.25  # of a full run of the search, in each step after the first
_FIRST_RESTARTS = 1
_LEAST_SHARE = 0.1  # of a full search. A budget that pays for less is raised,
_MOST_DAY_WORK = 2e8  # but only up to this
_CONTINUING_HORIZON = 36  # hours: a tank's chlorine is made on one day, and drunk on the next
_CAUTION = 0.97  # plans count on this share of the estimated chlorine
_HEDGED_HOURS, _LIKELY_PAIRS = 6, 3
_HEDGED_WORK = 1.5  # the factor on the usual work, beside that of the likely states


class EconomicMpc:
    """Each step it plans ahead on a `Model`, and plays the first step. `effort` scales the search's budget.

    It plans 24 hours, or those left. In a continuing task it plans further, never sees the end, and hedges
    against its estimate's errors. With a `weight`, it adds the paper's reward for the Gramian's trace to the score.
    """

    _plan: np.ndarray
    _switching: Switching

    def __init__(self, env: QAHCEnv, effort: float = 1.0, weight: float = 0.0) -> None:
        effort, self.gives_notices = checked_effort(effort), True
        self._model, self._clock = Model(env), env.scenario.clock
        self._simulator = self._model.belief.model
        self._search = search = Search(self._simulator, self._model.belief.gains_by_command())
        self._trace_value = self._value_of_the_trace(weight)
        work = hour_work(self._simulator.scenario)
        runs = 1 + _FIRST_RESTARTS + _LATER_RUNS * PRICE_HOURS / 2  # in a day, whose horizon shrinks
        least = min(_LEAST_SHARE * runs * search.run_budget, _MOST_DAY_WORK / PRICE_HOURS / work)
        # On a large network, the search has no work to spare.
        self._hedges = env.scenario.is_continuing and HOUR_BUDGET / work > least
        affordable = max(HOUR_BUDGET / work * (_HEDGED_WORK if self._hedges else 1), least) / runs
        self._run_budget = effort * min(search.run_budget, affordable)
        warn_if_shallow("economic-mpc", env.scenario.name, affordable / search.run_budget, effort)
        self.reset()

    def reset(self) -> None:
        self._model.reset()
        self._played: list[np.ndarray] = []
        self._score_so_far = 0.0  # by its own model, a step at a time

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        self._model.update(observation, self._played[-1] if 0 < len(self._played) < self._clock.steps else None)
        state = self._cautious(self._model.state())
        if state.step == self._clock.steps:
            raise InputError(f"{self._simulator.scenario.name}: this observation is of an episode that has ended")
        per_hour, day = self._clock.steps_per_hour, 24 * self._clock.steps_per_hour
        is_continuing = self._simulator.scenario.is_continuing
        steps = _CONTINUING_HORIZON * per_hour if is_continuing else min(day, self._clock.steps - state.step)
        if self._model.follows_on:
            problem = ScoreProblem(self._simulator, state, steps, self._switching, self._trace_value, is_continuing)
            # A step that comes into view starts as the same step of the day before.
            moved_on = np.vstack([self._plan[1:], self._plan[max(len(self._plan) - day, 0)]])[:steps]
            self._plan = self._later_plan(problem, moved_on)
        else:
            problem = ScoreProblem(self._simulator, state, steps, None, self._trace_value, is_continuing)
            self._plan = self._first_plan(problem)
            self._first_state = state
            self._played, self._score_so_far = [], 0.0
        self._switching = problem.switching.after(problem.is_on(self._plan[:1]))
        self._played.append(self._plan[0])
        self._score_so_far += problem.run(state, self._plan[None, :1])[0][0]
        if len(self._played) == self._clock.steps and self.gives_notices and not self._trace_value:
            whole = ScoreProblem(self._simulator, self._model.in_hindsight(self._first_state), len(self._played))
            warn_if_worse("economic-mpc", self._score_so_far, whole, np.array(self._played))
        return self._plan[0].copy()

    def _value_of_the_trace(self, weight: float) -> float:
        """At weight 1, the mean trace at full speed is worth a step's share of the reference cost."""
        scenario = self._model.belief.scenario
        if isinstance(weight, bool) or not isinstance(weight, numbers.Real) or not 0 <= weight < math.inf:
            raise InputError(f"weight must be a number of 0 or more, not {weight!r}")
        if not weight:
            return 0.0
        if "gramian" not in scenario.settings.observe:
            raise InputError(f"{scenario.name}: a weight on the trace needs the 'gramian' group among the observations")
        usual = self._model.belief.at_full_speed(measures_gramian=True).ends.proxies.trace.mean()
        return float(weight / usual / self._simulator.scenario.clock.steps) if usual > NO_RESPONSE else 0.0

    def _first_plan(self, problem: ScoreProblem) -> np.ndarray:
        search, budget = self._search, self._run_budget * problem.steps
        search.reset()
        best = search.improve(problem, search.fresh_start(problem), budget)
        best = search.restart(problem, best, budget, _FIRST_RESTARTS)
        if (controls := stepwise_controls(problem, best.actions)).cost < best.cost:
            best = search.improve(problem, controls, budget)
        return best.actions

    def _later_plan(self, expected: ScoreProblem, moved_on: np.ndarray) -> np.ndarray:
        problem: Problem = expected
        steps_in_a_run = expected.steps
        if self._hedges:
            likely = self._cautious(self._model.likely_states(_LIKELY_PAIRS, self._search.generator))
            hedged_steps = _HEDGED_HOURS * self._clock.steps_per_hour
            problem = HedgedProblem(expected, likely, hedged_steps)
            steps_in_a_run += 2 * _LIKELY_PAIRS * hedged_steps
        budget = _LATER_RUNS * (self._run_budget * steps_in_a_run)
        return self._search.improve(problem, problem.best_of(moved_on[None]), budget).actions

    def _cautious(self, state: TaskState) -> TaskState:
        state.chlorine.cell *= _CAUTION
        state.chlorine.stored *= _CAUTION
        state.chlorine.node[..., self._simulator.scenario.network.tanks.node] *= _CAUTION
        return state
