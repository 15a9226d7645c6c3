"""Run trained weights with NumPy alone."""

from typing import Any

import gymnasium as gym
import numpy as np

from qahc_agents.features import Features
from qahc_agents.scales import conversion
from qahc_agents.weights import Interface, Weights, actions_of
from qahc_env.errors import InputError


class Agent:
    """What `load` returns. Call it once per hour with an observation, or with a vector environment's batch of them.

    Attributes:
        weights: Its `record` says how the agent was trained: `command`, `training_seed`, `steps`, `validation_score`.
    """

    def __init__(self, weights: Weights, env: gym.Env[Any, Any] | gym.vector.VectorEnv[Any, Any, Any]) -> None:
        scenario = env.unwrapped.scenario  # type: ignore[union-attr]
        own, offered = weights.record.interface, Interface.of(scenario)
        if misfit := own.misfit(offered):
            raise InputError(f"{weights.source}: this agent was trained for another scenario ({own.task}): {misfit}")
        self._gain, self._offset = conversion(own, scenario)
        self.weights = weights
        self._entries = len(offered.observations)
        self._features = Features(
            own.observations, own.hours, offered.observations, offered.hours, weights.record.memory
        )

    def reset(self, copies: np.ndarray | None = None) -> None:
        """Forget the episode. The agents of week tasks remember recent observations.

        Args:
            copies: With a vector environment, a mask of the copies that begin a new episode. By default all.
        """
        self._features.reset(copies)

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        shape = np.shape(observation)
        if shape[-1:] != (self._entries,):
            raise InputError(f"an observation has {self._entries} entries, not shape {shape}")
        if not np.isfinite(observation).all():
            raise InputError("an observation must be finite")
        features = self._features(np.reshape(observation, (-1, self._entries)) * self._gain + self._offset)
        record = self.weights.record
        return actions_of(record.algorithm, record.choices, self.weights.arrays, features).reshape(*shape[:-1], -1)
