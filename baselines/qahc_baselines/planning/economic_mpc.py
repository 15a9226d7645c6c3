"""Receding-horizon control of pumps and doses, on the score itself."""

import numpy as np

from qahc_baselines.planning.calibration import Calibration
from qahc_baselines.planning.coarse import coarse_belief
from qahc_baselines.planning.estimator import ChlorineEstimator
from qahc_baselines.planning.file_controls import hourly_controls, warn_if_worse
from qahc_baselines.planning.forecast import fill_with_forecasts
from qahc_baselines.planning.score_problem import ScoreProblem
from qahc_baselines.planning.search import Search, checked_effort, warn_if_shallow
from qahc_baselines.work import step_work
from qahc_env.prediction import PRICE_HOURS, QAHCEnv, TaskState

_LATER_RUNS = 0.25  # of a full run of the search, in each hour after the first
_FIRST_RESTARTS = 1
_DAY_WORK = 3.5e6  # the usual budget for a day's search, in solves for one link
_LEAST_SHARE = 0.15  # of a full search. A budget that pays for less is raised,
_MOST_DAY_WORK = 2e8  # but only up to this
_FEWEST_MEMBERS, _MOST_MEMBERS = 8, 48
_CONTINUING_HORIZON = 36  # hours: a tank's chlorine is made on one day, and drunk on the next
_CAUTION = 0.97  # plans count on this share of the estimated chlorine


class EconomicMpc:
    """Each hour it plans ahead and plays the first hour. `effort` scales the search's budget.

    It plans 24 hours, or those left. In a continuing task it plans further, and never sees the end.
    """

    def __init__(self, env: QAHCEnv, effort: float = 1.0) -> None:
        scenario, effort = env.scenario, checked_effort(effort)
        self.gives_notices = True
        self._belief = coarse_belief(scenario)
        self._search = search = Search.for_episodes(self._belief)
        work = step_work(self._belief.model.scenario)
        affordable = _DAY_WORK / PRICE_HOURS / work  # steps in an hour
        self._estimator = ChlorineEstimator(self._belief, int(np.clip(affordable / 10, _FEWEST_MEMBERS, _MOST_MEMBERS)))
        self._calibration = Calibration(scenario, self._belief.model)
        runs = 1 + _FIRST_RESTARTS + _LATER_RUNS * PRICE_HOURS / 2  # in a day, whose horizon shrinks
        affordable = max(affordable, min(_LEAST_SHARE * runs * search.run_steps, _MOST_DAY_WORK / PRICE_HOURS / work))
        self._run_steps = effort * min(search.run_steps, affordable / runs)
        warn_if_shallow("economic-mpc", scenario.name, affordable / runs / search.run_steps, effort)
        self.reset()

    def reset(self) -> None:
        self._belief.reset()
        self._search.reset()
        self._estimator.reset()
        self._calibration.reset()
        self._plan: np.ndarray | None = None
        self._switching = self._belief.scenario.switching
        self._played: list[np.ndarray] = []

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        state, search = self._estimate(observation), self._search
        scenario, hour = self._belief.model.scenario, state.hour
        hours = _CONTINUING_HORIZON if scenario.is_continuing else min(PRICE_HOURS, scenario.hours - hour)
        fill_with_forecasts(scenario, state, hour, hours)
        problem, steps = ScoreProblem(self._belief.model, state, hours, self._switching), self._run_steps * hours
        if self._plan is None:
            best = search.improve(problem, search.fresh_start(problem), steps)
            best = search.restart(problem, best, steps, _FIRST_RESTARTS)
            if (controls := hourly_controls(self._belief.model, problem, best.actions)).cost < best.cost:
                best = search.improve(problem, controls, steps)
            self._first_state = state
        else:  # an hour that comes into view starts as the same hour of the day before
            moved_on = np.vstack([self._plan[1:], self._plan[-PRICE_HOURS:][:1]])[:hours]
            best = search.improve(problem, problem.best_of(moved_on[None]), _LATER_RUNS * steps)
        self._plan, self._switching = best.actions, self._switching.after(problem.is_on(best.actions[:1]))
        self._played.append(best.actions[0])
        if len(self._played) == self._belief.scenario.hours and self.gives_notices:
            self._look_back(state)
        return best.actions[0].copy()

    def _look_back(self, last: TaskState) -> None:
        """Warn if the file's controls would have done better. By the last hour, the demands and prices are known."""
        model, first = self._belief.model, self._first_state
        first.episode = last.episode
        warn_if_worse("economic-mpc", model, ScoreProblem(model, first, len(self._played)), np.array(self._played))

    def _estimate(self, observation: np.ndarray) -> TaskState:
        before, action = self._belief.state, None if self._plan is None else self._plan[0]
        hour = before.hour
        state = self._belief.update(observation, action).copy()
        if action is not None and state.hour == hour + 1:
            before.episode = state.episode  # that hour's demand and outage are now known
            self._estimator.advance(before, action)
            self._calibration.correct(before, action, self._belief.readings.get("levels", np.zeros(0)))
            for own in (state, self._belief.state):
                self._calibration.fill(own)
        elif action is not None:  # another episode, or a jump in this one
            self.reset()
            state = self._belief.update(observation, None).copy()
        if "chlorine" in self._belief.readings:
            self._estimator.correct(self._belief.readings["chlorine"])
        self._estimator.fill(state)
        state.chlorine.cell *= _CAUTION
        state.chlorine.stored *= _CAUTION
        state.chlorine.node[self._belief.scenario.network.tanks.node] *= _CAUTION
        return state
