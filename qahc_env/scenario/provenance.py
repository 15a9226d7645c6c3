"""Where each node's water comes from, and what the pumps have put into it on the way."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.scenario.survey import TRICKLE, Pumping

_MOST_SWEEPS = 5000
_LEAST_SHARE = 1e-6


class Provenance(NamedTuple):
    """By node."""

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

    share, energy, source_head = born, np.zeros(count), born * own_head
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
