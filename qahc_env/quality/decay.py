"""First-order decay in a pipe: in the bulk, and at the wall as far as mass transfer allows."""

import math
from typing import Any

from qahc_env.compiled.jit import kernel
from qahc_env.quality.grid import Grid


@kernel
def decay_rate(grid: Grid, pipe: Any, flow: float, factor: float) -> float:
    """Bulk and wall decay together, in 1/s. `factor` scales the reactions, not the transfer to the wall."""
    bulk, wall = factor * pipe.bulk_decay, factor * pipe.wall_decay
    if wall == 0:
        return bulk
    return bulk + 4 * wall / (pipe.diameter * (1 + abs(wall) / mass_transfer(grid, pipe, flow)))


@kernel
def mass_transfer(grid: Grid, pipe: Any, flow: float) -> float:
    """The coefficient of transfer to the wall, in m/s, by EPANET's Sherwood numbers. No limit at a diffusivity of 0."""
    if grid.diffusivity <= 0:
        return math.inf
    reynolds = 4 * flow / (math.pi * pipe.diameter * grid.viscosity)
    if reynolds < 1:
        sherwood = 2.0
    elif reynolds < 2300:
        graetz = 4 * flow / (math.pi * pipe.length * grid.diffusivity)
        sherwood = 3.65 + 0.0668 * graetz / (1 + 0.04 * graetz**0.667)
    else:
        sherwood = grid.turbulent_factor * reynolds**0.88
    return sherwood * grid.diffusivity / pipe.diameter
