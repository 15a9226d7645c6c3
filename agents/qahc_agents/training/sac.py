"""Stable-Baselines3's SAC, built from our settings and kept as plain arrays."""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3 import SAC
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvStepReturn

from qahc_agents.adapter import SB3VecEnv
from qahc_agents.archive import Arrays
from qahc_agents.training.job import Job, prefixed, under
from qahc_agents.training.shaping import LearnerView

_REPLAYED = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
_GENERATORS = threading.Lock()  # the library seeds global ones, which a worker's threads would share


class ViewedVecEnv(SB3VecEnv):
    """A `LearnerView`, as the library wants it."""

    def __init__(self, view: LearnerView, seed: int) -> None:
        self._view, self._seed = view, seed
        self.native = view.envs
        inputs = Box(-np.inf, np.inf, (view.width,), np.float32)
        VecEnv.__init__(self, view.envs.num_envs, inputs, view.envs.single_action_space)

    def reset(self) -> np.ndarray:
        return self._view.reset(self._seed)

    def step_wait(self) -> VecEnvStepReturn:
        step = self._view.step(self._actions)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if step.has_ended:
            infos = [{"terminal_observation": row, "TimeLimit.truncated": not step.is_final} for row in step.reached]
        return step.inputs, step.rewards, np.full(self.num_envs, step.has_ended), infos


class SacLearner:
    """It starts from the `state` that it had after so many `steps`, or from nothing."""

    def __init__(self, job: Job, view: LearnerView, seed: int, state: Arrays, steps: int) -> None:
        torch.set_num_threads(1)  # the networks are too small to share out
        torch.distributions.Distribution.set_default_validate_args(False)  # the checks slow every update
        keys, self._seed = job.settings.sac, seed
        network = {"net_arch": keys.hidden, "activation_fn": torch.nn.ReLU, "optimizer_kwargs": {"fused": True}}
        with _GENERATORS:
            self.model: Any = SAC(
                "MlpPolicy",
                ViewedVecEnv(view, seed),
                gamma=job.per_step(keys.gamma),
                gradient_steps=math.ceil(job.copies / keys.steps_per_update),
                buffer_size=max(min(keys.buffer_size, job.round_ends[-1]), job.copies),
                ent_coef=f"auto_{keys.initial_ent_coef}",
                target_entropy=keys.target_entropy * len(view.envs.action_names),
                policy_kwargs=network,
                seed=seed,
                device="cpu",
                **keys.model_dump(include={"batch_size", "learning_starts", "tau"}),
            )
        # The schedule spans the whole job, where the library's own would start again in each round.
        self.model.lr_schedule = lambda _: job.learning_rate(self.model.num_timesteps)
        self.model.set_logger(Logger(None, []))
        if state:
            self._restore(state, steps)

    def learn(self, end: int, report: Callable[[int], None]) -> dict[str, float]:
        """Go on to step `end`, and return the last update's figures."""
        model = self.model

        def on_step(*_: object) -> bool:
            report(model.num_timesteps)
            return True

        with _GENERATORS:
            model.set_random_seed(self._seed + 1)  # another thread may have drawn since the networks were made
            model.learn(end - model.num_timesteps, on_step, log_interval=None, reset_num_timesteps=False)
        return {name: float(value) for name, value in model.logger.name_to_value.items() if "n_updates" not in name}

    def actor_layers(self) -> Arrays:
        actor = self.model.actor
        layers = [module for module in (*actor.latent_pi, actor.mu) if isinstance(module, torch.nn.Linear)]
        tensors = {f"{name}_{at}": value for at, layer in enumerate(layers) for name, value in layer.named_parameters()}
        return _as_arrays(tensors)

    def state(self) -> Arrays:
        model, buffer = self.model, self.model.replay_buffer
        arrays = prefixed("policy", _as_arrays(model.policy.state_dict()))
        for name, optimiser in self._optimisers().items():
            for index, moments in optimiser.state_dict()["state"].items():
                arrays |= prefixed(f"{name}/{index}", _as_arrays(moments))
        arrays |= _as_arrays({"log_ent_coef": model.log_ent_coef})
        return arrays | prefixed("replay", {name: getattr(buffer, name)[: buffer.size()] for name in _REPLAYED})

    def _restore(self, state: Arrays, steps: int) -> None:
        model, buffer = self.model, self.model.replay_buffer
        model.num_timesteps = steps
        model.policy.load_state_dict(_as_tensors(under("policy", state)))
        for name, optimiser in self._optimisers().items():
            whole = optimiser.state_dict()
            moments = {index: under(f"{name}/{index}", state) for index in whole["param_groups"][0]["params"]}
            optimiser.load_state_dict(whole | {"state": {at: _as_tensors(one) for at, one in moments.items() if one}})
        model.log_ent_coef.data = torch.tensor(state["log_ent_coef"])
        laps, buffer.pos = divmod(steps // model.n_envs, buffer.buffer_size)
        buffer.full = laps > 0
        for name in _REPLAYED:
            getattr(buffer, name)[: buffer.size()] = state[f"replay/{name}"]

    def _optimisers(self) -> dict[str, Any]:
        optimisers = self.model.actor.optimizer, self.model.critic.optimizer, self.model.ent_coef_optimizer
        return dict(zip(("actor_adam", "critic_adam", "ent_coef_adam"), optimisers, strict=True))


def _as_arrays(tensors: dict[str, Any]) -> Arrays:
    return {name: tensor.detach().numpy().copy() for name, tensor in tensors.items()}


def _as_tensors(arrays: Arrays) -> dict[str, Any]:
    return {name: torch.tensor(array) for name, array in arrays.items()}
