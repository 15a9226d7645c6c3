"""What a unit of chlorine, added at one junction for one step, does to a network that is free of it."""

import numpy as np

from qahc_env.compiled.jit import kernel
from qahc_env.quality.grid import Chlorine, Grid
from qahc_env.quality.route import Flows, Route, keep_downstream_of
from qahc_env.quality.sources import LEAST_DOSED_FLOW
from qahc_env.quality.transport import fill, transport


@kernel
def respond(
    grid: Grid, flows: Flows, route: Route, chlorine: Chlorine, booster: int, outputs: np.ndarray, responses: np.ndarray
) -> None:
    """Write C A^k B into `responses`, by output and k. The route is planned; `chlorine` is scratch."""
    nodes, steps = len(grid.nodes), responses.shape[1]
    fill(chlorine.node, 0.0)
    fill(chlorine.cell, 0.0)
    keep_downstream_of(grid, route, booster)
    route.nodes[booster].added = route.nodes[booster].outflow >= LEAST_DOSED_FLOW
    run = steps
    for output in outputs:
        if output >= nodes:
            run = 1  # a run of steps keeps the series of nodes only
    for first in range(0, steps, run):
        route.dosed_steps = first == 0
        transport(grid, flows, route, chlorine, run)
        for row, output in enumerate(outputs):
            response = responses[row, first : first + run]
            if output >= nodes:
                response[0] = chlorine.cell[output - nodes]
            elif route.nodes[output].reached:
                for step in range(run):
                    response[step] = route.series[output, step]
            else:
                fill(response, 0.0)
