"""The energy in 1 m3 of water, which sets a task's reference cost and the value of its stored water.

It is the energy of topping the tanks up at full speed. That can miss water: a rule may open a main later, or a pump may
not reach the top of its tank. So the network is also run for 72 h under its own controls. What that leaves dry or
unpumped is judged by a day from low tanks with the agent's pumps on, and then with every link open that might open.

- The *lift* of water is from its sources in that run to a tank's minimum level, or to a consumer's lowest usual head,
  by the most efficient pump. A tenth is taken off, as the sources' shares vary, but it is at least the lift from the
  highest source that could reach it.
- A value that falls short of its lift is replaced by the energy that its water carries in that run, with a notice.
- If the demand's water then stands for under a tenth of the pumps' energy, as when they fill a reservoir, the demand
  bears all of it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.errors import InputError
from qahc_env.hydraulics.energy import WATER_WEIGHT
from qahc_env.scenario.provenance import Provenance, highest_source, provenance
from qahc_env.scenario.survey import Pumping, Survey, running_surveys

_NO_ENERGY = 1e-6  # kWh/m3
_DOUBTFUL_ENERGY = 10.0  # kWh/m3, which would lift water by more than 2 km
_LIFT_ROUNDING = 0.999
_MIX_ROUNDING = 0.9  # two runs draw on the sources in different shares
_LEAST_SHARE_OF_BILL = 0.1  # that the demand's own water may stand for


@dataclass(frozen=True)
class WaterEnergy:
    """In kWh/m3."""

    by_tank: np.ndarray
    of_demand: float
    notices: tuple[str, ...] = ()


class _AsItRuns(NamedTuple):
    """By node and in kWh/m3."""

    energy: np.ndarray
    lift: np.ndarray
    bill: float  # all the pumps' energy, over the demand


def water_energy(survey: Survey, lowest_pressure: np.ndarray) -> WaterEnergy:
    """The energy of topping the tanks up at full speed or, where that is below the lift, of the network as it runs."""
    network, demand, tanks = survey.network, survey.topping_up.demand, survey.network.tanks.node
    topping_up = provenance(network, survey.topping_up)
    mean = _mean(topping_up.energy[topping_up.is_known], demand[topping_up.is_known])
    found = WaterEnergy(np.where(topping_up.is_known, topping_up.energy, mean)[tanks], mean)
    if not (len(network.pumps) and demand.any()):
        return found
    running = _as_it_runs(survey, lowest_pressure)
    energy, least_of_demand = np.maximum(running.energy, running.lift), _LEAST_SHARE_OF_BILL * running.bill
    if mean < max(_mean(running.lift, demand), least_of_demand):
        mean = _mean(energy, demand)
        mean = mean if mean >= least_of_demand else running.bill  # the water goes elsewhere, but must be paid for
    is_short = (found.by_tank < running.lift[tanks]) | (~topping_up.is_known[tanks] & (mean > found.of_demand))
    by_tank = np.where(is_short, np.maximum(energy[tanks], found.by_tank), found.by_tank)
    return WaterEnergy(by_tank, mean, tuple(_notices(network, found, WaterEnergy(by_tank, mean))))


def _notices(network: nw.Network, topping_up: WaterEnergy, chosen: WaterEnergy) -> Iterator[str]:
    names = ["the demand", *(f"tank {name}" for name in network.tank_ids)]
    before, after = ([values.of_demand, *values.by_tank] for values in (topping_up, chosen))
    raised = [f"{name} at {new:.3f}" for name, old, new in zip(names, before, after, strict=True) if new > old]
    if raised:
        yield (
            "Topping the tanks up at full speed does not show what all water costs to pump. So these are valued as the "
            f"network runs, and never below their lift, in kWh/m3: {', '.join(raised)}."
        )
    if max(before) > _DOUBTFUL_ENERGY:
        yield (
            f"Water is valued at up to {max(before):.0f} kWh/m3, because at full speed a pump runs against a shut "
            "link. That distorts the score: leave the pump out of pumps.controlled."
        )


def _as_it_runs(survey: Survey, lowest_pressure: np.ndarray) -> _AsItRuns:
    """Each node is judged by the first run that brings water to it, and the bill by the first in which pumps run."""
    network, count = survey.network, len(survey.network.nodes)
    head = network.nodes.elevation + np.where(np.isfinite(lowest_pressure), np.maximum(lowest_pressure, 0), 0)
    head[network.tanks.node] = network.nodes.elevation[network.tanks.node] + network.tanks.min_level
    is_wanted = (survey.topping_up.demand > 0) | (network.nodes.kind == nw.TANK)
    highest = highest_source(network)
    is_unfed = np.isnan(highest)
    found, bill = Provenance(np.zeros(count), head, np.zeros(count, bool)), 0.0
    for pumping in running_surveys(survey):
        if bill < _NO_ENERGY:
            found, bill = found._replace(is_known=np.zeros(count, bool)), _bill(network, pumping)
        this_run = provenance(network, pumping, head, is_unfed)
        found = Provenance(*(np.where(found.is_known, *pair) for pair in zip(found, this_run, strict=True)))
        if bill >= _NO_ENERGY and found.is_known[is_wanted].all():
            break
    from_highest = np.where(is_unfed, 0.0, _LIFT_ROUNDING * (head - highest))
    from_own_sources = _MIX_ROUNDING * (head - found.source_head) * found.is_known
    lift = _least_energy_per_metre(network) * np.maximum(np.maximum(from_highest, from_own_sources), 0)
    return _AsItRuns(found.energy, lift, bill)


def _bill(network: nw.Network, pumping: Pumping) -> float:
    if pumping.unconverged_share > 0.5:
        raise InputError(
            f"{network.name}: energy cannot be valued, because the hydraulics do not converge in most of a trial run. "
            "Look for a GPV or pump curve that turns back, or for valves that contradict each other"
        )
    return float(pumping.energy.sum() / pumping.demand.sum()) if pumping.demand.any() else 0.0


def peak_efficiencies(network: nw.Network) -> list[float]:
    """Each pump's efficiency at its best flow, as a fraction."""
    return [
        network.options.efficiency if curve == nw.NONE else network.curves[curve][:, 1].max()
        for curve in network.pumps.efficiency_curve
    ]


def _least_energy_per_metre(network: nw.Network) -> float:
    """The kWh that lifting 1 m3 by 1 m takes the most efficient pump at its best."""
    efficiency = max(peak_efficiencies(network))
    return float(WATER_WEIGHT * network.options.specific_gravity / np.clip(efficiency, 0.01, 1) / nw.HOUR)


def _mean(values: np.ndarray, weights: np.ndarray) -> float:
    return float(values @ weights / weights.sum()) if weights.any() else 0.0
