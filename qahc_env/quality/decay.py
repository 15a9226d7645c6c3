"""First-order decay in a pipe: in the bulk, and at the wall as far as mass transfer allows."""

import math
from typing import Any

from qahc_env.compiled.jit import kernel
from qahc_env.quality.grid import Grid


@kernel
def decay_rate(grid: Grid, pipe: Any, flow: float, factor: float) -> float:
    """Per second, with EPANET's Sherwood numbers. `factor` scales the reactions, not the transfer to the wall."""
    bulk, wall = factor * pipe.bulk_decay, factor * pipe.wall_decay
    if wall == 0:
        return bulk
    if grid.diffusivity > 0:
        reynolds = 4 * flow / (math.pi * pipe.diameter * grid.viscosity)
        schmidt = grid.viscosity / grid.diffusivity
        if reynolds < 1:
            sherwood = 2.0
        elif reynolds < 2300:
            graetz = reynolds * schmidt * pipe.diameter / pipe.length
            sherwood = 3.65 + 0.0668 * graetz / (1 + 0.04 * graetz**0.667)
        else:
            sherwood = grid.turbulent_factor * reynolds**0.88
        transfer = sherwood * grid.diffusivity / pipe.diameter
        wall *= transfer / (transfer + abs(wall))
    return bulk + 4 * wall / pipe.diameter
