"""An episode's problem: a schedule's share of the score from one state on, and the water that it leaves."""

import numpy as np

from qahc_baselines.planning.problem import Problem
from qahc_baselines.work import step_work
from qahc_env.prediction import PredictionModel, Switching, TaskState

_SLACK_COST = 0.05  # of a day's cost, for a tank's range


class ScoreProblem(Problem):
    breach_cost = 10.0

    def __init__(
        self, model: PredictionModel, start: TaskState, hours: int, switching: Switching | None = None
    ) -> None:
        """Give `switching` for an episode under way, as it holds the pumps' past."""
        scenario, entries = model.scenario, model.actions.entries
        self.start, self.hours, self.switching = start, hours, switching or scenario.switching
        self.pumps = len(scenario.pumps)
        self.lowest = np.array(entries.on_from)
        self.is_variable = entries.highest > entries.lowest
        price = max(model.prices(start)[start.hour : start.hour + hours].mean(), 0.0)
        per_cost = 1 / scenario.reference_cost if scenario.reference_cost > 0 else 0.0
        # A continuing task's score has the value of the water in it already.
        self.water_value = per_cost * scenario.tank_energy * price * (not scenario.is_continuing)
        self.day_cost, self.step_work = min(24 / scenario.hours, 1), step_work(scenario)
        self._model = model
        self._safe, self._full = map(model.volumes_at, (scenario.safe_levels, scenario.network.tanks.max_level))

    def run(
        self, states: TaskState, actions: np.ndarray, origins: np.ndarray | None = None
    ) -> tuple[np.ndarray, TaskState]:
        self.steps += len(actions) * actions.shape[1]
        outcomes, ends = self._model.roll_out(states, actions, origins)
        return -outcomes["reward"].sum(axis=1), ends

    def measure(
        self, states: TaskState, actions: np.ndarray, origins: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, TaskState]:
        """The score has no hard limits. The slacks keep a linear model from counting on water that is not there."""
        costs, ends = self.run(states, actions[:, None], origins)
        if np.max(ends.hour) == self.start.hour + self.hours:
            costs -= self.left_over(ends)
        volumes, usable = ends.tank_volumes, np.maximum(self._full - self._safe, 1e-9)
        margins = np.hstack([volumes - self._safe, self._full - volumes])
        return costs, _SLACK_COST * self.day_cost * margins / np.tile(usable, 2), ends

    def volumes(self, states: TaskState) -> np.ndarray:
        return states.tank_volumes

    def left_over(self, ends: TaskState) -> np.ndarray | float:
        """Nothing if the horizon is the episode's end, where the score has settled the water already."""
        if self.start.hour + self.hours == self._model.scenario.hours:
            return 0.0
        return ends.tank_volumes @ self.water_value
