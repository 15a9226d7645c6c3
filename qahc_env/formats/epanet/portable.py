"""Restate what EPANET or wntr lacks, or gets wrong, in elements that both of them get right.

The results are for writing only: their added junctions come last, not among the other junctions.
"""

import dataclasses
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.packed import table
from qahc_env.formats.epanet.text import LONGEST_ID
from qahc_env.physics.hydraulics.build import opening_curve
from qahc_env.physics.hydraulics.conditions import MINOR_LOSS

_VALVE_LENGTH = 0.1  # m
_STUB = {"kind": nw.PIPE, "length": _VALVE_LENGTH, "diameter": 0.3, "status": nw.OPEN, "curve": nw.NONE}
_SMOOTH = {nw.HAZEN_WILLIAMS: 150.0, nw.DARCY_WEISBACH: 1e-5, nw.CHEZY_MANNING: 0.01}
_SILL_LOSS = 2e-4  # m at the peak demand. Beside valves without any loss, EPANET often fails to converge
_LEAST_DEMAND = 1e-6  # m3/s
_TRACE = 1e-9  # mg/L; at a reservoir EPANET reads a strength of 0 as "no change"


def portable(network: nw.Network) -> nw.Network:
    network = _split_check_valves(network)
    network = _guard_emitters(network)
    network = _lower_relieved_demands(network)
    network = _mix_reservoir_sources(network)
    return _throttle_positional_valves(network)


def fitting_id(name: str) -> str:
    """The id itself, unless it is too long for EPANET in UTF-8."""
    data = name.encode()
    if len(data) <= LONGEST_ID:
        return name
    return f"{data[: LONGEST_ID - 9].decode(errors='ignore')}~{zlib.crc32(data):08x}"


def splittable_check_valves(network: nw.Network) -> np.ndarray:
    """A pipe that leaks stays whole, because its leak is shared between its two ends."""
    links = network.links
    return np.flatnonzero(links.check_valve & (links.leak_area == 0) & (links.leak_expansion == 0))


def mixable_sources(network: nw.Network) -> np.ndarray:
    """The sources at reservoirs whose effect does not depend on the flow."""
    sources = network.sources
    return np.flatnonzero((network.nodes.kind[sources.node] == nw.RESERVOIR) & (sources.kind != nw.MASS))


def _split_check_valves(network: nw.Network) -> nw.Network:
    """EPANET gives a check-valve pipe no volume. So the valve gets a stub of its own, ahead of an ordinary pipe."""
    at, links = splittable_check_valves(network), network.links.copy()
    stubs = links[at]
    junctions = _junctions(network.nodes.elevation[stubs.start])
    stubs.end = len(network.nodes) + np.arange(len(at))
    stubs.length, stubs.minor_loss = np.minimum(_VALVE_LENGTH, stubs.length / 100), 0.0
    links.start[at], links.check_valve[at] = stubs.end, False
    links.length[at] -= stubs.length
    premises = _redirected(network.premises, "index", network.premises.variable == nw.STATUS, at, len(links))
    network = dataclasses.replace(network, links=links, premises=premises)
    return _extended(network, [f"{network.link_ids[link]}~cv" for link in at], junctions, stubs, links.end[at])


def _guard_emitters(network: nw.Network) -> nw.Network:
    """wntr refuses the option that forbids backflow. So each emitter moves behind a check valve."""
    if network.options.emitter_backflow:
        return network
    nodes, at = network.nodes, np.flatnonzero(network.nodes.emitter)
    junctions = _junctions(nodes.elevation[at])
    junctions.emitter = nodes.emitter[at]
    ends, roughness = len(nodes) + np.arange(len(at)), _SMOOTH[network.options.head_loss]
    stubs = table(nw.LINK, len(at), start=at, end=ends, check_valve=True, roughness=roughness, **_STUB)
    names = [f"{network.node_ids[node]}~jet" for node in at]
    return _extended(network.changed("nodes", emitter=0.0), names, junctions, stubs, at)


def _lower_relieved_demands(network: nw.Network) -> nw.Network:
    """EPANET has one required pressure. A demand that needs less moves to a lower junction.

    A sustaining valve on the way passes nothing below 0 m, unless an inflow must come back through it. An open valve
    comes first, because EPANET lets few regulators share a node.
    """
    if not network.options.pressure_driven:
        return network
    at = np.intersect1d(np.flatnonzero(network.nodes.pressure_relief), network.demands.node)
    nodes, names = network.nodes[at], [network.node_ids[node] for node in at]
    sills, first = len(network.nodes) + np.arange(len(at)), len(network.nodes) + len(at)
    valves = table(nw.LINK, len(at), kind=nw.TCV, start=at, end=sills, diameter=1.0, status=nw.OPEN, curve=nw.NONE)
    valves.minor_loss = _SILL_LOSS / (MINOR_LOSS * np.maximum(_peak_demands(network)[at], _LEAST_DEMAND) ** 2)
    network = _extended(network, [f"{name}~sill" for name in names], _junctions(nodes.elevation), valves, at)
    junctions, only_draws = _junctions(nodes.elevation - nodes.pressure_relief), ~np.isin(at, network.inflow_junctions)
    valves.start, valves.end = sills, first + np.arange(len(at))
    valves.kind[only_draws], valves.status[only_draws] = nw.PSV, nw.ACTIVE
    network = dataclasses.replace(
        network,
        demands=_redirected(network.demands, "node", True, at, first),
        sources=_redirected(network.sources, "node", network.sources.kind == nw.CONCEN, at, first),
        premises=_redirected(network.premises, "index", network.premises.variable == nw.DEMAND, at, first),
    )
    return _extended(network, [f"{name}~tap" for name in names], junctions, valves, at)


def _peak_demands(network: nw.Network) -> np.ndarray:
    peaks = np.array([*(np.abs(factors).max() for factors in network.patterns), 1.0])
    demands = network.demands
    return np.bincount(demands.node, np.abs(demands["base"]) * peaks[demands.pattern], len(network.nodes))


def _mix_reservoir_sources(network: nw.Network) -> nw.Network:
    """EPANET replaces a reservoir's quality with what its source adds. So the source states the mixture."""
    sources, patterns = network.sources.copy(), list(network.patterns)
    for row in mixable_sources(network):
        node, kind, strength, pattern = sources[row].item()
        dose = strength * (np.ones(1) if pattern == nw.NONE else patterns[pattern])
        own = network.nodes.chlorine[node]
        mixture = {nw.CONCEN: dose, nw.SETPOINT: np.maximum(dose, own), nw.FLOWPACED: dose + own}[kind]
        sources[row] = (node, nw.CONCEN, 1.0, len(patterns))
        patterns.append(np.maximum(mixture, _TRACE))
    return dataclasses.replace(network, sources=sources, patterns=tuple(patterns))


def _throttle_positional_valves(network: nw.Network) -> nw.Network:
    """wntr has no PCV, so each becomes the TCV of the same loss, unless a rule reads its setting."""
    links = network.links.copy()
    controls, actions = network.controls.copy(), network.actions.copy()
    read_by_rules = network.premises.index[network.premises.variable == nw.SETTING]
    for link in np.setdiff1d(np.flatnonzero(links.kind == nw.PCV), read_by_rules):
        curve = opening_curve(network, link)
        for rows, at in ((links, link), (controls, controls.link == link), (actions, actions.link == link)):
            opening = np.minimum(np.interp(rows.setting[at], *curve.T) / 100, 1.0)
            rows.status[at] = np.where((rows.status[at] == nw.ACTIVE) & (opening <= 0), nw.CLOSED, rows.status[at])
            rows.setting[at] = links.minor_loss[link] / np.where(opening > 0, opening, 1.0) ** 2
        links.kind[link], links.curve[link] = nw.TCV, nw.NONE
    return dataclasses.replace(network, links=links, controls=controls, actions=actions)


def _junctions(elevation: np.ndarray) -> Any:
    return table(nw.NODE, len(elevation), kind=nw.JUNCTION, elevation=elevation, head_pattern=nw.NONE)


def _redirected(rows: Any, column: str, chosen: np.ndarray | bool, old: np.ndarray, first_new: int) -> Any:
    """In the chosen rows, turn each of the sorted indices `old` into the next one from `first_new` on."""
    rows, moved = rows.copy(), chosen & np.isin(rows[column], old)
    rows[column][moved] = first_new + np.searchsorted(old, rows[column][moved])
    return rows


def _extended(network: nw.Network, names: list[str], junctions: Any, links: Any, water_of: np.ndarray) -> nw.Network:
    """With more junctions, each at the end of a new link of the same name and drawn where that link starts.

    They start with the chlorine and the age of the nodes `water_of`.
    """
    junctions.chlorine = network.nodes.chlorine[water_of]
    if (age := network.chemistry.age) is not None:
        network = network.with_chemistry(age=np.append(age, age[water_of]))
    ids = _unused(names, {*network.node_ids, *network.link_ids})
    return dataclasses.replace(
        network,
        node_ids=network.node_ids + ids,
        link_ids=network.link_ids + ids,
        nodes=np.concatenate([network.nodes, junctions]).view(np.recarray),
        links=np.concatenate([network.links, links]).view(np.recarray),
        coordinates=np.concatenate([network.coordinates, network.coordinates[links.start]]),
    )


def _unused(names: Iterable[str], taken: set[str]) -> tuple[str, ...]:
    ids = []
    for name in names:
        while fitting_id(name) in taken:
            name += "~"
        ids.append(fitting_id(name))
        taken.add(ids[-1])
    return tuple(ids)
