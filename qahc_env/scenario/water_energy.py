"""The energy in 1 m3 of water, which sets a task's reference cost and the value of its stored water."""

import dataclasses
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from qahc_env import network as nw
from qahc_env.errors import InputError
from qahc_env.hydraulics.energy import WATER_WEIGHT
from qahc_env.scenario.survey import Pumping, Survey, can_pump, running_survey

_TRICKLE = 1e-7 * nw.HOUR  # m3
_MOST_SWEEPS = 5000
_LEAST_SURVEY_HOURS = 72  # a large tank can carry a town for days before its pump starts
_NO_ENERGY = 1e-6  # kWh/m3
_DOUBTFUL_ENERGY = 10.0  # kWh/m3, which would lift water by more than 2 km
_LIFT_ROUNDING = 0.999


@dataclass(frozen=True)
class WaterEnergy:
    """In kWh/m3."""

    by_tank: np.ndarray
    of_demand: float
    notices: tuple[str, ...] = ()


def water_energy(survey: Survey, lowest_pressure: np.ndarray, hours: int) -> WaterEnergy:
    """That of topping the tanks up at full speed. Where that is less than the lift, that of the network as it runs."""
    network, demand = survey.network, survey.topping_up.demand
    energy, is_known = _embedded_energy(network, survey.topping_up, counts_inflows=False)
    mean = _mean(energy[is_known], demand[is_known])
    found = WaterEnergy(np.where(is_known, energy, mean)[network.tanks.node], mean)
    if not (len(network.pumps) and demand.any()):
        return found
    lift = _energy_of_lift(network, lowest_pressure)
    is_hollow = mean < _NO_ENERGY
    is_demand_short = is_hollow or mean < _LIFT_ROUNDING * _mean(lift, demand)
    is_tank_short = found.by_tank < _LIFT_ROUNDING * lift[network.tanks.node]
    is_tank_short |= is_hollow & ~is_known[network.tanks.node]
    if is_demand_short or is_tank_short.any():
        is_wanted = (demand > 0) & is_demand_short
        is_wanted[network.tanks.node] = is_tank_short
        running = _as_it_runs(survey, lift, is_wanted, max(hours, _LEAST_SURVEY_HOURS))
        by_tank = np.where(is_tank_short, running.by_tank, found.by_tank)
        found = _revised(network, found, by_tank, running.of_demand if is_demand_short else mean)
    if max([found.of_demand, *found.by_tank]) > _DOUBTFUL_ENERGY:
        notice = (
            f"Water is valued at up to {max([found.of_demand, *found.by_tank]):.0f} kWh/m3, because at full speed a "
            "pump runs against a shut link. That distorts the score: leave the pump out of pumps.controlled."
        )
        found = dataclasses.replace(found, notices=(*found.notices, notice))
    return found


def _revised(network: nw.Network, before: WaterEnergy, by_tank: np.ndarray, of_demand: float) -> WaterEnergy:
    names = ["the demand", *(f"tank {name}" for name in network.tank_ids)]
    values = zip(names, [before.of_demand, *before.by_tank], [of_demand, *by_tank], strict=True)
    raised = ", ".join(f"{name} at {new:.3f}" for name, old, new in values if new > old + _NO_ENERGY)
    notice = (
        "Topping the tanks up at full speed does not show what all water costs to pump. So these are valued as the "
        f"network runs, and never below their lift, in kWh/m3: {raised}."
    )
    return WaterEnergy(by_tank, of_demand, (notice,) if raised else ())


def _as_it_runs(survey: Survey, lift: np.ndarray, is_wanted: np.ndarray, hours: int) -> WaterEnergy:
    """Under the file's own controls. For the nodes that those pump nothing to, with the agent's pumps on instead."""
    network, demand = survey.network, survey.topping_up.demand
    energy, overall = np.zeros(len(network.nodes)), 0.0
    for keeps_pumps_on in (False, True):
        pumping = running_survey(survey, hours, keeps_pumps_on)
        embedded, _ = _embedded_energy(network, pumping, counts_inflows=True)
        energy = np.where(energy < _NO_ENERGY, embedded, energy)
        overall = overall if overall >= _NO_ENERGY else pumping.energy.sum() / max(pumping.demand.sum(), _TRICKLE)
        if (energy[is_wanted] >= _NO_ENERGY).all():
            break
    energy = np.maximum(energy, lift)
    of_demand = _mean(energy, demand)
    if of_demand < _NO_ENERGY:  # the pumps send their water elsewhere, but the demand must still bear their cost
        of_demand = overall
    if of_demand < _NO_ENERGY and can_pump(survey):
        raise InputError(
            f"{network.name}: energy cannot be valued, so the score would leave it out. A pump can lift water once a "
            f"control or rule opens a link, but none does within {hours} h. Open that link in [STATUS]"
        )
    return WaterEnergy(energy[network.tanks.node], of_demand)


def _mean(values: np.ndarray, weights: np.ndarray) -> float:
    return float(values @ weights / weights.sum()) if weights.any() else 0.0


def _embedded_energy(network: nw.Network, pumping: Pumping, counts_inflows: bool) -> tuple[np.ndarray, np.ndarray]:
    """The kWh in 1 m3 of source water at each node, and whether any comes there. It mixes as chlorine does."""
    links, count = network.links, len(network.nodes)
    upstream, downstream = np.concatenate([links.start, links.end]), np.concatenate([links.end, links.start])
    volume, fresh = np.concatenate([pumping.forward, pumping.backward]), pumping.inflow * counts_inflows
    is_reservoir = network.nodes.kind == nw.RESERVOIR
    inflow = np.where(is_reservoir, np.inf, np.maximum(np.bincount(downstream, volume, count) + fresh, _TRICKLE))
    lifted = np.bincount(links.end[network.pumps.link], pumping.energy, count) / inflow
    share, energy = is_reservoir * 1.0, np.zeros(count)
    for _ in range(_MOST_SWEEPS):
        before = share + energy
        share = is_reservoir + (np.bincount(downstream, volume * share[upstream], count) + fresh) / inflow
        energy = lifted * share + np.bincount(downstream, volume * energy[upstream], count) / inflow
        if np.abs(share + energy - before).max() < 1e-10:
            break
    is_known = share > 1e-6
    return np.where(is_known, energy / np.maximum(share, 1e-6), 0.0), is_known


def _energy_of_lift(network: nw.Network, lowest_pressure: np.ndarray) -> np.ndarray:
    """By node, the least that its water can have cost: from the highest source, by the most efficient pump."""
    head = network.nodes.elevation + np.where(np.isfinite(lowest_pressure), np.maximum(lowest_pressure, 0), 0)
    head[network.tanks.node] = network.nodes.elevation[network.tanks.node] + network.tanks.min_level
    efficiency = max(
        network.options.efficiency if curve == nw.NONE else network.curves[curve][:, 1].max()
        for curve in network.pumps.efficiency_curve
    )
    per_metre = WATER_WEIGHT * network.options.specific_gravity / np.clip(efficiency, 0.01, 1) / nw.HOUR
    return per_metre * np.maximum(head - _highest_source(network), 0)


def _highest_source(network: nw.Network) -> np.ndarray:
    """By node, the head of the highest source that could feed it. Without one, or from an inflow, infinity."""
    links, onward = network.links, defaultdict(list)
    can_open = links.status != nw.CLOSED
    can_open[np.concatenate([network.controls.link, network.actions.link, network.pumps.link])] = True
    for link in links[can_open]:
        onward[link.start].append(link.end)
        if not (link.check_valve or link.kind in (nw.PUMP, nw.PRV, nw.PSV)):
            onward[link.end].append(link.start)
    patterns = [*network.patterns, np.ones(1)]
    sources = {
        demand.node: np.inf for demand in network.demands if (demand["base"] * patterns[demand.pattern] < 0).any()
    }
    for node in np.flatnonzero(network.nodes.kind == nw.RESERVOIR):
        sources[node] = (network.nodes.elevation[node] * patterns[network.nodes.head_pattern[node]]).max()
    highest, reached = np.full(len(network.nodes), np.inf), set()
    for source in sorted(sources, key=sources.__getitem__, reverse=True):
        frontier = [source]
        while frontier:
            if (node := frontier.pop()) not in reached:
                reached.add(node)
                highest[node] = sources[source]
                frontier += onward[node]
    return highest
