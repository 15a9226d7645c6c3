"""The native vector environment."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from qahc_env import limits
from qahc_env.errors import InputError, check_whole, suggest
from qahc_env.scenario.load import load_scenario
from qahc_env.task.batch import NEVER, NEXT_STEP, SAME_STEP, Batch
from qahc_env.task.commands import checked_actions
from qahc_env.task.compiled_task import CompiledTask
from qahc_env.task.env_base import EnvBase, Guard, one_thread_at_a_time
from qahc_env.task.outcomes import REWARD
from qahc_env.task.physics import Physics
from qahc_env.task.reset_options import ResetOptions

_AUTORESETS = {AutoresetMode.NEXT_STEP: NEXT_STEP, AutoresetMode.SAME_STEP: SAME_STEP, AutoresetMode.DISABLED: NEVER}


class QAHCVectorEnv(EnvBase, VectorEnv[np.ndarray, np.ndarray, np.ndarray]):
    """Copies of `QAHCEnv`, stepped by one compiled call. Make one with `gym.make_vec(task_id, num_envs, ...)`.

    Results do not depend on `num_envs` or `threads`. It has `QAHCEnv`'s names, `action_for` and `decode` too.

    Args:
        num_envs: How many copies.
        split: As for `QAHCEnv`.
        autoreset_mode: Any of Gymnasium's: `"NextStep"`, `"SameStep"` or `"Disabled"`.
        threads: How many threads share the copies. They are safe beside forked or spawned workers.
        max_episode_steps: Truncates episodes, as Gymnasium's `TimeLimit` does.
        render_mode: Must be None. To render, give `gym.make_vec` `vectorization_mode="sync"`.
        **scenario: The other arguments of `QAHCEnv`.
    """

    def __init__(
        self,
        num_envs: int = 1,
        *,
        split: str = "train",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int = 1,
        max_episode_steps: int | None = None,
        render_mode: None = None,
        **scenario: Any,
    ) -> None:
        check_whole("num_envs", num_envs, 1)
        check_whole("threads", threads, 1)
        time_limit = None if max_episode_steps == -1 else max_episode_steps  # as in gym.make
        if time_limit is not None:
            check_whole("max_episode_steps", time_limit, 1)
        if render_mode is not None:
            raise InputError('the native vector environment does not render: pass vectorization_mode="sync"')
        try:
            mode = AutoresetMode(autoreset_mode)
        except ValueError:
            known = suggest(str(autoreset_mode), [mode.value for mode in AutoresetMode])
            raise InputError(f"autoreset_mode: {autoreset_mode!r} is not known. {known}") from None
        task = CompiledTask(load_scenario(**scenario), split)
        limits.check(task.scenario.name, "bytes of state", num_envs * task.blank_state().nbytes, limits.BATCH_BYTES)
        self.metadata = {"autoreset_mode": mode, "render_modes": []}
        self.autoreset_mode, self.num_envs = mode, int(num_envs)
        self._batch = Batch(task, self.num_envs, _AUTORESETS[mode], threads, time_limit)
        self._guard = Guard()
        self.single_observation_space, self.single_action_space = self._spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._info_keys = [*task.info_keys, *(f"_{key}" for key in task.info_keys)]
        self._action_shape = (self.num_envs, len(self.action_names))

    @one_thread_at_a_time
    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start episodes, and return the observations and `info`.

        Args:
            seed: Copy i plays the episodes of `seed + i`. Or a list, with one for each copy.
            options: Those of `QAHCEnv.reset`, for every copy that is reset, or a list with a dict for each copy.
                `options["reset_mask"]` picks the copies to reset. An autoreset draws its episode as usual.
        """
        (mask, checked), seeds = self._options(options), self._seeds(seed)
        super().reset(seed=next((int(seed) for seed in seeds if seed is not None), None))
        for copy in np.flatnonzero(~self._batch.is_seeded):
            seeds[copy] = self.np_random.integers(2**62) if seeds[copy] is None else seeds[copy]
        seeded = {copy: int(seed) for copy, seed in enumerate(seeds) if mask[copy] and seed is not None}
        self._batch.reset(seeded, mask, checked)
        exchange = self._batch.exchange
        return exchange.observations.copy(), self._info(exchange.outcomes, mask)

    @one_thread_at_a_time
    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Run one step in every copy, as `QAHCEnv.step` does.

        Args:
            actions: An array with a row for each copy.
        """
        self._batch.step(checked_actions(actions, self._action_shape))
        exchange = self._batch.exchange
        terminated, truncated = exchange.terminated > 0, exchange.truncated > 0
        rewards, info = exchange.outcomes[:, REWARD].copy(), self._info(exchange.outcomes)
        if exchange.autoreset == SAME_STEP and (ended := terminated | truncated).any():
            rewards[ended] = exchange.final_outcomes[ended, REWARD]
            final = np.full(self.num_envs, None, object)
            final[ended] = np.fromiter(exchange.final_observations[ended], object)
            info |= {"final_obs": final, "final_info": self._info(exchange.final_outcomes, ended)}
            info |= {"_final_obs": ended, "_final_info": ended.copy()}
            last_step = min(self.scenario.clock.steps, exchange.time_limit)
            self._check_convergence(np.where(ended, info["final_info"]["converged"], 1), last_step)
        self._check_convergence(info["converged"])
        return exchange.observations.copy(), rewards, terminated, truncated, info

    @one_thread_at_a_time
    def physics(self) -> Physics:
        """As `QAHCEnv.physics`, with a row for each copy. It is of the moment that the last observations show."""
        return self._batch.physics()

    def call(self, name: str, *arguments: Any, **keywords: Any) -> tuple[Any, ...]:
        """Return an attribute's value or a method's result for each copy, as Gymnasium's `SyncVectorEnv` does.

        Args:
            name: Of the attribute or method.
            *arguments: For the method.
            **keywords: For the method.
        """
        if name in ("reset", "step", "close", "look_ahead", "gramian_model"):
            raise InputError(f'the copies cannot {name} one by one: use the batch\'s own, or vectorization_mode="sync"')
        if name == "physics":
            return self._physics_by_copy()
        if name == "render":
            return (None,) * self.num_envs
        found = getattr(self, f"single_{name}" if name in ("observation_space", "action_space") else name)
        return tuple(found(*arguments, **keywords) if callable(found) else found for _ in range(self.num_envs))

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Return an attribute's value for each copy.

        Args:
            name: Of the attribute.
        """
        return self.call(name)

    def close_extras(self, **_: Any) -> None:
        self._batch.close()

    @one_thread_at_a_time
    def _physics_by_copy(self) -> tuple[Physics, ...]:
        return tuple(self._batch.physics(copy) for copy in range(self.num_envs))

    def _check_convergence(self, converged: np.ndarray, steps: int | None = None) -> None:
        """Warn once of an unconverged step. Give `steps` if the copies have since been reset."""
        if np.count_nonzero(converged) < self.num_envs and self.warns_of_convergence:
            copy = np.argmin(converged)
            self._warn_of_convergence(steps or self._batch.states.step[copy], f" of copy {copy}")

    def _info(self, outcomes: np.ndarray, mask: np.ndarray | None = None) -> dict[str, Any]:
        """Gymnasium's vector `info`, for the copies in `mask`, or for all."""
        values = outcomes.T.take(self._batch.task.info_columns, axis=0)
        masks = np.ones(values.shape, bool)
        if mask is not None:
            values *= mask
            masks &= mask
        return dict(zip(self._info_keys, [*values, *masks], strict=True))

    def _options(self, options: Any) -> tuple[np.ndarray, dict[int, ResetOptions]]:
        """The copies to reset, and the options of those that have any."""
        mask = np.ones(self.num_envs, bool)
        if isinstance(options, Mapping | None):
            shared = dict(options or {})
            mask, options = self._reset_mask(shared.pop("reset_mask", mask)), [shared] * self.num_envs
        elif not isinstance(options, list | tuple) or len(options) != self.num_envs:
            raise InputError(f"reset options must be a dict, or a list of {self.num_envs} of them")
        given = {copy: own for copy, own in enumerate(options) if own and mask[copy]}
        return mask, {copy: ResetOptions(self.scenario, own, copy, self.num_envs) for copy, own in given.items()}

    def _reset_mask(self, given: Any) -> np.ndarray:
        mask = np.asarray(given)
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans, not {mask.dtype} of shape {mask.shape}")
        if not (mask | self._batch.is_seeded).all():
            raise ResetNeeded("the first reset must take every copy")
        return mask

    def _seeds(self, seed: Any) -> list[Any]:
        if isinstance(seed, Integral):
            seed = range(int(seed), int(seed) + self.num_envs)
        elif seed is None:
            seed = [None] * self.num_envs
        seeds = list(seed) if np.iterable(seed) else []
        if len(seeds) != self.num_envs:
            raise InputError(f"seed must be a whole number, or a list of {self.num_envs} of them")
        for each in seeds:
            check_whole("seed", 0 if each is None else each, 0)
        return seeds
