"""The districts by which demand varies: those named, or a number of them cut along the pipes."""

import numpy as np

from qahc_env import network as nw
from qahc_env.scenario.document import Document
from qahc_env.scenario.settings import ScenarioKeys

_LEAST_LENGTH = 1.0  # m, for pumps and valves


def districts_of(network: nw.Network, document: Document, settings: ScenarioKeys) -> np.ndarray:
    """Each node's district, numbered from 0. It is empty if the scenario has no districts."""
    given = settings.demand.districts
    if given is None:
        varies = {
            "demand.district_sd": settings.demand.district_sd,
            "physics.district_demand": settings.physics.district_demand != [1, 1],
        }
        for key in filter(varies.get, varies):
            raise document.error(key, "there are no districts: give their number or their nodes in demand.districts")
        return np.zeros(0, int)
    districts = _cut(network, given) if isinstance(given, int) else _named(network, document, given)
    numbers = np.zeros(len(network.nodes), int)  # without gaps, where a district has no consumer
    numbers[network.consumers] = np.unique(districts[network.consumers], return_inverse=True)[1]
    return numbers


def _named(network: nw.Network, document: Document, lists: dict[str, list[str]]) -> np.ndarray:
    """The consumers that no list has are one more district."""
    districts, consumers = np.full(len(network.nodes), len(lists)), network.consumers
    ids = [network.node_ids[node] for node in consumers]
    for district, names in enumerate(lists.values()):
        nodes = consumers[document.indices("demand.districts", names, ids, "consumer")]
        for node in nodes[districts[nodes] < len(lists)]:
            raise document.error("demand.districts", f"{network.node_ids[node]} is in two districts")
        districts[nodes] = district
    return districts


def _cut(network: nw.Network, count: int) -> np.ndarray:
    """The first centre is the largest consumer, and each next is the farthest from those. A node joins the nearest."""
    from scipy.sparse import coo_array, csgraph  # SciPy would slow every start

    links, consumers, nodes = network.links, network.consumers, len(network.nodes)
    if not len(consumers):
        return np.zeros(nodes, int)
    graph = coo_array((np.maximum(links.length, _LEAST_LENGTH), (links.start, links.end)), (nodes, nodes)).tocsr()
    centre, distances = np.bincount(network.demands.node, network.demands["base"]).argmax(), []
    for _ in range(min(count, len(consumers))):
        distances.append(csgraph.dijkstra(graph, directed=False, indices=centre).round(3))
        centre = consumers[np.min(distances, axis=0)[consumers].argmax()]
    return np.argmin(distances, axis=0)
