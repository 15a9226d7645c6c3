"""The score, of which an episode's rewards are minus the parts. docs/tasks.md has its formula and the reasons."""

import numpy as np

from qahc_env.compiled.jit import kernel
from qahc_env.hydraulics.tanks import tank_level, volume_at
from qahc_env.scenario.scenario import Scenario
from qahc_env.task import params_and_state as packs
from qahc_env.task.params_and_state import Scoring, TaskParams, TaskState


def build_scoring(scenario: Scenario) -> Scoring:
    weights, tanks = scenario.settings.score, scenario.network.tanks
    reserve = scenario.safe_levels - tanks.min_level
    return Scoring(
        per_cost=_over(1.0, scenario.reference_cost),
        per_noncompliant=_over(weights.noncompliant, scenario.nominal_volume),
        per_unserved=_over(weights.unserved, scenario.nominal_volume),
        per_shortfall=[_over(weights.low_level, depth * len(tanks) * scenario.hours) for depth in reserve],
        safe_levels=scenario.safe_levels,
        tank_energy=scenario.tank_energy,
        chlorine_price=scenario.settings.chlorine.price,
    )


def _over(weight: float, divisor: float) -> float:
    return weight / divisor if divisor > 1e-9 else 0.0


@kernel
def set_settlement_prices(task: TaskParams, state: TaskState) -> None:
    total, lowest = 0.0, np.inf
    for hour in range(task.hours):
        price = task.tariff[hour] * state.episode.price_factors[hour]
        total, lowest = total + price, min(lowest, price)
    state.buy_back_price, state.credit_price = max(total / task.hours, 0.0), max(lowest, 0.0)


@kernel
def settlement(task: TaskParams, state: TaskState) -> float:
    """What it costs to leave the tanks as they are. A credit at the mean price would let overfilling earn."""
    cost = 0.0
    for tank, energy in enumerate(task.scoring.tank_energy):
        lost = (
            volume_at(task.simulator.hydraulics, tank, state.episode.levels[tank])
            - state.simulator.hydraulics.volume[tank]
        )
        cost += lost * energy * (state.buy_back_price if lost > 0 else state.credit_price)
    return cost


@kernel
def score_hour(task: TaskParams, state: TaskState) -> None:
    scoring, meters, outcome = task.scoring, state.simulator.meters, state.outcome
    unserved = max(meters.requested - meters.delivered, 0.0)
    # A model that leaves chlorine out is not charged for it.
    noncompliant = max(meters.requested - meters.compliant, 0.0) if state.simulator.tracks_chlorine else unserved
    penalty = scoring.per_noncompliant * noncompliant + scoring.per_unserved * unserved
    for tank, safe_level in enumerate(scoring.safe_levels):
        level = tank_level(task.simulator.hydraulics, state.simulator.hydraulics, tank)
        penalty += scoring.per_shortfall[tank] * max(safe_level - level, 0.0)
    chlorine_kg = meters.dosed / 1000
    cost = meters.energy_cost + scoring.chlorine_price * chlorine_kg
    if state.hour == task.hours:
        cost += settlement(task, state)
    outcome[packs.ENERGY] = meters.energy
    outcome[packs.ENERGY_COST] = meters.energy_cost
    outcome[packs.CHLORINE] = chlorine_kg
    outcome[packs.SERVED] = 1 - unserved / meters.requested if meters.requested > 0 else 1.0
    outcome[packs.COMPLIANCE] = 1 - noncompliant / meters.requested if meters.requested > 0 else 1.0
    outcome[packs.PENALTY] = penalty
    outcome[packs.REWARD] = -(scoring.per_cost * cost + penalty)
    outcome[packs.REQUESTED] = meters.requested
