"""Where to draw the nodes whose file gives them no coordinates."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from qahc_env.network import Network

_PIVOTS = 60  # nodes from which all distances are measured, which keeps the work linear in the network's size
_SWEEPS = 100
_NEAR = 3  # links; a node among drawn ones is placed by those this close


def positions(network: Network) -> np.ndarray:
    """Each node's x + iy: the file's where it has them, and otherwise such that links are about equally long."""
    given = network.coordinates[:, 0] + 1j * network.coordinates[:, 1]
    is_given = np.isfinite(given)
    if len(np.unique(given[is_given])) < 2:  # some programs write zeros for every node
        is_given[:] = False
    if is_given.all():
        return given
    start, end = network.links.start, network.links.end
    graph = coo_array((np.ones(len(start), bool), (start, end)), shape=(len(given), len(given))).tocsr()
    pivots, hops = _pivots(graph)
    points = _scaled_out(hops) + np.random.default_rng(0).normal(0, 0.1, (len(given), 2)) @ [1, 1j]
    unit = 1.0
    if is_given.any():
        points, unit = _fitted(points, given, is_given, graph)
    pivot, node = np.nonzero((hops > 1) & (hops <= (_NEAR if is_given.any() else np.inf)))
    pairs = np.r_[start, end, node], np.r_[end, start, pivots[pivot]], np.r_[np.ones(2 * len(start)), hops[pivot, node]]
    return _relaxed(points, ~is_given, unit, *pairs)


def _pivots(graph: coo_array) -> tuple[np.ndarray, np.ndarray]:
    """Nodes that lie far apart, and the links from each to every node."""
    pivots, rows = [], []
    nearest = np.full(graph.shape[0], np.inf)
    for _ in range(min(_PIVOTS, len(nearest))):
        pivots.append(int(nearest.argmax()))
        rows.append(dijkstra(graph, directed=False, indices=pivots[-1], unweighted=True))
        nearest = np.minimum(nearest, rows[-1])
    hops = np.array(rows)
    return np.array(pivots), np.minimum(hops, hops[np.isfinite(hops)].max() + 1)  # separate parts stand side by side


def _scaled_out(hops: np.ndarray) -> np.ndarray:
    """Pivot multidimensional scaling (Brandes and Pich 2007), with the longer side across."""
    squares = hops**2 - (hops**2).mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    _, directions = np.linalg.eigh(squares @ squares.T)
    points = (directions[:, -1] + 1j * directions[:, -2]) @ squares
    return points * hops.max() / (np.ptp(points.real) or 1.0)


def _fitted(points: np.ndarray, given: np.ndarray, is_given: np.ndarray, graph: coo_array) -> tuple[np.ndarray, float]:
    """The points turned and scaled onto the given nodes, and a link's length on that scale.

    Each node without coordinates then moves as the nearest given node must.
    """
    ours, theirs = points - points[is_given].mean(), given[is_given] - given[is_given].mean()
    ours = max(ours, ours.conj(), key=lambda side: abs(np.vdot(side[is_given], theirs)))
    unit = float(np.linalg.norm(theirs) / np.linalg.norm(ours[is_given]))
    points = given[is_given].mean() + ours * unit * np.exp(1j * np.angle(np.vdot(ours[is_given], theirs)))
    sources = np.flatnonzero(is_given)
    nearest = dijkstra(graph, False, sources, return_predecessors=True, unweighted=True, min_only=True)[2]
    is_linked = nearest >= 0
    points[is_linked] += (given - points)[nearest[is_linked]]
    return np.where(is_given, given, points), unit


def _relaxed(
    points: np.ndarray, is_free: np.ndarray, unit: float, node: np.ndarray, other: np.ndarray, hops: np.ndarray
) -> np.ndarray:
    """Stress majorisation: each free node moves towards where its distances to the others would be right."""
    node, other, hops = (column[is_free[node]] for column in (node, other, hops))
    weights = coo_array((hops**-2.0, (node, np.arange(len(node)))), shape=(len(points), len(node))).tocsr()
    totals = np.maximum(weights.sum(axis=1), 1e-12)
    for _ in range(_SWEEPS):
        apart = points[node] - points[other]
        points = points + 0.7 * (weights @ (apart * (unit * hops / np.maximum(abs(apart), 1e-12) - 1))) / totals
    return points
