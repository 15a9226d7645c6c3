"""What the search needs of a problem, whether that is an episode's score or an operator's plan."""

import abc
import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from qahc_env.prediction import Switching

OFF, FULL = -1.0, 1.0  # entries of an action


class Schedule(NamedTuple):
    actions: np.ndarray  # hours x entries, as float32 so that what is played is what was tried
    cost: float


class Problem(abc.ABC):
    """The next `hours` from `start`. It counts the steps that it simulates, which is how work is budgeted."""

    start: Any
    hours: int
    steps: float = 0
    pumps: int  # the first entries of an action. Any others are doses
    lowest: np.ndarray  # of each entry, while on
    is_variable: np.ndarray
    water_value: np.ndarray  # of a m3 in each tank
    day_cost: float  # about what a day costs, as a scale
    step_work: float  # in solves for one link
    switching: Switching
    breach_cost: float  # of each breach of `switching`
    most_to_gain: float = math.inf  # a path that is this much more expensive than a whole schedule cannot catch up

    @abc.abstractmethod
    def run(self, states: Any, actions: np.ndarray, origins: np.ndarray | None = None) -> tuple[np.ndarray, Any]:
        """The cost and the last state of each sequence. `actions` is sequences x hours x entries."""

    @abc.abstractmethod
    def measure(
        self, states: Any, actions: np.ndarray, origins: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        """Run one hour for a linear model: its cost, slacks and last state. A slack costs as much as it is below 0."""

    @abc.abstractmethod
    def volumes(self, states: Any) -> np.ndarray:
        """The m3 stored, by state and tank."""

    @abc.abstractmethod
    def left_over(self, ends: Any) -> np.ndarray | float:
        """The worth of the water at the horizon."""

    def eased(self, priced: np.ndarray, generator: np.random.Generator) -> AbstractContextManager[None]:
        """A context in which hard limits are soft, and the `priced` tanks have a water value but no final level."""
        return nullcontext()

    def straightened(self, actions: np.ndarray, generator: np.random.Generator) -> AbstractContextManager[None]:
        """A context in which tanks may pass their limits, so that changes to this schedule act nearly linearly."""
        return nullcontext()

    def is_on(self, actions: np.ndarray) -> np.ndarray:
        return actions[..., : self.pumps] >= self.lowest[: self.pumps]

    def switching_cost(self, actions: np.ndarray) -> np.ndarray:
        """The cost of breaching the limits on switching, for schedules that start at the first hour."""
        return self.breach_cost * self.switching.breach_count(self.is_on(actions))

    def best_of(self, candidates: np.ndarray | list[np.ndarray]) -> Schedule:
        candidates = np.asarray(candidates, np.float32)
        costs, ends = self.run(self.start, candidates)
        costs += self.switching_cost(candidates) - self.left_over(ends)
        return Schedule(candidates[costs.argmin()], costs.min())
