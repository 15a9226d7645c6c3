"""Score a policy on the task itself, on held-out episodes of `train` that are the same in every round and run."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qahc_agents.archive import Arrays
from qahc_agents.training.budgets import budgeted_score
from qahc_agents.training.job import Job
from qahc_agents.weights import actions_of
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.commands import CommandTable
from qahc_env.vector import QAHCVectorEnv

VALIDATION_SEED = 2**40  # and up. Training draws its seeds below 2**32.
_KEPT_EPISODES = 8  # whose every step is kept, to play it again on another grid


@dataclass(frozen=True)
class HeldOut:
    """The first held-out episodes, under some actions."""

    scores: np.ndarray  # by episode
    spent: Arrays  # by the key of each penalty that has a budget, and by episode
    actions: np.ndarray  # steps x kept episodes x entries
    observations: np.ndarray  # likewise, after each step

    def score(self, budgets: dict[str, float], episodes: int | None = None) -> float:
        """The mean of so many episodes, or of all."""
        spent = {key: float(values[:episodes].mean()) for key, values in self.spent.items()}
        return budgeted_score(float(self.scores[:episodes].mean()), spent, budgets)


def play(
    scenario: Scenario, episodes: int, act: Callable[[np.ndarray], np.ndarray], penalties: tuple[str, ...] = ()
) -> HeldOut:
    envs = QAHCVectorEnv(episodes, scenario=scenario)
    scores, spent = np.zeros(episodes), {key: np.zeros(episodes) for key in penalties}
    taken, seen = [], []
    observations, _ = envs.reset(seed=VALIDATION_SEED)
    for _ in range(scenario.clock.steps):
        actions = act(observations)
        observations, rewards, _, _, info = envs.step(actions)
        scores -= rewards
        for key in penalties:
            spent[key] += info[key]
        taken.append(actions[:_KEPT_EPISODES].copy())
        seen.append(observations[:_KEPT_EPISODES].copy())
    return HeldOut(scores, spent, np.array(taken), np.array(seen))


def validated(job: Job, policy: Arrays, episodes: int) -> HeldOut:
    features, choices = job.features(), job.choices

    def act(observations: np.ndarray) -> np.ndarray:
        return actions_of(job.algorithm, choices, policy, features(observations))

    return play(job.scenario, episodes, act, tuple(job.budgets))


def played_at_random(job: Job) -> HeldOut:
    generator = np.random.default_rng(VALIDATION_SEED)
    shape = min(job.screening_episodes, _KEPT_EPISODES), len(CommandTable(job.scenario).names)
    return play(job.scenario, shape[0], lambda _: generator.uniform(-1, 1, shape))
