"""Stable-Baselines3's PPO and SAC, built from our settings and kept as plain arrays."""

import math
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv

from qahc_agents.archive import Arrays
from qahc_agents.training.job import Job, prefixed, under
from qahc_agents.training.settings import Ppo

_REPLAYED = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


def build_learner(job: Job, envs: VecEnv, seed: int) -> Any:
    keys, total = job.learning, job.round_ends[-1]
    # Given any of Adam's keywords, the library no longer sets PPO's usual epsilon. SAC's is torch's own.
    adam = {"fused": True, "eps": 1e-5 if isinstance(keys, Ppo) else 1e-8}
    network = {"net_arch": keys.hidden, "activation_fn": torch.nn.ReLU, "optimizer_kwargs": adam}
    hours = 1 / job.scenario.clock.steps_per_hour  # of a step. The settings discount by the hour
    shared: dict[str, Any] = {"env": envs, "gamma": keys.gamma**hours, "seed": seed, "device": "cpu"}
    learner: Any
    if isinstance(keys, Ppo):
        steps = job.scenario.clock.steps // job.updates
        learner = PPO(
            "MlpPolicy",
            n_steps=steps,
            gae_lambda=keys.gae_lambda**hours,
            batch_size=_even_batch(job.copies * steps, keys.batch_size),
            policy_kwargs=network | {"log_std_init": keys.log_std_init},
            **keys.model_dump(include={"n_epochs", "clip_range", "ent_coef"}),
            **shared,
        )
    else:
        learner = SAC(
            "MlpPolicy",
            gradient_steps=math.ceil(job.copies / keys.steps_per_update),
            buffer_size=max(min(keys.buffer_size, total), job.copies),
            ent_coef=f"auto_{keys.initial_ent_coef}",
            target_entropy=keys.target_entropy * np.prod(envs.action_space.shape or ()),
            policy_kwargs=network,
            **keys.model_dump(include={"batch_size", "learning_starts", "tau"}),
            **shared,
        )
    # The schedule spans the whole job, where the library's own would start again in each round.
    learner.lr_schedule = lambda _: keys.learning_rate * (1 - (learner.num_timesteps - 1) / total)
    learner.set_logger(Logger(None, []))
    return learner


def actor_layers(learner: Any) -> Arrays:
    policy = learner.policy
    if isinstance(learner, PPO):
        modules = [*policy.mlp_extractor.policy_net, policy.action_net]
    else:
        modules = [*policy.actor.latent_pi, policy.actor.mu]
    layers = [module for module in modules if isinstance(module, torch.nn.Linear)]
    tensors = {f"{name}_{at}": value for at, layer in enumerate(layers) for name, value in layer.named_parameters()}
    return _as_arrays(tensors)


def learner_state(learner: Any) -> Arrays:
    arrays = prefixed("policy", _as_arrays(learner.policy.state_dict()))
    for name, optimiser in _optimisers(learner).items():
        for index, moments in optimiser.state_dict()["state"].items():
            arrays |= prefixed(f"{name}/{index}", _as_arrays(moments))
    if isinstance(learner, SAC):
        arrays |= _as_arrays({"log_ent_coef": learner.log_ent_coef})
        buffer: Any = learner.replay_buffer
        arrays |= prefixed("replay", {name: getattr(buffer, name)[: buffer.size()] for name in _REPLAYED})
    return arrays


def restore_learner(learner: Any, arrays: Arrays, steps: int) -> None:
    learner.num_timesteps = steps
    learner.policy.load_state_dict(_as_tensors(under("policy", arrays)))
    for name, optimiser in _optimisers(learner).items():
        whole = optimiser.state_dict()
        moments = {index: under(f"{name}/{index}", arrays) for index in whole["param_groups"][0]["params"]}
        optimiser.load_state_dict(whole | {"state": {at: _as_tensors(one) for at, one in moments.items() if one}})
    if isinstance(learner, SAC):
        coefficient: Any = learner.log_ent_coef
        coefficient.data = torch.tensor(arrays["log_ent_coef"])
        buffer: Any = learner.replay_buffer
        laps, buffer.pos = divmod(steps // learner.n_envs, buffer.buffer_size)
        buffer.full = laps > 0
        for name in _REPLAYED:
            getattr(buffer, name)[: buffer.size()] = arrays[f"replay/{name}"]


def _even_batch(rollout: int, wanted: int) -> int:
    """The nearest size that leaves no short minibatch over."""
    return min((size for size in range(2, rollout + 1) if rollout % size == 0), key=lambda size: abs(size - wanted))


def _optimisers(learner: Any) -> dict[str, Any]:
    if isinstance(learner, PPO):
        return {"adam": learner.policy.optimizer}
    optimisers = learner.actor.optimizer, learner.critic.optimizer, learner.ent_coef_optimizer
    return dict(zip(("actor_adam", "critic_adam", "ent_coef_adam"), optimisers, strict=True))


def _as_arrays(tensors: dict[str, Any]) -> Arrays:
    return {name: tensor.detach().numpy().copy() for name, tensor in tensors.items()}


def _as_tensors(arrays: Arrays) -> dict[str, Any]:
    return {name: torch.tensor(array) for name, array in arrays.items()}
