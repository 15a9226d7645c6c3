"""Constrained RL: spend as little as possible, while a Lagrange multiplier holds each penalty to its budget."""

from collections.abc import Mapping

import numpy as np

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


class Multipliers:
    """Each penalty's weight in the reward, where 1 gives the task's own."""

    def __init__(self, budgets: Mapping[str, float], rate: float, values: np.ndarray | None) -> None:
        self._budgets, self._rate = budgets, rate
        self.values = np.ones(len(budgets)) if values is None else values
        self._spent = np.zeros(len(budgets))

    def weighed(self, rewards: np.ndarray, info: Mapping[str, np.ndarray], has_ended: bool) -> np.ndarray:
        """The rewards of a step of all copies. Once their episodes have ended, the multipliers move."""
        penalties = np.array([info[key] for key in self._budgets])
        rewards = rewards - (self.values - 1) @ penalties
        self._spent += penalties.mean(axis=1)
        if has_ended:
            excess = np.clip(self._spent / list(self._budgets.values()) - 1, -1, 1)
            self.values = np.clip(self.values * np.exp(self._rate * excess), 1 / _MOST_MULTIPLIER, _MOST_MULTIPLIER)
            self._spent[:] = 0.0
        return rewards
