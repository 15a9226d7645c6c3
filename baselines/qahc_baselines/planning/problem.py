"""What a schedule is judged by: its share of the score from one state on, and the water that it leaves."""

from typing import NamedTuple

import numpy as np

from qahc_env.prediction import (
    PredictionModel,
    TaskState,
)

OFF, FULL = -1.0, 1.0  # entries of an action


class Schedule(NamedTuple):
    actions: np.ndarray  # hours x entries, as float32 so that what is played is what was tried
    cost: float


class Problem:
    """The next `hours` from `start`. It counts the steps that it simulates, which is how work is budgeted."""

    def __init__(self, model: PredictionModel, start: TaskState, hours: int) -> None:
        scenario, entries = model.scenario, model.actions.entries
        self.start, self.hours, self.steps = start, hours, 0
        self.pumps = len(scenario.pumps)
        self.lowest = np.array(entries.on_from)  # of each entry, while on
        self.is_variable = entries.highest > entries.lowest
        price = max(model.prices(start)[start.hour : start.hour + hours].mean(), 0.0)
        per_cost = 1 / scenario.reference_cost if scenario.reference_cost > 0 else 0.0
        self.water_value = per_cost * scenario.tank_energy * price  # of a m3 in each tank
        self._model = model

    def run(
        self, states: TaskState, actions: np.ndarray, origins: np.ndarray | None = None
    ) -> tuple[np.ndarray, TaskState]:
        """The cost of each of sequences x hours x entries, and the state that it ends in."""
        self.steps += len(actions) * actions.shape[1]
        outcomes, ends = self._model.roll_out(states, actions, origins)
        return -outcomes["reward"].sum(axis=1), ends

    def left_over(self, ends: TaskState) -> np.ndarray | float:
        """The worth of the water at the horizon. Where the episode ends there, the score has settled it already."""
        if self.start.hour + self.hours == self._model.scenario.hours:
            return 0.0
        return ends.tank_volumes @ self.water_value

    def best_of(self, candidates: np.ndarray | list[np.ndarray]) -> Schedule:
        candidates = np.asarray(candidates, np.float32)
        costs, ends = self.run(self.start, candidates)
        costs -= self.left_over(ends)
        return Schedule(candidates[costs.argmin()], costs.min())
