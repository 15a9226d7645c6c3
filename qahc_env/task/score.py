"""The terms of the score. A step's reward is minus their sum. docs/tasks.md has the formula and the reasons."""

from collections.abc import Callable
from typing import Any, NamedTuple

from qahc_env.network import DAY, rows_table
from qahc_env.physics.hydraulics.tanks import tank_level, volume_at
from qahc_env.scenario.scenario import Scenario
from qahc_env.scenario.settings import Score
from qahc_env.task.figures import noncompliant_m3, noncompliant_share, starts_within, unserved_m3
from qahc_env.task.params_and_state import SCORE_PART, TaskParams, TaskState
from qahc_env.task.table import KernelTable

_LEAST_DIVISOR = 1e-9


class Part(NamedTuple):
    """A term is the sum over its parts of weight x amount / divisor. A part whose divisor is zero is left out."""

    divisor: float
    element: int = 0  # this and the constant are what the term's kernel is handed
    constant: float = 0.0


class Term(NamedTuple):
    """Its kernel is `(task, state, element, constant)`, and returns one part's amount in the step just run.

    A term that has a key under [score] is a penalty, with that weight. Any other is money, and counts once.
    """

    parts: Callable[[Scenario], list[Part]]
    applies: Callable[[Scenario], bool] = lambda scenario: True  # where it does not, `info` and results lack it


TERMS = KernelTable[Term]()


@TERMS.add(Term(lambda scenario: [Part(scenario.reference_cost)]))
def energy(task: TaskParams, state: TaskState, _: int, __: float) -> float:
    return state.simulator.meters.energy_cost + state.simulator.meters.idle_cost


@TERMS.add(Term(lambda scenario: [Part(scenario.reference_cost, constant=scenario.settings.chlorine.price)]))
def chlorine(task: TaskParams, state: TaskState, _: int, price_per_kg: float) -> float:
    return price_per_kg * state.simulator.meters.dosed / 1000


def _stored_water(scenario: Scenario) -> list[Part]:
    return [Part(scenario.reference_cost, tank, energy) for tank, energy in enumerate(scenario.tank_energy)]


@TERMS.add(Term(_stored_water))
def settlement(task: TaskParams, state: TaskState, tank: int, kwh_per_m3: float) -> float:
    """What the water that a tank has lost since the start is worth.

    A continuing task counts each step's change in that worth, so the sum is the same wherever the episode is cut.
    Otherwise the last step settles it, and credits a gain at the lowest price: at the mean, overfilling would earn.
    """
    if not task.is_continuing and state.step < task.steps:
        return 0.0
    at_start = volume_at(task.simulator.hydraulics, tank, state.episode.levels[tank])
    lost = at_start - state.simulator.hydraulics.volume[tank]
    if task.is_continuing:
        lost_before = at_start - state.volumes_before[tank]
        return kwh_per_m3 * (lost * state.water_price - lost_before * state.water_price_before)
    return lost * kwh_per_m3 * (state.buy_back_price if lost > 0 else state.credit_price)


@TERMS.add(Term(lambda scenario: [Part(scenario.nominal_volume)]))
def noncompliant(task: TaskParams, state: TaskState, _: int, __: float) -> float:
    return noncompliant_m3(state.simulator)


@TERMS.add(Term(lambda scenario: [Part(scenario.nominal_volume)]))
def unserved(task: TaskParams, state: TaskState, _: int, __: float) -> float:
    return unserved_m3(state.simulator)


def _reserves(scenario: Scenario) -> list[Part]:
    tanks = scenario.network.tanks
    depths = enumerate(scenario.safe_levels - tanks.min_level)
    return [Part(depth * len(tanks) * scenario.clock.steps, tank, scenario.safe_levels[tank]) for tank, depth in depths]


@TERMS.add(Term(_reserves))
def low_level(task: TaskParams, state: TaskState, tank: int, safe_level: float) -> float:
    return max(safe_level - tank_level(task.simulator.hydraulics, state.simulator.hydraulics, tank), 0.0)


@TERMS.add(Term(lambda scenario: [Part(scenario.nominal_volume)], lambda scenario: scenario.has_byproducts))
def thm(task: TaskParams, state: TaskState, _: int, __: float) -> float:
    return state.simulator.meters.over_thm_limit


def _if_weighted(name: str, parts: Callable[[Scenario], list[Part]]) -> Term:
    return Term(parts, lambda scenario: scenario.weight(name) > 0)


@TERMS.add(_if_weighted("consumers", lambda scenario: [Part(len(scenario.network.consumers) * scenario.clock.steps)]))
def consumers(task: TaskParams, state: TaskState, _: int, __: float) -> float:
    """The sum of the consumers' noncompliant shares, so that each counts alike, however little it draws."""
    shares = 0.0
    for consumer in range(len(state.simulator.meters.requested_by)):
        shares += noncompliant_share(state.simulator, consumer)
    return shares


def _start_limits(scenario: Scenario) -> list[Part]:
    pumps = zip(scenario.pumps, scenario.switching.max_starts, strict=True)
    return [Part(scenario.hours / 24, pump, limit) for pump, limit in pumps]


@TERMS.add(_if_weighted("excess_starts", _start_limits))
def excess_starts(task: TaskParams, state: TaskState, pump: int, limit: float) -> float:
    has_started = starts_within(state, pump, task.simulator.step) > 0
    return 1.0 if has_started and starts_within(state, pump, DAY) > limit else 0.0


@TERMS.add(_if_weighted("low_flow", lambda scenario: [Part(scenario.hours / 24)]))
def low_flow(task: TaskParams, state: TaskState, _: int, __: float) -> float:
    """A trickle near shut-off wears a pump, and would save every start."""
    return state.simulator.meters.low_flow_hours


def score_parts(scenario: Scenario) -> Any:
    """The parts that count in this scenario, as rows of `SCORE_PART`."""
    rows = []
    for number, name, term in (row for row in TERMS if row.facts.applies(scenario)):
        is_penalty = name in Score.model_fields
        weight = scenario.weight(name) if is_penalty else 1.0
        parts = [part for part in term.parts(scenario) if weight and part.divisor > _LEAST_DIVISOR]
        rows += [(number, part.element, part.constant, weight / part.divisor, is_penalty) for part in parts]
    return rows_table(rows, SCORE_PART)
