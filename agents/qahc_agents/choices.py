"""A network that chooses among a few values for each entry of the action. Stored weights rely on this code.

A pump's action is off below a threshold and slowest just above it. A normal distribution cannot try off without also
trying slow, nor stay slow without ever stopping. A choice between them can.
"""

import numpy as np

from qahc_env.scenario.scenario import Scenario
from qahc_env.task.commands import CommandTable

Choices = list[list[float]]  # by entry of the action: off, and then the values at which it is on


def choices_for(scenario: Scenario, count: int) -> Choices:
    """`count` values spread over each range. With 0 there are no choices, and the network gives the action itself."""
    choices = []
    for entry in CommandTable(scenario).entries if count else ():
        skipped = int(entry.on_from == -1)  # one that is never off would have its lowest value twice
        values = np.linspace(entry.on_from, 1, count + skipped)[skipped:]
        choices.append([-1.0, *(values.tolist() if entry.highest > entry.lowest else [1.0])])
    return choices


def chosen(choices: Choices, indices: np.ndarray) -> np.ndarray:
    """The actions that these indices of choices stand for. Both are copies x entries."""
    return np.column_stack([np.take(values, own) for values, own in zip(choices, indices.T, strict=True)])


def expected(choices: Choices, logits: np.ndarray) -> np.ndarray:
    """The action for these logits: off where that is more likely than not, or else the mean of the other values."""
    actions = []
    for values, own in zip(choices, np.split(logits, np.cumsum([*map(len, choices)])[:-1], axis=1), strict=True):
        top = own[:, 1:].max(axis=1, keepdims=True)
        odds = np.exp(own[:, 1:] - top)
        is_off = own[:, 0] > top[:, 0] + np.log(odds.sum(axis=1))
        mean = np.maximum(odds @ values[1:] / odds.sum(axis=1), values[1])  # rounding must not switch it off
        actions.append(np.where(is_off, values[0], mean))
    return np.column_stack(actions)
