"""One round of training: a pure function from a checkpoint to the next, so it runs alike here, resumed or remote."""

import threading
from collections.abc import Callable

import numpy as np
import torch
from stable_baselines3.common.vec_env import VecEnv

from qahc_agents.adapter import SB3VecEnv
from qahc_agents.archive import Arrays
from qahc_agents.training.budgets import Multiplied, budgeted_score, budgets_for
from qahc_agents.training.job import Checkpoint, Job
from qahc_agents.training.learner import actor_layers, build_learner, learner_state, restore_learner
from qahc_agents.training.shaping import Choosing, LearnerView, Shaping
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
    status, clock = last.status, job.scenario.clock
    end = next(end for end in job.round_ends if end > status.steps)
    scaling = {name: last.best[name] for name in ("mean", "spread")} if last.best else normalisation(job)
    inner: VecEnv = SB3VecEnv(job.scenario, job.copies)
    if job.choices:
        inner = Choosing(inner, job.choices)
    if budgets := _budgets(job):
        inner = Multiplied(inner, budgets, job.settings.lagrangian.multiplier_rate, last.learner.get("multipliers"))
    refunded = np.clip(status.best_score or 0.0, 0, 1) if job.scenario.is_continuing else 1.0
    reward_scale = job.learning.reward_scale * clock.steps_per_hour
    envs = LearnerView(inner, Shaping(job.scenario, refunded), job.features(), scaling, reward_scale)

    def on_step(*_: object) -> bool:
        if report:
            report(learner.num_timesteps)
        return True

    with _GENERATORS:
        learner = build_learner(job, envs, _round_seed(job, status.steps))
        if status.steps:
            restore_learner(learner, last.learner, status.steps)
        learner.learn(end - status.steps, on_step, log_interval=None, reset_num_timesteps=False)

    policy, best = scaling | actor_layers(learner), last.best
    score = validation_score(job, policy)
    if status.best_score is None or score < status.best_score:
        best, status = policy, status.model_copy(update={"best_score": score, "best_at_step": end})
    figures = {"score/validation": score, "score/training": -clock.steps * float(np.mean(envs.rewards))}
    figures |= {name: float(value) for name, value in learner.logger.name_to_value.items() if "n_updates" not in name}
    state = learner_state(learner)
    if isinstance(inner, Multiplied):
        state["multipliers"] = inner.multipliers
        figures |= {f"multiplier/{key}": value for key, value in zip(budgets, inner.multipliers, strict=True)}
    return Checkpoint(status.model_copy(update={"steps": end}), best, state), figures


def _round_seed(job: Job, steps: int) -> int:
    return int(np.random.default_rng([job.seed, steps]).integers(2**31))


def _budgets(job: Job) -> dict[str, float]:
    return budgets_for(job.scenario, job.settings.lagrangian) if job.algorithm == "lagrangian" else {}


def validation_score(job: Job, policy: Arrays) -> float:
    """The mean over held-out episodes of `train`, which are the same in every round and for every training seed."""
    steps = job.scenario.clock.steps
    envs = QAHCVectorEnv(max(job.settings.rounds.validation_steps // job.scenario.hours, 1), scenario=job.scenario)
    features, choices = job.features(), job.choices
    budgets = _budgets(job)
    score, spent = 0.0, dict.fromkeys(budgets, 0.0)
    observations, _ = envs.reset(seed=VALIDATION_SEED)
    for _ in range(steps):
        actions = actions_of(job.algorithm, choices, policy, features(observations))
        observations, rewards, _, _, info = envs.step(actions)
        score -= float(rewards.mean())
        spent = {key: total + float(info[key].mean()) for key, total in spent.items()}
    return budgeted_score(score, spent, budgets)


def normalisation(job: Job) -> Arrays:
    """The features' mean and spread under random actions. They stay fixed, so that a replay buffer stays valid."""
    envs, seed = QAHCVectorEnv(job.copies, scenario=job.scenario), _round_seed(job, 0)
    envs.action_space.seed(seed)
    seen = [envs.reset(seed=seed)[0]]
    seen += [envs.step(envs.action_space.sample())[0] for _ in range(job.scenario.clock.steps - 1)]
    features = np.concatenate(list(map(job.features(), seen)))
    return {"mean": features.mean(axis=0), "spread": np.maximum(features.std(axis=0), _LEAST_SPREAD)}
