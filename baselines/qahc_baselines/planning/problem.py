"""What a schedule is judged by: its share of the score from one state on, and the water that it leaves."""

from typing import NamedTuple

import numpy as np

from qahc_env.task.lookahead import LookAhead
from qahc_env.task.params_and_state import TaskState

OFF, FULL = -1.0, 1.0  # entries of an action


class Schedule(NamedTuple):
    actions: np.ndarray  # hours x entries, as float32 so that what is played is what was tried
    cost: float


class Problem:
    """The next `hours` from `start`. It counts the steps that it simulates, which is how work is budgeted."""

    def __init__(self, look_ahead: LookAhead, start: TaskState, hours: int) -> None:
        task = look_ahead.model.task
        self.start, self.hours, self.steps = start, hours, 0
        self.pumps = len(task.actuators.links)
        self.lowest = np.append(task.actuators.on_from, np.full(task.actuators.doses, OFF))  # of each entry, while on
        self.is_variable = np.append(task.actuators.max_speed > task.actuators.min_speed, [True] * task.actuators.doses)
        prices = (task.tariff * start.episode.price_factors)[start.hour : start.hour + hours]
        self.water_value = task.scoring.per_cost * task.scoring.tank_energy * max(prices.mean(), 0.0)  # by tank, a m3
        self._look_ahead = look_ahead

    def run(
        self, states: TaskState, actions: np.ndarray, origins: np.ndarray | None = None
    ) -> tuple[np.ndarray, TaskState]:
        """The cost of each of sequences x hours x entries, and the state that it ends in."""
        self.steps += len(actions) * actions.shape[1]
        outcomes, ends = self._look_ahead.roll_out(states, actions, origins)
        return -outcomes["reward"].sum(axis=1), ends

    def left_over(self, ends: TaskState) -> np.ndarray | float:
        """The worth of the water at the horizon. Where the episode ends there, the score has settled it already."""
        if self.start.hour + self.hours == self._look_ahead.model.scenario.hours:
            return 0.0
        return ends.simulator.hydraulics.volume @ self.water_value

    def best_of(self, candidates: np.ndarray | list[np.ndarray]) -> Schedule:
        candidates = np.asarray(candidates, np.float32)
        costs, ends = self.run(self.start, candidates)
        costs -= self.left_over(ends)
        return Schedule(candidates[costs.argmin()], costs.min())
