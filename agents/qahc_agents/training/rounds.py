"""One round of training: a pure function from a checkpoint to the next, so it runs alike here, resumed or remote."""

import threading
from collections.abc import Callable

import numpy as np
import torch

from qahc_agents.adapter import SB3VecEnv
from qahc_agents.archive import Arrays
from qahc_agents.features import Features
from qahc_agents.training.job import Checkpoint, Job
from qahc_agents.training.learner import actor_layers, build_learner, learner_state, restore_learner
from qahc_agents.training.shaping import LearnerView
from qahc_agents.weights import actions_of
from qahc_env.vector import QAHCVectorEnv

VALIDATION_SEED = 2**40  # and up. Training draws its seeds below 2**32.
_LEAST_SPREAD = 0.1  # a feature that hardly moves under random actions may move under good ones
_GENERATORS = threading.Lock()  # the library seeds global ones, which a worker's threads would share


def train_round(
    job: Job, last: Checkpoint, report: Callable[[int], None] | None
) -> tuple[Checkpoint, dict[str, float]]:
    """The next checkpoint, and the round's figures for the log. `report` is told the steps done so far."""
    torch.set_num_threads(1)  # the networks are too small to share out
    torch.distributions.Distribution.set_default_validate_args(False)  # the checks slow every update
    status, hours = last.status, job.scenario.hours
    end = next(end for end in job.round_ends if end > status.steps)
    seed = int(np.random.default_rng([job.seed, status.steps]).integers(2**31))
    scaling = {name: last.best[name] for name in ("mean", "spread")} if last.best else _normalisation(job, seed)
    envs = LearnerView(SB3VecEnv(job.scenario, job.copies), **scaling, reward_scale=job.learning.reward_scale)

    def on_step(*_: object) -> bool:
        if report:
            report(learner.num_timesteps)
        return True

    with _GENERATORS:
        learner = build_learner(job, envs, seed)
        if status.steps:
            restore_learner(learner, last.learner, status.steps)
        learner.learn(end - status.steps, on_step, log_interval=None, reset_num_timesteps=False)

    policy, best = scaling | actor_layers(learner), last.best
    score = validation_score(job, policy)
    if status.best_score is None or score < status.best_score:
        best, status = policy, status.model_copy(update={"best_score": score, "best_at_step": end})
    figures = {"score/validation": score, "score/training": -hours * float(np.mean(envs.rewards))}
    figures |= {name: float(value) for name, value in learner.logger.name_to_value.items() if "n_updates" not in name}
    return Checkpoint(status.model_copy(update={"steps": end}), best, learner_state(learner)), figures


def validation_score(job: Job, policy: Arrays) -> float:
    """The mean over held-out episodes of `train`, which are the same in every round and for every training seed."""
    hours = job.scenario.hours
    envs = QAHCVectorEnv(max(job.settings.rounds.validation_steps // hours, 1), scenario=job.scenario)
    features, score = Features(envs.observation_names, hours), 0.0
    observations, _ = envs.reset(seed=VALIDATION_SEED)
    for _ in range(hours):
        observations, rewards, *_ = envs.step(actions_of(job.algorithm, policy, features(observations)))
        score -= float(rewards.mean())
    return score


def _normalisation(job: Job, seed: int) -> Arrays:
    """Of the features under random actions. It stays fixed, so that what a replay buffer holds stays true."""
    envs = QAHCVectorEnv(job.copies, scenario=job.scenario)
    envs.action_space.seed(seed)
    seen = [envs.reset(seed=seed)[0]]
    seen += [envs.step(envs.action_space.sample())[0] for _ in range(job.scenario.hours - 1)]
    features = Features(envs.observation_names, job.scenario.hours)(np.concatenate(seen))
    return {"mean": features.mean(axis=0), "spread": np.maximum(features.std(axis=0), _LEAST_SPREAD)}
