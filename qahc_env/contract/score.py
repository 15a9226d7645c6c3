"""The terms of the score. An hour's reward is minus their sum. docs/tasks.md has the formula and the reasons."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qahc_env.compiled.packed import record
from qahc_env.contract.figures import noncompliant_m3, unserved_m3
from qahc_env.contract.table import KernelTable
from qahc_env.hydraulics.tanks import tank_level, volume_at

if TYPE_CHECKING:
    from qahc_env.scenario.scenario import Scenario
    from qahc_env.task.params_and_state import TaskParams, TaskState

SCORE_PART = record(row=int, element=int, constant=float, per_unit=float, is_penalty=bool)

_LEAST_DIVISOR = 1e-9


class Part(NamedTuple):
    """A term is the sum over its parts of weight x amount / divisor. A part whose divisor is zero is left out."""

    divisor: float
    element: int = 0  # this and the constant are what the term's kernel is handed
    constant: float = 0.0


class Term(NamedTuple):
    """Its kernel is `(task, state, element, constant)`, and returns one part's amount in the hour just run."""

    parts: Callable[[Scenario], list[Part]]
    weight: float | None = None  # a penalty has one: the default of its key under [score]. Money counts once
    applies: Callable[[Scenario], bool] = lambda scenario: True  # where it does not, `info` and results lack it


TERMS = KernelTable[Term]()


@TERMS.add(Term(lambda scenario: [Part(scenario.reference_cost)]))
def energy(task: TaskParams, state: TaskState, _: int, __: float) -> float:
    return state.simulator.meters.energy_cost


@TERMS.add(Term(lambda scenario: [Part(scenario.reference_cost, constant=scenario.settings.chlorine.price)]))
def chlorine(task: TaskParams, state: TaskState, _: int, price_per_kg: float) -> float:
    return price_per_kg * state.simulator.meters.dosed / 1000


def _stored_water(scenario: Scenario) -> list[Part]:
    return [Part(scenario.reference_cost, tank, kwh_per_m3) for tank, kwh_per_m3 in enumerate(scenario.tank_energy)]


@TERMS.add(Term(_stored_water))
def settlement(task: TaskParams, state: TaskState, tank: int, kwh_per_m3: float) -> float:
    """What it costs to leave a tank as it is at the end. A credit at the mean price would let overfilling earn."""
    if state.hour < task.hours:
        return 0.0
    at_start = volume_at(task.simulator.hydraulics, tank, state.episode.levels[tank])
    lost = at_start - state.simulator.hydraulics.volume[tank]
    return lost * kwh_per_m3 * (state.buy_back_price if lost > 0 else state.credit_price)


@TERMS.add(Term(lambda scenario: [Part(scenario.nominal_volume)], weight=2.0))
def noncompliant(task: TaskParams, state: TaskState, _: int, __: float) -> float:
    return noncompliant_m3(state.simulator)


@TERMS.add(Term(lambda scenario: [Part(scenario.nominal_volume)], weight=10.0))
def unserved(task: TaskParams, state: TaskState, _: int, __: float) -> float:
    return unserved_m3(state.simulator)


def _reserves(scenario: Scenario) -> list[Part]:
    tanks = scenario.network.tanks
    depths = enumerate(scenario.safe_levels - tanks.min_level)
    return [Part(depth * len(tanks) * scenario.hours, tank, scenario.safe_levels[tank]) for tank, depth in depths]


@TERMS.add(Term(_reserves, weight=2.0))
def low_level(task: TaskParams, state: TaskState, tank: int, safe_level: float) -> float:
    return max(safe_level - tank_level(task.simulator.hydraulics, state.simulator.hydraulics, tank), 0.0)


@TERMS.add(Term(lambda scenario: [Part(scenario.nominal_volume)], 2.0, lambda scenario: scenario.has_byproducts))
def thm(task: TaskParams, state: TaskState, _: int, __: float) -> float:
    return state.simulator.meters.over_thm_limit


def score_parts(scenario: Scenario) -> Any:
    """The parts that count in this scenario, as rows of `SCORE_PART`."""
    rows = []
    for number, name, term in (row for row in TERMS if row.facts.applies(scenario)):
        is_penalty = term.weight is not None
        weight = getattr(scenario.settings.score, name) if is_penalty else 1.0
        parts = [part for part in term.parts(scenario) if weight and part.divisor > _LEAST_DIVISOR]
        rows += [(number, part.element, part.constant, weight / part.divisor, is_penalty) for part in parts]
    return np.array(rows, SCORE_PART).view(np.recarray)
