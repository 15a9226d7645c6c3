"""Make a schedule legal by the steepest way down, whatever that costs. Other stages then win the cost back."""

from collections.abc import Iterator

import numpy as np

from qahc_baselines.planning.plan_problem import PlanProblem
from qahc_baselines.planning.polish import best_combined
from qahc_baselines.planning.problem import FULL, OFF, Schedule

_MOST_AT_ONCE = 256
_FRUITLESS = 6  # rounds of random pairs of changes


def repairs(problem: PlanProblem, schedule: Schedule, end: float, generator: np.random.Generator) -> Iterator[Schedule]:
    """Try single changes, and where none helps, pairs. It stops at a legal schedule, or once `end` is spent."""
    fruitless = 0
    while problem.spent < end and fruitless < _FRUITLESS and problem.cost_and_breach(schedule.actions)[1]:
        at_once = int(np.clip((end - problem.spent) / problem.steps / 4, 8, _MOST_AT_ONCE))
        candidates = _allowed(problem, schedule.actions, at_once, generator, in_pairs=fruitless > 0)
        found = best_combined(problem, schedule, candidates) if len(candidates) else schedule
        fruitless = 0 if found.cost < schedule.cost else fruitless + 1
        yield (schedule := found)


def _allowed(
    problem: PlanProblem, actions: np.ndarray, most: int, generator: np.random.Generator, in_pairs: bool
) -> np.ndarray:
    """Variants that breach the limits on switching no more than `actions` does."""
    places = np.argwhere(np.broadcast_to(problem.commands.is_switched, actions.shape))
    if not len(places):
        return actions[None][:0]
    first = generator.choice(places, 16 * most) if in_pairs else generator.permutation(places)[: 16 * most]
    variants = actions[None].repeat(len(first), axis=0)
    _change(variants, first)
    if in_pairs:  # mostly of the same pump, which moves a step of it, or in the same step, as for pumps in series
        second, kind = generator.choice(places, len(first)), generator.integers(4, size=len(first))
        second[kind < 2, 1], second[kind == 2, 0] = first[kind < 2, 1], first[kind == 2, 0]
        _change(variants, second)
    return variants[problem.switching_cost(variants) <= problem.switching_cost(actions)][:most]


def _change(variants: np.ndarray, places: np.ndarray) -> None:
    """In each variant, one entry of one step goes to full, or from there to off."""
    at = np.arange(len(variants)), *places.T
    variants[at] = np.where(variants[at] < FULL, FULL, OFF)
