"""What the search needs of a problem, whether that is an episode's score or an operator's plan."""

import abc
import math
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from qahc_env.network.switching import Switching
from qahc_env.prediction import PredictionModel, Trials

OFF, FULL = -1.0, 1.0  # entries of an action
_NUDGE = 0.05  # of a tank's capacity: what a trial takes from it, to find a slope
States = TypeVar("States")  # one or a stack. The search reads only their `tank_volumes` and `nbytes`


class Schedule(NamedTuple):
    actions: np.ndarray  # steps x entries, as float32 so that what is played is what was tried
    cost: float


class Readings(NamedTuple):
    """Each field has a row for each step of a schedule, and then one for each trial."""

    costs: np.ndarray
    doubts: np.ndarray  # costs too, but of a kind that has no slope
    stores: np.ndarray  # m3
    slacks: np.ndarray  # by limit. One that is below 0 is missed


class Figures(NamedTuple):
    cost: float
    slacks: np.ndarray  # steps x limits

    @property
    def missed(self) -> np.ndarray:
        """By limit: how far its slacks are below 0, in all."""
        return -np.minimum(self.slacks, 0).sum(axis=0)


class Problem(abc.ABC, Generic[States]):
    """The next `steps` from `start`. It counts the steps that it has `spent`, which is how work is budgeted."""

    spent: float = 0
    water_value: np.ndarray  # of a m3 in each tank
    day_cost: float  # about what a day costs, as a scale
    step_work: float  # in solves for one link
    breach_cost: float  # of each breach of `switching`
    most_to_gain: float = math.inf  # a path that is this much more expensive than a whole schedule cannot catch up
    has_margins = False
    sequence_steps = 1.0  # what `run` spends on one step of one sequence
    strictness = 0.0  # in days' costs, for a slack of -1
    usual_weights: np.ndarray  # by limit: what a slack of -1 costs an annealing at first
    tank_limits: int  # how many of the first limits are on the tanks' levels

    def __init__(self, model: PredictionModel, start: States, steps: int, switching: Switching | None) -> None:
        """Give `switching` for an episode under way, as it holds the pumps' past."""
        self.model, self.commands = model, model.commands
        self.start, self.steps = start, steps
        self.switching = (switching or model.scenario.switching).widened(len(model.commands.names))
        self.lowest = np.array(model.commands.entries.on_from)  # of each entry, while on
        tanks = model.scenario.network.tanks
        self.capacity = model.volumes_at(tanks.max_level) - model.volumes_at(tanks.min_level)
        self.nudges = -_NUDGE * self.capacity.clip(min=1e-3)  # downwards, as a tank may be full

    @abc.abstractmethod
    def run(self, states: States, actions: np.ndarray, origins: np.ndarray | None = None) -> tuple[np.ndarray, States]:
        """The cost and the last state of each sequence. `actions` is sequences x steps x entries."""

    @abc.abstractmethod
    def tried(self, actions: np.ndarray, trials: Trials) -> Readings:
        """Run a whole schedule, and trials from it."""

    @abc.abstractmethod
    def left_over(self, ends: States) -> np.ndarray | float:
        """The worth of the water at the horizon."""

    def usual_figures(self, actions: np.ndarray) -> Figures:
        """Those of a whole schedule, at the usual demand."""
        readings = self.tried(actions, Trials.none(actions.shape[1]))
        return Figures(readings.costs.sum() + readings.doubts.sum(), readings.slacks)

    def figures(self, actions: np.ndarray) -> Figures:
        """With the margins on demand, if it `has_margins`."""
        return self.usual_figures(actions)

    def strict_cost(self, actions: np.ndarray, figures: Figures) -> float:
        """That by which schedules with these figures are ranked."""
        missed = figures.missed.sum()
        return float(figures.cost + self.strictness * self.day_cost * missed + self.switching_cost(actions))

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
