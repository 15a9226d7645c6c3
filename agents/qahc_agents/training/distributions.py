"""How PPO draws an action from its network's outputs, and how the chance of a draw changes with them.

Outputs and draws have a row for each sample. `back_propagate` takes the loss's derivatives by each sample's log chance
and by its entropy, both of the last `judge`, and gives those by the outputs.
"""

import itertools
import math

import numpy as np

from qahc_agents.choices import Choices, chosen

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Categorical:
    """A draw is the index of a choice for each entry of the action."""

    def __init__(self, choices: Choices) -> None:
        self._choices = choices
        ends = itertools.accumulate(map(len, choices), initial=0)
        self._entries = [slice(first, end) for first, end in itertools.pairwise(ends)]

    def draw(self, logits: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """With Gumbel noise, each logit is the largest as often as the softmax says."""
        noisy = logits + generator.gumbel(size=logits.shape)
        return np.column_stack([noisy[:, entry].argmax(axis=1) for entry in self._entries])

    def actions(self, draws: np.ndarray) -> np.ndarray:
        return chosen(self._choices, draws)

    def judge(self, logits: np.ndarray, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log chance of each draw, and the entropy that it was drawn with."""
        logs = logits.T.copy()  # NumPy is slow over short rows
        for entry in self._entries:
            logs[entry] -= logs[entry].max(axis=0)
            logs[entry] -= np.log(np.exp(logs[entry]).sum(axis=0))
        self._chances, self._surprises = np.exp(logs), -logs
        self._drawn = (draws + [entry.start for entry in self._entries]).T, np.arange(len(draws))
        entropy = np.zeros(len(draws), np.float32)
        for entry in self._entries:
            of_entry = (self._chances[entry] * self._surprises[entry]).sum(axis=0)
            self._surprises[entry] -= of_entry  # leaves what is more than expected
            entropy += of_entry
        return logs[self._drawn].sum(axis=0), entropy

    def back_propagate(self, by_log_chance: np.ndarray, by_entropy: float) -> np.ndarray:
        slopes = self._chances * (by_entropy * self._surprises - by_log_chance)
        slopes[self._drawn] += by_log_chance
        return slopes.T


class Gaussian:
    """A draw is an action, which the task clips. `log_std` is a parameter, whose `gradient` is written in place."""

    def __init__(self, log_std: np.ndarray, gradient: np.ndarray) -> None:
        self._log_std, self._gradient = log_std, gradient

    def draw(self, means: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        return means + np.exp(self._log_std) * generator.standard_normal(means.shape, np.float32)

    def actions(self, draws: np.ndarray) -> np.ndarray:
        return draws

    def judge(self, means: np.ndarray, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density at each draw, and the entropy that it was drawn with."""
        self._deviations = (draws - means) / np.exp(self._log_std)
        log_width = (self._log_std + _LOG_ROOT_TWO_PI).sum()
        entropy = np.full(len(draws), log_width + len(self._log_std) / 2)
        return -(self._deviations**2).sum(axis=1) / 2 - log_width, entropy

    def back_propagate(self, by_log_chance: np.ndarray, by_entropy: float) -> np.ndarray:
        self._gradient[:] = by_log_chance @ (self._deviations**2 - 1) + by_entropy * len(by_log_chance)
        return by_log_chance[:, None] * self._deviations / np.exp(self._log_std)
