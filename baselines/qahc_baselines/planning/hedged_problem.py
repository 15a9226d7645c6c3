"""An episode's problem from a state that is only estimated.

The best schedule for one estimate runs along the edge of every penalty, where the least error costs. So the first steps
are also run from other likely states. Later steps are not, as they will be planned again when more is known.
"""

from typing import NamedTuple

import numpy as np

from qahc_baselines.planning.problem import Problem, Readings
from qahc_baselines.planning.score_problem import ScoreProblem
from qahc_env.prediction import TaskState, Trials


class Outlook(NamedTuple):
    """Where some sequences lead."""

    expected: TaskState
    likely: TaskState  # a stack, with those of each sequence together. They stop after the hedged steps
    steps_run: int

    @property
    def tank_volumes(self) -> np.ndarray:
        return self.expected.tank_volumes

    @property
    def nbytes(self) -> int:
        return self.expected.nbytes + self.likely.nbytes


class HedgedProblem(Problem[Outlook]):
    """As the `expected` problem, but the first `hedged_steps` have their mean penalties over the `likely` starts."""

    def __init__(self, expected: ScoreProblem, likely: TaskState, hedged_steps: int) -> None:
        super().__init__(expected.model, Outlook(expected.start, likely, 0), expected.steps, expected.switching)
        self._expected, self._hedged_steps = expected, hedged_steps
        self._count = np.size(likely.step)
        self.water_value, self.day_cost = expected.water_value, expected.day_cost
        self.step_work = expected.step_work
        self.breach_cost, self.tank_limits = expected.breach_cost, expected.tank_limits
        self.usual_weights = expected.usual_weights

    def run(
        self, states: Outlook, actions: np.ndarray, origins: np.ndarray | None = None
    ) -> tuple[np.ndarray, Outlook]:
        outcomes, ends = self._expected.roll_out(states.expected, actions, origins)
        costs, likely = self._expected.costs(outcomes).sum(axis=1), states.likely
        hedged = actions[:, : max(self._hedged_steps - states.steps_run, 0)]
        if hedged.size:
            firsts = self._count * (np.zeros(len(actions), int) if origins is None else origins)
            starts = (firsts[:, None] + np.arange(self._count)).ravel()
            of_likely, likely = self.model.roll_out(likely, hedged.repeat(self._count, axis=0), starts)
            mean_penalties = of_likely["cost"].reshape(len(actions), -1).sum(axis=1) / self._count
            costs += mean_penalties - outcomes["cost"][:, : hedged.shape[1]].sum(axis=1)
            self.spent += of_likely.size
        self.spent += outcomes.size
        return costs, Outlook(ends, likely, states.steps_run + actions.shape[1])

    def tried(self, actions: np.ndarray, trials: Trials) -> Readings:
        readings = self._expected.tried(actions, trials)
        self.spent += len(readings.costs)
        return readings

    def left_over(self, ends: Outlook) -> np.ndarray:
        return self._expected.left_over(ends.expected)
