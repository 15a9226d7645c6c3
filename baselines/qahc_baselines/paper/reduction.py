"""Eliminate the branches that have straight lines for laws, and all the nodes, by one sparse factorisation."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from qahc_env.prediction import Envelope


class Response(NamedTuple):
    """How the network answers each unknown. There is a column for each, and then one for each floating zone's head.

    A zone floats if no line joins it to a fixed head, as behind a pump or a PRV with no tank beyond it.
    """

    flows: np.ndarray  # by branch
    heads: np.ndarray  # by node
    inflows: np.ndarray  # by floating zone
    is_in_zone: np.ndarray  # nodes x floating zones


def _incidence(envelope: Envelope) -> sparse.csr_array:
    """Nodes x branches: 1 where a branch ends, and -1 where it starts."""
    nodes = envelope.heads.shape[1]
    return placed(envelope.branches.end, nodes) - placed(envelope.branches.start, nodes)


def into_tanks(envelope: Envelope) -> sparse.csr_array:
    """Turns flows by branch into inflows by tank."""
    return _incidence(envelope)[envelope.scenario.network.tanks.node]


def placed(rows: np.ndarray, height: int) -> sparse.csr_array:
    """A 1 in each column, at its row."""
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(height, len(rows)))


def reduced(envelope: Envelope, conductance: np.ndarray, driven: np.ndarray) -> Response:
    """A branch's flow changes by its `conductance` times the change in its loss, and by `driven` times the unknowns."""
    incidence, junctions = _incidence(envelope), envelope.junctions
    laplacian = (incidence * conductance) @ incidence.T
    laplacian.eliminate_zeros()
    _, zone_of = connected_components(laplacian, directed=False)
    floating = np.setdiff1d(zone_of[:junctions], zone_of[junctions:])
    is_in_zone = zone_of[:, None] == floating
    # One node of each floating zone is tied to the ground. No water takes that way while its inflow is unchanged.
    ties = np.isin(np.arange(junctions), is_in_zone.argmax(axis=0)).astype(float)
    system = laplacian[:junctions, :junctions] + sparse.diags_array(ties)
    inflows = incidence @ driven
    heads = np.zeros_like(inflows)
    heads[:junctions] = splu(system.tocsc()).solve(inflows[:junctions])
    flows = driven - conductance[:, None] * (incidence.T @ heads)
    for_zones = (0, 0), (0, len(floating))
    flows, inflows = np.pad(flows, for_zones), np.pad(is_in_zone.T @ inflows, for_zones)
    return Response(flows, np.hstack([heads, is_in_zone]), inflows, is_in_zone)
