"""One step of the transport as the paper writes it: x' = A x + B u and y = C x, in sparse matrices.

The state x is every node, then every cell. The input u is the concentration added at each booster.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from qahc_env import network as nw
from qahc_env.physics.transport.grid import Grid
from qahc_env.physics.transport.route import STAGNANT, Flows, Route, empty_route, plan_route
from qahc_env.physics.transport.sources import LEAST_DOSED_FLOW

_Entries = list[tuple[int, int, float]]


class LinearModel(NamedTuple):
    A: sparse.csr_array
    B: sparse.csr_array
    C: sparse.csr_array
    steps: int


def linear_model(
    grid: Grid,
    flows: Flows,
    step: float,
    steps: int,
    boosters: Sequence[int] | np.ndarray,
    outputs: Sequence[int] | np.ndarray,
    weights: np.ndarray | float = 1.0,
) -> LinearModel:
    """The model frozen at these flows and tank volumes. Each output is the index of a state, times its weight."""
    route = empty_route(grid, 1)
    plan_route(grid, flows, route, step)
    size = len(grid.nodes) + grid.cells
    # A new value depends on old ones, and on new ones upstream: x' = old x + new x' + dosed u.
    old: _Entries = []
    new: _Entries = []
    intake = _node_entries(grid, flows, route, old, new)
    for link in range(len(grid.links)):
        _link_entries(grid, route, link, intake, old, new)
    dosed = [(node, at, float(route.nodes.outflow[node] >= LEAST_DOSED_FLOW)) for at, node in enumerate(boosters)]
    through = _inverse_of_identity_minus(_matrix(new, size, size))
    picked = list(zip(range(len(outputs)), outputs, np.broadcast_to(weights, len(outputs)), strict=True))
    moved, added = through @ _matrix(old, size, size), through @ _matrix(dosed, size, len(boosters))
    return LinearModel(moved, added, _matrix(picked, len(outputs), size), steps)


def _matrix(entries: _Entries, rows: int, columns: int) -> sparse.csr_array:
    row, column, value = np.reshape(entries, (-1, 3)).T
    return sparse.csr_array((value, (row.astype(int), column.astype(int))), shape=(rows, columns))


def _inverse_of_identity_minus(new: sparse.csr_array) -> sparse.csr_array:
    """Only the few columns that differ from those of the identity are solved for."""
    identity = sparse.eye_array(new.shape[0], format="csc")
    used = np.unique(new.indices)
    if not len(used):
        return identity.tocsr()
    solved = sparse.csr_array(spsolve(identity - new.tocsc(), new.tocsc()[:, used]).reshape((-1, len(used))))
    return sparse.csr_array(identity + solved @ identity[used])


def _node_entries(grid: Grid, flows: Flows, route: Route, old: _Entries, new: _Entries) -> np.ndarray:
    """Returns each node's weight on a unit of flow into it."""
    intake = np.zeros(len(grid.nodes))
    for node, (mixer, inflow) in enumerate(zip(grid.nodes, route.nodes.inflow, strict=True)):
        if mixer.kind == nw.RESERVOIR:
            old.append((node, node, 1.0))
        elif mixer.kind == nw.TANK:
            intake[node] = route.step / max(flows.volume[mixer.tank] + inflow * route.step, 1e-300)
            survival = np.exp(-mixer.decay * flows.decay_factor * route.step)
            old.append((node, node, survival * (1 - intake[node] * inflow)))
        elif inflow > STAGNANT:
            intake[node] = 1 / inflow
        else:
            around = grid.links[grid.incident[grid.first_incident[node] : grid.first_incident[node + 1]]]
            pipes = around[around.cells > 0]
            ends = len(grid.nodes) + pipes.first_cell + np.where(pipes.start == node, 0, pipes.cells - 1)
            new += [(node, end, 1 / len(ends)) for end in ends]
            if not len(ends):
                old.append((node, node, 1.0))
    return intake


def _link_entries(grid: Grid, route: Route, link: int, intake: np.ndarray, old: _Entries, new: _Entries) -> None:
    pipe, passage = grid.links[link], route.links[link]
    cells = (len(grid.nodes) + pipe.first_cell + np.arange(pipe.cells)).tolist()
    source, sink = passage.upstream, passage.downstream
    courant, survival = passage.courant, passage.survival
    if source == nw.NONE:
        old += [(cell, cell, survival) for cell in cells]
        return
    if not pipe.traced:
        return
    cells = cells if source == pipe.start else cells[::-1]
    whole, fraction = int(courant), courant % 1
    for position, cell in enumerate(cells):
        for origin, share in ((position - whole, 1 - fraction), (position - whole - 1, fraction)):
            if origin >= 0:
                old.append((cell, cells[origin], survival * share))
            else:
                new.append((cell, source, survival * share))
    weight = passage.flow * intake[sink]
    last_first = reversed(cells[-(whole + 1) :])
    old += [(sink, cell, weight * min(courant - at, 1) / courant) for at, cell in enumerate(last_first)]
    if courant >= len(cells):
        new.append((sink, source, weight * (1 - len(cells) / courant if cells else 1)))
