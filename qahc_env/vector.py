"""The native vector environment."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from qahc_env import limits
from qahc_env.env_base import EnvBase
from qahc_env.errors import InputError, check_whole, suggest
from qahc_env.scenario.load import load_scenario
from qahc_env.task.actions import checked_actions
from qahc_env.task.batch import NEVER, NEXT_STEP, SAME_STEP, Batch
from qahc_env.task.compiled_task import CompiledTask
from qahc_env.task.params_and_state import REWARD

_AUTORESETS = {AutoresetMode.NEXT_STEP: NEXT_STEP, AutoresetMode.SAME_STEP: SAME_STEP, AutoresetMode.DISABLED: NEVER}


class QAHCVectorEnv(EnvBase, VectorEnv[np.ndarray, np.ndarray, np.ndarray]):
    """Copies of `QAHCEnv`, stepped by one compiled call. After `reset(seed=s)`, copy i plays the episodes of s + i.

    It takes `QAHCEnv`'s arguments, but does not render. `autoreset_mode` is any of Gymnasium's. `threads` share the
    copies between them, with the same results whatever their number.
    """

    def __init__(
        self,
        num_envs: int = 1,
        *,
        split: str = "train",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int = 1,
        render_mode: None = None,
        **scenario: Any,
    ) -> None:
        check_whole("num_envs", num_envs, 1)
        check_whole("threads", threads, 1)
        if render_mode is not None:
            raise InputError('the native vector environment does not render: pass vectorization_mode="sync"')
        try:
            mode = AutoresetMode(autoreset_mode)
        except ValueError:
            known = suggest(str(autoreset_mode), [mode.value for mode in AutoresetMode])
            raise InputError(f"autoreset_mode: {autoreset_mode!r} is not known. {known}") from None
        model = CompiledTask(load_scenario(**scenario), split)
        limits.check(model.scenario.name, "bytes of state", num_envs * model.blank_state().nbytes, limits.BATCH_BYTES)
        self.metadata = {"autoreset_mode": mode, "render_modes": []}
        self.num_envs = int(num_envs)
        self._batch = Batch(model, self.num_envs, _AUTORESETS[mode], threads)
        self.single_observation_space, self.single_action_space = self._spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._action_shape = (self.num_envs, len(self.action_names))

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """`seed` may list one for each copy. `options["reset_mask"]` picks the copies to reset."""
        mask, seeds = self._reset_mask(options or {}), self._seeds(seed)
        super().reset(seed=next((int(seed) for seed in seeds if seed is not None), None))
        for copy in np.flatnonzero(~self._batch.is_seeded):
            seeds[copy] = self.np_random.integers(2**62) if seeds[copy] is None else seeds[copy]
        self._batch.reset({copy: int(seed) for copy, seed in enumerate(seeds) if mask[copy] and seed is not None}, mask)
        exchange = self._batch.exchange
        return exchange.observations.copy(), self._info(exchange.outcomes, mask)

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        self._batch.step(checked_actions(actions, self._action_shape))
        exchange = self._batch.exchange
        terminated, rewards = exchange.terminated > 0, exchange.outcomes[:, REWARD].copy()
        info = self._info(exchange.outcomes, np.ones(self.num_envs, bool))
        if exchange.autoreset == SAME_STEP and terminated.any():
            rewards[terminated] = exchange.final_outcomes[terminated, REWARD]
            final = np.full(self.num_envs, None, object)
            final[terminated] = np.fromiter(exchange.final_observations[terminated], object)
            info |= {"final_obs": final, "final_info": self._info(exchange.final_outcomes, terminated)}
            info |= {"_final_obs": terminated.copy(), "_final_info": terminated.copy()}
        return exchange.observations.copy(), rewards, terminated, np.zeros(self.num_envs, bool), info

    def close_extras(self, **_: Any) -> None:
        self._batch.close()

    def _info(self, outcomes: np.ndarray, mask: np.ndarray) -> dict[str, Any]:
        keys = self._batch.model.info_keys
        values, masks = np.multiply(outcomes.T[: len(keys)], mask, order="C"), mask[None].repeat(len(keys), axis=0)
        return dict(zip(keys, values, strict=True)) | {f"_{key}": row for key, row in zip(keys, masks, strict=True)}

    def _reset_mask(self, options: dict[str, Any]) -> np.ndarray:
        if unknown := set(options) - {"reset_mask"}:
            raise InputError(f"reset takes no option but reset_mask, and was given {sorted(unknown)}")
        mask = np.asarray(options.get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans, not {mask.dtype} of shape {mask.shape}")
        if not (mask | self._batch.is_seeded).all():
            raise ResetNeeded("the first reset must take every copy")
        return mask

    def _seeds(self, seed: Any) -> list[Any]:
        if isinstance(seed, Integral):
            seed = range(int(seed), int(seed) + self.num_envs)
        seeds = [None] * self.num_envs if seed is None else list(seed) if np.iterable(seed) else []
        if len(seeds) != self.num_envs:
            raise InputError(f"seed must be a whole number, or a list of {self.num_envs} of them")
        for each in seeds:
            check_whole("seed", 0 if each is None else each, 0)
        return seeds
