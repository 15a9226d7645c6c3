"""First-order decay in a pipe: in the bulk, and at the wall as far as mass transfer allows."""

from typing import Any

import numpy as np

from qahc_env.compiled.blocks import WIDTH, block_at, where
from qahc_env.compiled.jit import inline_kernel, keep_loops_rolled, kernel
from qahc_env.physics.hydraulics.power import exp2, log2
from qahc_env.physics.transport.grid import Grid


@inline_kernel
def wall_rate(grid: Grid, at: Any, film_resistances: np.ndarray, factor: float) -> Any:
    """In 1/s, for a link or a block of them. `factor` scales the reaction, not the transfer to the wall."""
    wall = factor * grid.wall_decay[at]
    return grid.wall_area[at] * wall / (1.0 + abs(wall) * film_resistances[at])


@inline_kernel
def decay_rate(grid: Grid, at: Any, film_resistances: np.ndarray, factor: float) -> Any:
    """In the bulk and at the wall together."""
    return factor * grid.bulk_decay[at] + wall_rate(grid, at, film_resistances, factor)


@kernel
def find_film_resistances(grid: Grid, link_flows: np.ndarray, resistances: np.ndarray) -> None:
    """By link, in s/m: one over the coefficient of transfer to the wall, from EPANET's Sherwood numbers."""
    keep_loops_rolled()
    for first in range(0, len(grid.diffusion_resistance), WIDTH):
        at = block_at(first)
        flow = abs(link_flows[at])
        reynolds, graetz = flow * grid.reynolds_per_flow[at], flow * grid.graetz_per_flow[at]
        is_laminar = reynolds < 2300.0
        power = exp2(where(is_laminar, 0.667, 0.88) * log2(where(is_laminar, graetz, reynolds)))
        laminar = where(reynolds < 1.0, 2.0, 3.65 + 0.0668 * graetz / (1.0 + 0.04 * power))
        resistances[at] = grid.diffusion_resistance[at] / where(is_laminar, laminar, grid.turbulent_factor * power)
