"""Run trained weights with NumPy alone, on observations at the scales that they were trained on."""

import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from qahc_agents.features import Features
from qahc_agents.weights import Interface, Weights, actions_of
from qahc_env.errors import InputError, Notice
from qahc_env.scenario.load import load_scenario
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.observations import ObservationTable

# These mean the same on any scale. Prices are shares of their mean, as the score is, so a currency changes nothing.
# The Gramian's figures are means over its targets, and the features work out the hours left.
_RELATIVE = ("price:", "gramian:", "clock:")


class Agent:
    """What `load` returns. Call it once per step with an observation, or with a vector environment's batch of them.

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
        memory = weights.record.memory
        self._features = Features(own.observations, own.hours, offered.observations, scenario.clock, memory)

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


def conversion(trained: Interface, scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """The gain and the offset that turn each entry of an observation into what training would have shown."""
    offered = ObservationTable(scenario)
    scales = trained.scales or _scales_of_the_file(trained, scenario)
    gain, offset = np.ones(len(offered.names), np.float32), np.zeros(len(offered.names), np.float32)
    for at, name in enumerate(offered.names):
        if name in scales and not name.startswith(_RELATIVE):
            low, high = scales[name]
            gain[at] = 2 * offered.half_range[at] / (high - low)
            offset[at] = (2 * offered.centre[at] - low - high) / (high - low)
    return gain, offset


def _scales_of_the_file(trained: Interface, scenario: Scenario) -> dict[str, list[float]]:
    """For weights that store none: `qahc train` had no flag that changed the scales of the user's file."""
    file = Path(scenario.name).parent / Path(trained.task).name
    if file == Path(scenario.name) and set(scenario.inputs.document.overrides) <= {"hours", "observe"}:
        return {}
    if not file.is_file():
        raise InputError(
            f"{scenario.name}: these weights have format 1, which stores no scales of observations. To work them out, "
            f"put the file that they were trained on at {file}"
        )
    groups = list(dict.fromkeys(name.partition(":")[0] for name in trained.observations))
    with warnings.catch_warnings(action="ignore", category=Notice):
        return ObservationTable(load_scenario(file, observe=groups)).scales
