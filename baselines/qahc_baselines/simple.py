"""Policies that take no notice of the network's state."""

import numpy as np

from qahc_baselines.fixed_action import best_fixed_action
from qahc_env.prediction import QAHCEnv


class Random:
    """Uniform actions. An episode's are set by `seed` and its first observation, whatever was played before it."""

    def __init__(self, env: QAHCEnv, seed: int = 0) -> None:
        self._seed, self._entries = seed, len(env.action_names)
        self.reset()

    def reset(self) -> None:
        self._generator: np.random.Generator | None = None

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        if self._generator is None:
            self._generator = np.random.default_rng([self._seed, *np.asarray(observation, np.float32).view(np.uint32)])
        return self._generator.uniform(-1, 1, self._entries).astype(np.float32)


class Constant:
    """The fixed speeds (and doses) that score best on `train`, or those given."""

    def __init__(self, env: QAHCEnv, speeds: list[float] | None = None, doses: list[float] | None = None) -> None:
        is_given = speeds is not None or doses is not None
        self._action = env.action_for(speeds, doses) if is_given else env.action_for(*best_fixed_action(env.scenario))

    def reset(self) -> None:
        pass

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        return self._action.copy()
