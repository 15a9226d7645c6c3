"""The stretches of a route in which a pump drives water round a loop."""

import numpy as np

from qahc_env.compiled.jit import kernel
from qahc_env.quality.grid import Chlorine, Grid
from qahc_env.quality.route import Route


@kernel
def next_stretch(route: Route, first: int) -> tuple[int, bool]:
    """Where the stretch from position `first` ends, and whether it is a loop. No water comes back from beyond it."""
    if not route.has_loop:
        return len(route.order), False
    position, last = first, first
    while position <= last:
        last, position = max(last, route.nodes[route.order[position]].last_feeder), position + 1
    return position, last > first


@kernel
def copy_stretch(grid: Grid, route: Route, stretch: np.ndarray, source: Chlorine, target: Chlorine) -> None:
    """Copy what a sweep changes: the nodes, and the pipes that lead to them."""
    for node in stretch:
        target.node[node] = source.node[node]
        for link in grid.incident[grid.first_incident[node] : grid.first_incident[node + 1]]:
            if route.links[link].downstream == node:
                old, new = source.cell[grid.links[link].first_cell :], target.cell[grid.links[link].first_cell :]
                for cell in range(grid.links[link].cells):
                    new[cell] = old[cell]
