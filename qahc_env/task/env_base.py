"""What the single and the vector environment both offer, beside Gymnasium's methods."""

import warnings
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from qahc_env.errors import Notice
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.batch import Batch
from qahc_env.task.guard import Guard
from qahc_env.task.observations import BOUND


class EnvBase:
    _batch: Batch
    _guard: Guard
    warns_of_convergence = True  # until it has done so once

    @property
    def scenario(self) -> Scenario:
        return self._batch.task.scenario

    @property
    def observation_names(self) -> list[str]:
        """A name for each entry of the observation."""
        return list(self._batch.task.observations.names)

    @property
    def action_names(self) -> list[str]:
        """A name for each entry of the action."""
        return list(self._batch.task.actions.names)

    def action_for(self, speeds: Any, doses: Any = None) -> np.ndarray:
        """Return the action that gives these speeds and doses. A value out of range raises `InputError`.

        Args:
            speeds: The relative speed of each controlled pump. 0 is off.
            doses: With `dosing="agent"`, the mg/L that each booster adds.
        """
        return self._batch.task.actions.action_for(speeds, doses)

    def decode(self, observation: np.ndarray) -> dict[str, Any]:
        """Return the physical readings in an observation, by name: m, mg/L, prices per kWh and so on.

        Args:
            observation: One observation, or an array of them. Leading axes are kept.
        """
        readings = np.moveaxis(self._batch.task.observations.decode(observation), -1, 0)
        return dict(zip(self.observation_names, readings, strict=True))

    def _warn_of_convergence(self, when: str) -> None:
        self.warns_of_convergence = False
        message = (
            f"{self.scenario.name}: the hydraulics did not converge in {when}, so its figures and those after it may "
            'be wrong. This is said once: info["converged"] is 0 in every such hour'
        )
        warnings.warn(message, Notice, stacklevel=2)

    def _spaces(self) -> tuple[Box, Box]:
        """The observation space and the action space of one copy."""
        observations, actions = len(self.observation_names), len(self.action_names)
        return Box(-BOUND, BOUND, (observations,), np.float32), Box(-1.0, 1.0, (actions,), np.float32)
