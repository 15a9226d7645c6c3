"""What the search needs of a problem, whether that is an episode's score or an operator's plan."""

import abc
import math
from contextlib import AbstractContextManager, nullcontext
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from qahc_env.network.switching import Switching
from qahc_env.prediction import PredictionModel

OFF, FULL = -1.0, 1.0  # entries of an action
States = TypeVar("States")  # one or a stack. The search reads only their `tank_volumes` and `nbytes`


class Schedule(NamedTuple):
    actions: np.ndarray  # steps x entries, as float32 so that what is played is what was tried
    cost: float


class Problem(abc.ABC, Generic[States]):
    """The next `steps` from `start`. It counts the steps that it has `spent`, which is how work is budgeted."""

    spent: float = 0
    water_value: np.ndarray  # of a m3 in each tank
    day_cost: float  # about what a day costs, as a scale
    step_work: float  # in solves for one link
    breach_cost: float  # of each breach of `switching`
    most_to_gain: float = math.inf  # a path that is this much more expensive than a whole schedule cannot catch up

    def __init__(self, model: PredictionModel, start: States, steps: int, switching: Switching | None) -> None:
        """Give `switching` for an episode under way, as it holds the pumps' past."""
        self.model, self.commands = model, model.commands
        self.start, self.steps = start, steps
        self.switching = (switching or model.scenario.switching).widened(len(model.commands.names))
        self.lowest = np.array(model.commands.entries.on_from)  # of each entry, while on

    @abc.abstractmethod
    def run(self, states: States, actions: np.ndarray, origins: np.ndarray | None = None) -> tuple[np.ndarray, States]:
        """The cost and the last state of each sequence. `actions` is sequences x steps x entries."""

    @abc.abstractmethod
    def measure(
        self, states: States, actions: np.ndarray, origins: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, States]:
        """Run one step for a linear model: its cost, slacks and last state. A slack costs as much as it is below 0."""

    @abc.abstractmethod
    def left_over(self, ends: States) -> np.ndarray | float:
        """The worth of the water at the horizon."""

    def straightened(self, actions: np.ndarray, generator: np.random.Generator) -> AbstractContextManager[None]:
        """A context in which tanks may pass their limits, so that changes to this schedule act nearly linearly."""
        return nullcontext()

    def is_on(self, actions: np.ndarray) -> np.ndarray:
        return actions >= self.lowest

    def switching_cost(self, actions: np.ndarray) -> np.ndarray:
        """The cost of breaching the limits on switching, for schedules that start at the first step."""
        return self.breach_cost * self.switching.breach_count(self.is_on(actions))

    def best_of(self, candidates: np.ndarray | list[np.ndarray]) -> Schedule:
        candidates = np.asarray(candidates, np.float32)
        costs, ends = self.run(self.start, candidates)
        costs += self.switching_cost(candidates) - self.left_over(ends)
        return Schedule(candidates[costs.argmin()], costs.min())
