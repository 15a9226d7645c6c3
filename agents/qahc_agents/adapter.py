"""The native vector environment, as Stable-Baselines3 wants it."""

import functools
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from qahc_env.errors import InputError
from qahc_env.scenario.load import Source, task_arguments
from qahc_env.vector import QAHCVectorEnv

_OF_THE_BATCH = ("np_random", "np_random_seed", "unwrapped")
_OF_ONE_COPY = ("look_ahead", "gramian_model", "hand_pumps_to_file_controls")


class SB3VecEnv(VecEnv):
    """A Stable-Baselines3 `VecEnv` over the native vector environment. It needs the `agents` extra.

    It gives what `DummyVecEnv` gives over single environments, from one compiled call per step.
    `get_attr` and `env_method` answer for each copy, as a single environment does. What a copy cannot do alone, such as
    `reset` or `look_ahead`, raises `InputError`. The Gymnasium vector environment is `native`.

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
        if attr_name in _OF_THE_BATCH:
            raise InputError(f"{attr_name}: the copies have none of their own. `native` has that of the batch")
        if attr_name in _OF_ONE_COPY or callable(getattr(self.native, attr_name)):
            return [functools.partial(self._call, copy, attr_name) for copy in self._get_indices(indices)]
        values = self.native.get_attr(attr_name)
        return [values[copy] for copy in self._get_indices(indices)]

    def _call(self, copy: int, name: str, /, *arguments: Any, **keywords: Any) -> Any:
        return self.env_method(name, *arguments, indices=copy, **keywords)[0]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise InputError(f"{attr_name}: the copies share their attributes, so it cannot be set for only some")
        setattr(self.native, attr_name, value)

    def env_method(
        self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        if method_name == "get_wrapper_attr":
            return self.get_attr(*arguments, *keywords.values(), indices=indices)  # type: ignore[misc]
        if method_name in ("reset", "step"):
            raise InputError(f"the copies {method_name} together: call {method_name}() on the adapter itself")
        if method_name in _OF_ONE_COPY:
            raise InputError(f"{method_name}() needs single environments, as in DummyVecEnv")
        values = self.native.call(method_name, *arguments, **keywords)
        return [values[copy] for copy in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def _by_copy(info: dict[str, Any]) -> list[dict[str, Any]]:
    keys = [key for key in info if not key.startswith(("_", "final_"))]
    return [dict(zip(keys, row, strict=True)) for row in zip(*(info[key].tolist() for key in keys), strict=True)]
