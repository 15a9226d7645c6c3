"""The `price-rule` policy, and its tuning on `train` by the cross-entropy method."""

import functools
import json
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from qahc_baselines.price_rule import Rule, Tuning
from qahc_baselines.work import step_work
from qahc_env.prediction import CUSTOM, QAHCEnv, Scenario

STORED = Path(__file__).with_name("price_rule_tunings.json")  # by task. scripts/studies/tune_price_rule.py writes it

_SEED = 7_000_000
_SAME_TASK = {"hours", "observe"}  # changes under which a task's stored tuning still holds
_GROUPS = ("level", "price", "speed", "starts")
_FIRST_MEANS = Tuning(0.0, 1.0, 1.0, 0.2, 0.15, 0.9, 0.5, 0.5)  # type: ignore[arg-type]
_FIRST_SPREADS = Tuning(0.4, 0.7, 0.7, 0.2, 0.12, 0.08, 0.4, 0.5)  # type: ignore[arg-type]
_FIRST_DOSE = 0.2  # the first mean and spread of a dose, as a share of the highest
_CANDIDATES, _ELITE, _SMOOTHING = 48, 10, 0.6
_GENERATIONS, _HOURS_PER_CANDIDATE = 20, 672
_WORK = 3e7  # in solves for one link, about: a large network gets fewer generations


class PriceRule:
    """Where the agent also doses, it holds doses that were tuned with the rest."""

    def __init__(self, env: QAHCEnv) -> None:
        scenario, self._action_for = env.scenario, env.action_for
        self._rule = Rule(scenario)
        self.tuning, self._doses = _unpacked(scenario, _values_for(scenario))

    def reset(self) -> None:
        pass

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        return self._action_for(self._rule.speeds(self.tuning, observation), self._doses)


class Trial:
    """Plays each of several candidates on the same `train` episodes. A candidate is the rule's values, then doses."""

    def __init__(self, scenario: Scenario, candidates: int, hours: int) -> None:
        """Each candidate plays about `hours` hours."""
        self.episodes = max(hours // scenario.hours, 1)
        envs: Any = gym.make_vec(CUSTOM, candidates * self.episodes, scenario=scenario, observe=_GROUPS)
        self._envs, self._rule = envs, Rule(envs.scenario)
        self.doses = len(envs.action_names) - len(scenario.pumps)

    def scores(self, candidates: np.ndarray, first_seed: int) -> np.ndarray:
        envs = self._envs
        tuning, doses = _unpacked(envs.scenario, candidates.repeat(self.episodes, axis=0))
        observations, _ = envs.reset(seed=[*range(first_seed, first_seed + self.episodes)] * len(candidates))
        scores = np.zeros(envs.num_envs)
        for _ in range(envs.scenario.hours):
            observations, rewards, *_ = envs.step(envs.action_for(self._rule.speeds(tuning, observations), doses))
            scores -= rewards
        return scores.reshape(len(candidates), -1).mean(axis=1)


def tune(scenario: Scenario, generations: int, seed: int = 0) -> np.ndarray:
    """The mean candidate after each generation. Each plays new episodes."""
    trial, generator = Trial(scenario, _CANDIDATES, _HOURS_PER_CANDIDATE), np.random.default_rng(seed)
    pumps, first_doses = len(scenario.pumps), np.full(trial.doses, _FIRST_DOSE)
    mean, spread = (np.append(np.repeat(first, pumps), first_doses) for first in (_FIRST_MEANS, _FIRST_SPREADS))
    means = []
    for generation in range(generations):
        candidates = generator.normal(mean, spread, (_CANDIDATES, len(mean)))
        scores = trial.scores(candidates, _SEED + (seed * generations + generation) * trial.episodes)
        elite = candidates[np.argsort(scores, kind="stable")[:_ELITE]]
        # The spread is taken about the old mean, so that it does not shrink while the mean still moves.
        spread += _SMOOTHING * (np.sqrt(np.mean((elite - mean) ** 2, axis=0)) - spread)
        mean = mean + _SMOOTHING * (elite.mean(axis=0) - mean)
        means.append(mean)
    return np.array(means)


@functools.lru_cache(maxsize=4)
def _values_for(scenario: Scenario) -> np.ndarray:
    stored = json.loads(STORED.read_text("utf-8"))
    if scenario.name in stored and set(scenario.inputs.document.overrides) <= _SAME_TASK:
        return np.array(stored[scenario.name])
    affordable = _WORK / (step_work(scenario) * _CANDIDATES * max(_HOURS_PER_CANDIDATE, scenario.hours))
    return tune(scenario, int(np.clip(affordable, 3, _GENERATIONS)))[-1]


def _unpacked(scenario: Scenario, values: np.ndarray) -> tuple[Tuning, np.ndarray | None]:
    *of_pumps, doses = np.split(values, len(scenario.pumps) * np.arange(1, len(Tuning._fields) + 1), axis=-1)
    return Tuning(*of_pumps), doses.clip(0, 1) * scenario.settings.chlorine.max_dose if doses.size else None
