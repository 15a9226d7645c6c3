"""One round of training: a pure function from a checkpoint to the next, so it runs alike here, resumed or remote."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode
from threadpoolctl import threadpool_limits

from qahc_agents.archive import Arrays
from qahc_agents.training.budgets import Multipliers
from qahc_agents.training.grids import GridChoice
from qahc_agents.training.job import Checkpoint, Job
from qahc_agents.training.ppo import PpoLearner
from qahc_agents.training.shaping import LearnerView, Shaping
from qahc_agents.training.validation import played_at_random, validated
from qahc_env.scenario.scenario import Scenario
from qahc_env.vector import QAHCVectorEnv

if TYPE_CHECKING:
    from qahc_agents.training.sac import SacLearner

_LEAST_SPREAD = 0.1  # a feature that hardly moves under random actions may move under good ones


class RoundResult(NamedTuple):
    checkpoint: Checkpoint
    figures: dict[str, float]  # for the log
    notes: list[str]  # for the user


def train_round(job: Job, last: Checkpoint, report: Callable[[int], None] | None) -> RoundResult:
    """`report` is told the steps done so far."""
    threadpool_limits(1, "blas")  # the networks are too small to share out
    status, grid = last.status, GridChoice(job, last.status.refused_grids)
    end = next(end for end in job.round_ends if end > status.steps)
    if grid.is_coarse and not status.has_checked_grid:
        grid.check(played_at_random(job), "under random actions", is_first=True)
    scaling = {name: last.best[name] for name in ("mean", "spread")} if last.best else normalisation(job, grid.scenario)
    view = _view(job, grid.scenario, last, scaling)
    learner = _learner_class(job)(job, view, _round_seed(job, status.steps), last.learner, status.steps)
    figures = learner.learn(end, report or (lambda steps: None))

    policy, best = scaling | learner.actor_layers(), last.best
    is_last = end == job.round_ends[-1]
    played = validated(job, policy, job.validation_episodes if is_last else job.screening_episodes)
    grid.check(played, f"under the policy of step {end:,}")
    score, best_score = played.score(job.budgets), status.best_score
    if is_last and best and job.screening_episodes < job.validation_episodes:
        best_score = validated(job, best, job.validation_episodes).score(job.budgets)
    changes = {"steps": end, "best_score": best_score, "refused_grids": grid.refused, "has_checked_grid": True}
    if best_score is None or score < best_score:
        best, changes = policy, changes | {"best_score": score, "best_at_step": end}

    figures["score/validation"] = played.score(job.budgets, job.screening_episodes)
    figures["score/training"] = -job.scenario.clock.steps * float(np.mean(view.rewards))
    state = learner.state()
    if view.multipliers:
        state["multipliers"] = view.multipliers.values
        figures |= {f"multiplier/{key}": value for key, value in zip(job.budgets, state["multipliers"], strict=True)}
    return RoundResult(Checkpoint(status.model_copy(update=changes), best, state), figures, grid.notes)


def normalisation(job: Job, scenario: Scenario) -> Arrays:
    """The features' mean and spread under random actions. They stay fixed, so that a replay buffer stays valid."""
    envs, seed = QAHCVectorEnv(job.copies, scenario=scenario), _round_seed(job, 0)
    envs.action_space.seed(seed)
    seen = [envs.reset(seed=seed)[0]]
    seen += [envs.step(envs.action_space.sample())[0] for _ in range(scenario.clock.steps - 1)]
    features = np.concatenate(list(map(job.features(), seen)))
    return {"mean": features.mean(axis=0), "spread": np.maximum(features.std(axis=0), _LEAST_SPREAD)}


def _view(job: Job, scenario: Scenario, last: Checkpoint, scaling: Arrays) -> LearnerView:
    envs = QAHCVectorEnv(job.copies, scenario=scenario, autoreset_mode=AutoresetMode.SAME_STEP)
    refunded = np.clip(last.status.best_score or 0.0, 0, 1) if scenario.is_continuing else 1.0
    multipliers = None
    if job.budgets:
        multipliers = Multipliers(job.budgets, job.settings.lagrangian.multiplier_rate, last.learner.get("multipliers"))
    reward_scale = job.learning.reward_scale * scenario.clock.steps_per_hour
    return LearnerView(envs, Shaping(scenario, refunded), job.features(), scaling, reward_scale, multipliers)


def _learner_class(job: Job) -> "type[PpoLearner | SacLearner]":
    if job.algorithm != "sac":
        return PpoLearner
    from qahc_agents.training.sac import SacLearner  # torch takes seconds to load

    return SacLearner


def _round_seed(job: Job, steps: int) -> int:
    return int(np.random.default_rng([job.seed, steps]).integers(2**31))
