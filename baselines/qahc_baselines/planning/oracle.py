"""The best schedule that the search finds on the episode itself. It is a reference, not a proven bound."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from qahc_baselines import make
from qahc_baselines.estimation.belief import Belief
from qahc_baselines.estimation.forecast import fill_with_forecasts
from qahc_baselines.estimation.model import coarse_belief
from qahc_baselines.planning.economic_mpc import EconomicMpc
from qahc_baselines.planning.score_problem import ScoreProblem, warn_if_worse
from qahc_baselines.planning.search import Search, checked_effort
from qahc_baselines.work import hour_work
from qahc_env.errors import check_whole
from qahc_env.prediction import DEFAULT_GROUPS, QAHCEnv, true_state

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
        self._hours = env.scenario.hours + (hours_beyond if env.scenario.is_continuing else 0)
        groups = [group for group in DEFAULT_GROUPS if group != "gramian"]
        twin = QAHCEnv(env.scenario, observe=groups, hours=self._hours)
        self._rivals = EconomicMpc(twin), make("rules", twin)
        self._rivals[0].gives_notices = False
        self._true, self._coarse = Belief(twin.scenario, tracks_chlorine=True), coarse_belief(twin.scenario)
        self._true_search = Search(self._true.model, self._true.gains_by_command())
        self._coarse_search = Search(self._coarse.model, self._coarse.gains_by_command())
        # A polish runs each change to the horizon, so the hours beyond would leave fewer changes for those that count.
        self._true_search.polish_effort = self._coarse_search.polish_effort = self._hours / env.scenario.hours
        self._true.model.observation(self._true.state)  # loads the kernel
        self._actions: Iterator[np.ndarray] = iter(())

    def watch(self, env: QAHCEnv) -> None:
        self._env = env

    def reset(self) -> None:
        start, scenario = true_state(self._env), self._env.scenario
        steps, planned = scenario.clock.steps, self._hours * scenario.clock.steps_per_hour
        left = steps - start.step
        if scenario.is_continuing:
            start = self._true.model.adopted(start, scenario.cells)
            fill_with_forecasts(self._true.model.scenario, start, steps, planned - steps)
        problem = ScoreProblem(self._true.model, start, planned - start.step) if left else None
        self._actions = iter(self._plan(problem)[:left] if problem else ())

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        action = next(self._actions, None)
        if action is None:
            raise ResetNeeded("the oracle has no plan for this step: call its reset() after the environment's")
        return action

    def _plan(self, true: ScoreProblem) -> np.ndarray:
        played = [self._play(rival, true) for rival in self._rivals]
        coarse_start = self._coarse.model.adopted(true.start, self._true.scenario.cells)
        coarse = ScoreProblem(self._coarse.model, coarse_start, true.steps)
        search, budget, runs = self._begin(self._coarse_search, coarse)
        draft = search.restart(coarse, search.improve(coarse, coarse.best_of(played), budget), budget, runs)
        search, budget, runs = self._begin(self._true_search, true)
        refined = search.improve(true, true.best_of([draft.actions]), budget * 2 / 3)
        best = search.settle(true, true.best_of([refined.actions, *played]), budget * 2 / 3, runs)
        warn_if_worse("oracle", true.run(true.start, best.actions[None])[0][0], true, best.actions)
        return best.actions

    def _begin(self, search: Search, problem: ScoreProblem) -> tuple[Search, float, int]:
        """Reset the search, and return it with the budget of one run and how many runs may follow the first."""
        search.reset()
        affordable = _HOUR_WORK / hour_work(problem.model.scenario)
        run_budget = min(search.run_budget, affordable / 2)
        return search, self._effort * problem.steps * run_budget, min(round(affordable / run_budget) - 1, _MOST_RUNS)

    def _play(self, policy: Any, problem: ScoreProblem) -> np.ndarray:
        """What a policy that sees only observations does in this episode."""
        policy.reset()
        state, actions = problem.start, []
        for _ in range(problem.steps):
            actions.append(policy(self._true.model.observation(state)))
            state = problem.run(state, actions[-1][None, None])[1].at(0)
        return np.array(actions)
