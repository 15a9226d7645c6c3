"""The energy in 1 m3 of water, which sets a task's reference cost and the value of its stored water.

It is the energy of topping the tanks up at full speed, which is the dearest water that a policy can be made to buy.
That can miss water, as when a rule opens a main later, or overstate it, as when a pump strains against a shut link.
So the network is also run for 72 h under its own controls. What that leaves dry or unpumped is judged by a day from low
tanks with the agent's pumps on, and then with every link open that might open.

- The *lift* of water is from its sources in that run to a tank's minimum level, or to a consumer's lowest usual head,
  by the most efficient pump. A tenth is taken off, as the sources' shares vary, but it is at least the lift from the
  highest source that could reach it.
- Water is valued at what that run spends on it where topping up misses it, falls short of its lift, or takes over twice
  as much.
- If the demand's water then stands for under a tenth of the pumps' energy, as when they fill a reservoir, the demand
  bears all of it.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.errors import InputError
from qahc_env.physics.hydraulics.energy import WATER_WEIGHT
from qahc_env.physics.hydraulics.idling import peak_efficiency
from qahc_env.scenario.survey import TRICKLE, Pumping, Survey, running_surveys

_MOST_SWEEPS = 5000
_LEAST_SHARE = 1e-6
_NO_ENERGY = 1e-6  # kWh/m3
_DOUBTFUL_ENERGY = 10.0  # kWh/m3, which would lift water by more than 2 km
_LIFT_ROUNDING = 0.999
_MIX_ROUNDING = 0.9  # two runs draw on the sources in different shares
_MOST_OVER_SPENT = 2.0  # topping up takes up to 1.8 times as much on the built-in networks
_LEAST_SHARE_OF_BILL = 0.1  # that the demand's own water may stand for


class Provenance(NamedTuple):
    """Where each node's water comes from, and what the pumps have put into it on the way."""

    energy: np.ndarray  # kWh/m3
    source_head: np.ndarray  # m: the mean over its sources
    is_known: np.ndarray  # whether any water of a source comes there


def provenance(
    network: nw.Network, pumping: Pumping, head: np.ndarray | None = None, is_unfed: np.ndarray | bool = False
) -> Provenance:
    """Trace a run's water from its sources, mixing it at the nodes as chlorine mixes.

    The sources are the reservoirs, and also the inflows if each node's `head` is given. A tank that `is_unfed` by any
    of those and gets no water, such as a clearwell, is a source too.
    """
    links, count = network.links, len(network.nodes)
    upstream, downstream = np.concatenate([links.start, links.end]), np.concatenate([links.end, links.start])
    volume = np.concatenate([pumping.forward, pumping.backward])
    arriving, is_source = np.bincount(downstream, volume, count), network.nodes.kind == nw.RESERVOIR
    fresh, own_head = (np.zeros(count), np.zeros(count)) if head is None else (pumping.inflow, head)
    is_source |= (network.nodes.kind == nw.TANK) & (arriving == 0) & is_unfed
    inflow = np.where(is_source, np.inf, np.maximum(arriving + fresh, TRICKLE * nw.HOUR))
    lifted = np.bincount(links.end[network.pumps.link], pumping.energy, count) / inflow
    born = is_source + fresh / inflow

    def carried(values: np.ndarray) -> np.ndarray:
        return np.bincount(downstream, volume * values[upstream], count) / inflow

    share, source_head = born, born * own_head
    energy = np.zeros(count)
    for _ in range(_MOST_SWEEPS):
        before = share + energy
        share, source_head = born + carried(share), born * own_head + carried(source_head)
        energy = lifted * share + carried(energy)
        if np.abs(share + energy - before).max() < 1e-10:
            break
    is_known, share = share > _LEAST_SHARE, np.maximum(share, _LEAST_SHARE)
    return Provenance(energy / share * is_known, source_head / share * is_known, is_known)


def highest_source(network: nw.Network) -> np.ndarray:
    """By node, the head of the highest source that could feed it: infinity for an inflow, and NaN without one."""
    links, onward = network.links, defaultdict(list)
    can_open = links.status != nw.CLOSED
    can_open[np.union1d(network.switched_links, network.pumps.link)] = True
    is_one_way = links.check_valve | np.isin(links.kind, (nw.PUMP, nw.PRV, nw.PSV))
    for starts, ends, passes in ((links.start, links.end, can_open), (links.end, links.start, can_open & ~is_one_way)):
        for start, end in zip(starts[passes].tolist(), ends[passes].tolist(), strict=True):
            onward[start].append(end)
    patterns = [*network.patterns, np.ones(1)]
    sources = dict.fromkeys(network.inflow_junctions.tolist(), np.inf)
    for node in np.flatnonzero(network.nodes.kind == nw.RESERVOIR).tolist():
        sources[node] = (network.nodes.elevation[node] * patterns[network.nodes.head_pattern[node]]).max()
    heads: dict[int, float] = {}
    for source in sorted(sources, key=sources.__getitem__, reverse=True):
        frontier = [source]
        while frontier:
            if (node := frontier.pop()) not in heads:
                heads[node] = sources[source]
                frontier += onward[node]
    return np.array([heads.get(node, np.nan) for node in range(len(network.nodes))])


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
    is_known: np.ndarray  # whether any water comes there
    bill: float  # all the pumps' energy, over the demand


def water_energy(survey: Survey, lowest_pressure: np.ndarray) -> WaterEnergy:
    """The energy of topping the tanks up at full speed or, where that misleads, of the network as it runs."""
    network, demand = survey.network, survey.topping_up.demand
    tanks = network.tanks.node
    topping_up = provenance(network, survey.topping_up)
    mean = _mean(topping_up.energy[topping_up.is_known], demand[topping_up.is_known])
    if not (len(network.pumps) and demand.any()):
        return WaterEnergy(np.where(topping_up.is_known, topping_up.energy, mean)[tanks], mean)
    running = _as_it_runs(survey, lowest_pressure)
    spent, least_of_demand = np.maximum(running.energy, running.lift), _LEAST_SHARE_OF_BILL * running.bill
    mean_spent = _mean(spent, demand)
    if mean_spent < least_of_demand:  # the water goes elsewhere, but must be paid for
        mean_spent = running.bill
    if not max(_mean(running.lift, demand), least_of_demand) <= mean <= _MOST_OVER_SPENT * mean_spent:
        mean = mean_spent
    spent = np.where(running.is_known, spent, np.maximum(running.lift, mean))
    is_sound = (running.lift <= topping_up.energy) & (topping_up.energy <= _MOST_OVER_SPENT * spent)
    by_tank = np.where(topping_up.is_known & is_sound, topping_up.energy, spent)[tanks]
    if (highest := max(mean, *by_tank, 0)) > _DOUBTFUL_ENERGY:
        advice = "Look for a pump whose speed or power is far too high, or that runs against a shut link."
        return WaterEnergy(by_tank, mean, (f"The file's own operation spends up to {highest:.0f} kWh/m3. {advice}",))
    return WaterEnergy(by_tank, mean)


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
    return _AsItRuns(found.energy, lift, found.is_known, bill)


def _bill(network: nw.Network, pumping: Pumping) -> float:
    if pumping.unconverged_share > 0.5:
        raise InputError(
            f"{network.name}: energy cannot be valued, because the hydraulics do not converge in most of a trial run. "
            "Look for a GPV or pump curve that turns back, or for valves that contradict each other"
        )
    return float(pumping.energy.sum() / pumping.demand.sum()) if pumping.demand.any() else 0.0


def _least_energy_per_metre(network: nw.Network) -> float:
    """The kWh that lifting 1 m3 by 1 m takes the most efficient pump at its best."""
    efficiency = max(peak_efficiency(network, pump) for pump in network.pumps)
    return float(WATER_WEIGHT * network.options.specific_gravity / np.clip(efficiency, 0.01, 1) / nw.HOUR)


def _mean(values: np.ndarray, weights: np.ndarray) -> float:
    return float(values @ weights / weights.sum()) if weights.any() else 0.0
