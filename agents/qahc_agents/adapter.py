"""The native vector environment, as Stable-Baselines3 wants it."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from qahc_env.errors import InputError
from qahc_env.scenario.load import Source, task_arguments
from qahc_env.vector import QAHCVectorEnv


class SB3VecEnv(VecEnv):
    """A Stable-Baselines3 `VecEnv` over the native vector environment. It needs the `agents` extra.

    It gives what `DummyVecEnv` gives over single environments, from one compiled call per step.
    The copies share their attributes, which are those of the Gymnasium vector environment `native`.

    Args:
        task: A task id, a scenario .toml or an .inp.
        num_envs: How many copies.
        **keywords: Those of `gym.make_vec`, except `autoreset_mode`.
    """

    def __init__(self, task: Source, num_envs: int = 1, **keywords: Any) -> None:
        if "autoreset_mode" in keywords:
            raise InputError("autoreset_mode cannot be chosen: Stable-Baselines3 always resets in the same step")
        self.native = QAHCVectorEnv(num_envs, autoreset_mode=AutoresetMode.SAME_STEP, **task_arguments(task, keywords))
        super().__init__(num_envs, self.native.single_observation_space, self.native.single_action_space)

    def reset(self) -> np.ndarray:
        observations, info = self.native.reset(seed=self._seeds, options=self._options)
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = _by_copy(info)
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.native.step(self._actions)
        infos, ended = _by_copy(info), terminated | truncated
        if ended.any():
            finals = _by_copy(info["final_info"])
            for copy in np.flatnonzero(ended):
                self.reset_infos[copy] = infos[copy]
                infos[copy] = finals[copy] | {"terminal_observation": info["final_obs"][copy]}
        for one, is_cut_short in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            one["TimeLimit.truncated"] = is_cut_short
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self.native.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.native, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise InputError(f"{attr_name}: the copies share their attributes, so it cannot be set for only some")
        setattr(self.native, attr_name, value)

    def env_method(
        self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        if method_name in ("reset", "step"):
            raise InputError(f"the copies {method_name} together: call {method_name}() on the adapter itself")
        return [method(*arguments, **keywords) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def _by_copy(info: dict[str, Any]) -> list[dict[str, Any]]:
    keys = [key for key in info if not key.startswith(("_", "final_"))]
    return [dict(zip(keys, row, strict=True)) for row in zip(*(info[key].tolist() for key in keys), strict=True)]
