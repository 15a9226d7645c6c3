"""The best schedule that the search finds on the episode itself. It is a reference, not a proven bound."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from qahc_baselines.belief import Belief
from qahc_baselines.planning.coarse import coarse_belief
from qahc_baselines.planning.economic_mpc import EconomicMpc
from qahc_baselines.planning.file_controls import warn_if_worse
from qahc_baselines.planning.forecast import fill_with_forecasts
from qahc_baselines.planning.score_problem import ScoreProblem
from qahc_baselines.planning.search import Search, checked_effort
from qahc_baselines.rules import Rules
from qahc_env.errors import check_whole
from qahc_env.prediction import DEFAULT_GROUPS, PredictionModel, QAHCEnv, true_state

_HOUR_WORK = 1.9e5  # in solves for one link: about the most that each model's search may take for an hour planned
_MOST_RUNS = 7
_HOURS_BEYOND = 48


class Oracle:
    """It starts from what `economic-mpc` and `rules` would do, so over the hours that it plans it is never worse.

    In a continuing task those are `hours_beyond` more than the episode has, so it gains nothing by knowing the end.
    It forecasts their demand and prices: on usual days, it would count on a jump in both just where the episode ends.
    """

    privilege = "knows the episode"

    def __init__(self, env: QAHCEnv, effort: float = 1.0, hours_beyond: int = _HOURS_BEYOND) -> None:
        self._env, self._effort = env, checked_effort(effort)
        check_whole("hours_beyond", hours_beyond, 0)
        self._hours = env.scenario.hours + hours_beyond * env.scenario.is_continuing
        groups = [group for group in DEFAULT_GROUPS if group != "gramian"]
        twin = QAHCEnv(env.scenario, observe=groups, hours=self._hours)
        self._rivals = EconomicMpc(twin), Rules(twin)
        self._rivals[0].gives_notices = False
        self._true, self._coarse = Belief(twin.scenario, tracks_chlorine=True), coarse_belief(twin.scenario)
        self._observer = PredictionModel(self._true.model.scenario, observe=groups)
        self._true_search, self._coarse_search = map(Search.for_episodes, (self._true, self._coarse))
        # A polish runs each change to the horizon, so the hours beyond would leave fewer changes for those that count.
        self._true_search.polish_effort = self._coarse_search.polish_effort = self._hours / env.scenario.hours
        self._observer.observation(self._true.state)  # loads the kernel
        self._actions: Iterator[np.ndarray] = iter(())

    def watch(self, env: QAHCEnv) -> None:
        self._env = env

    def reset(self) -> None:
        start, scenario = true_state(self._env), self._env.scenario
        left = scenario.hours - start.hour
        if scenario.is_continuing:
            start = self._true.model.adopted(start, scenario.cells)
            fill_with_forecasts(self._true.model.scenario, start, scenario.hours, self._hours - scenario.hours)
        problem = ScoreProblem(self._true.model, start, self._hours - start.hour) if left else None
        self._actions = iter(self._plan(problem)[:left] if problem else ())

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        action = next(self._actions, None)
        if action is None:
            raise ResetNeeded("the oracle has no plan for this hour: call its reset() after the environment's")
        return action

    def _plan(self, true: ScoreProblem) -> np.ndarray:
        played = [self._play(rival, true) for rival in self._rivals]
        coarse = ScoreProblem(
            self._coarse.model, self._coarse.model.adopted(true.start, self._true.scenario.cells), true.hours
        )
        search, steps, runs = self._begin(self._coarse_search, coarse)
        draft = search.restart(coarse, search.improve(coarse, coarse.best_of(played), steps), steps, runs)
        search, steps, runs = self._begin(self._true_search, true)
        refined = search.improve(true, true.best_of([draft.actions]), steps * 2 / 3)
        best = search.settle(true, true.best_of([refined.actions, *played]), steps * 2 / 3, runs)
        warn_if_worse("oracle", self._true.model, true, best.actions)
        return best.actions

    def _begin(self, search: Search, problem: ScoreProblem) -> tuple[Search, float, int]:
        """Reset the search, and return it with the steps of one run and how many runs may follow the first."""
        search.reset()
        affordable = _HOUR_WORK / problem.step_work
        run_steps = min(search.run_steps, affordable / 2)
        return search, self._effort * problem.hours * run_steps, min(round(affordable / run_steps) - 1, _MOST_RUNS)

    def _play(self, policy: Any, problem: ScoreProblem) -> np.ndarray:
        """What a policy that sees only observations does in this episode."""
        policy.reset()
        state, actions = problem.start, []
        for _ in range(problem.hours):
            actions.append(policy(self._observer.observation(state)))
            state = problem.run(state, actions[-1][None, None])[1].at(0)
        return np.array(actions)
