"""The frame of a policy that chooses pump speeds from the hydraulics alone."""

import abc

import numpy as np

from qahc_baselines.estimation.belief import Belief
from qahc_baselines.simple import fixed_doses
from qahc_env.prediction import QAHCEnv, TaskState


class SpeedController(abc.ABC):
    """A subclass chooses the speeds. Where the agent also doses, the doses are those of the best fixed action."""

    def __init__(self, env: QAHCEnv) -> None:
        self.scenario = env.scenario
        self.belief = Belief(self.scenario)
        self._doses = fixed_doses(self.scenario)
        self._last_action: np.ndarray | None = None

    @abc.abstractmethod
    def speeds(self, state: TaskState) -> np.ndarray:
        """The speeds for the coming step. Each is 0 or within its pump's range."""

    def reset(self) -> None:
        self.belief.reset()
        self._last_action = None

    def actions(self, speeds: np.ndarray) -> np.ndarray:
        return self.belief.model.commands.action_for(speeds, self._doses)

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        self._last_action = self.actions(self.speeds(self.belief.update(observation, self._last_action)))
        return self._last_action.copy()
