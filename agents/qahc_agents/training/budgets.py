"""Constrained RL: spend as little as possible, while a Lagrange multiplier holds each penalty to its budget."""

from collections.abc import Mapping

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvObs, VecEnvStepReturn, VecEnvWrapper

from qahc_agents.training.settings import Lagrangian
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.outcomes import info_keys

_MOST_MULTIPLIER = 30.0  # either way: a budget that cannot be kept must not drown the rest
_OVERSPENDING_WEIGHT = 10.0


def budgets_for(scenario: Scenario, settings: Lagrangian) -> dict[str, float]:
    """The budgets of the penalties that this scenario has, by their keys in `info`."""
    keys = {f"score_{term}": budget for term, budget in settings.budgets.items()}
    return {key: budget for key, budget in keys.items() if key in info_keys(scenario)}


def budgeted_score(score: float, spent: Mapping[str, float], budgets: Mapping[str, float]) -> float:
    """What a run chooses its best policy by: penalties are free within their budgets, and heavy past them."""
    excess = sum(max(spent[key] - budget, 0.0) for key, budget in budgets.items())
    return score - sum(spent[key] for key in budgets) + _OVERSPENDING_WEIGHT * excess


class Multiplied(VecEnvWrapper):
    """Weighs each penalty by its multiplier, where 1 gives the task's own reward. All copies must end together."""

    def __init__(self, envs: VecEnv, budgets: Mapping[str, float], rate: float, multipliers: np.ndarray | None) -> None:
        super().__init__(envs)
        self._budgets, self._rate = budgets, rate
        self.multipliers = np.ones(len(budgets)) if multipliers is None else multipliers
        self._spent = np.zeros(len(budgets))

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        penalties = np.array([[info[key] for key in self._budgets] for info in infos])
        rewards = rewards - penalties @ (self.multipliers - 1)
        self._spent += penalties.mean(axis=0)
        if ended.all():
            excess = np.clip(self._spent / list(self._budgets.values()) - 1, -1, 1)
            moved = self.multipliers * np.exp(self._rate * excess)
            self.multipliers = np.clip(moved, 1 / _MOST_MULTIPLIER, _MOST_MULTIPLIER)
            self._spent[:] = 0.0
        return observations, rewards, ended, infos
