"""The `price-rule` policy, and its tuning on `train` by the cross-entropy method."""

import functools
from typing import Any

import gymnasium as gym
import numpy as np

from qahc_baselines.price_rule import Rule, Tuning
from qahc_baselines.work import step_work
from qahc_env.prediction import CUSTOM, QAHCEnv, Scenario

_SEED = 7_000_000
_GROUPS = ("level", "price", "speed", "starts")
_FIRST_MEANS = Tuning(0.0, 1.0, 1.0, 0.2, 0.15, 0.9, 0.5, 0.5)  # type: ignore[arg-type]
_FIRST_SPREADS = Tuning(0.4, 0.7, 0.7, 0.2, 0.12, 0.08, 0.4, 0.5)  # type: ignore[arg-type]
_FIRST_DOSE = 0.2  # of the highest: the mean, and the spread
_CANDIDATES, _ELITE, _SMOOTHING = 48, 10, 0.6
_GENERATIONS, _HOURS_A_CANDIDATE = 20, 672
_WORK = 3e7  # in solves for one link, about: a large network gets fewer generations


class PriceRule:
    """Where the agent also doses, it holds doses that were tuned with the rest."""

    def __init__(self, env: QAHCEnv) -> None:
        scenario, self._action_for = env.scenario, env.action_for
        self._rule = Rule(scenario)
        self.tuning, self._doses = _unpacked(scenario, _tuned(scenario))

    def reset(self) -> None:
        pass

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        return self._action_for(self._rule.speeds(self.tuning, observation), self._doses)


@functools.lru_cache(maxsize=4)
def _tuned(scenario: Scenario) -> np.ndarray:
    """The rule's values, and then any doses. Each generation plays new episodes, the same for all its candidates."""
    episodes, pumps = max(_HOURS_A_CANDIDATE // scenario.hours, 1), len(scenario.pumps)
    affordable = _WORK / (step_work(scenario) * _CANDIDATES * max(_HOURS_A_CANDIDATE, scenario.hours))
    generations = int(np.clip(affordable, 3, _GENERATIONS))
    envs: Any = gym.make_vec(CUSTOM, _CANDIDATES * episodes, scenario=scenario, observe=_GROUPS)
    rule, generator = Rule(envs.scenario), np.random.default_rng(0)
    first_doses = np.full(len(envs.action_names) - pumps, _FIRST_DOSE)
    mean, spread = (np.append(np.repeat(first, pumps), first_doses) for first in (_FIRST_MEANS, _FIRST_SPREADS))
    for generation in range(generations):
        candidates = generator.normal(mean, spread, (_CANDIDATES, len(mean)))
        tuning, doses = _unpacked(scenario, candidates.repeat(episodes, axis=0))
        observations, _ = envs.reset(seed=[_SEED + generation * episodes + at for at in range(episodes)] * _CANDIDATES)
        scores = np.zeros(envs.num_envs)
        for _ in range(scenario.hours):
            observations, rewards, *_ = envs.step(envs.action_for(rule.speeds(tuning, observations), doses))
            scores -= rewards
        elite = candidates[np.argsort(scores.reshape(_CANDIDATES, -1).mean(axis=1), kind="stable")[:_ELITE]]
        # The spread is taken about the old mean, so that it does not shrink while the mean still moves.
        spread += _SMOOTHING * (np.sqrt(np.mean((elite - mean) ** 2, axis=0)) - spread)
        mean += _SMOOTHING * (elite.mean(axis=0) - mean)
    return mean


def _unpacked(scenario: Scenario, values: np.ndarray) -> tuple[Tuning, np.ndarray | None]:
    *of_pumps, doses = np.split(values, len(scenario.pumps) * np.arange(1, len(Tuning._fields) + 1), axis=-1)
    return Tuning(*of_pumps), doses.clip(0, 1) * scenario.settings.chlorine.max_dose if doses.size else None
