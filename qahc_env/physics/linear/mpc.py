"""The chlorine MPC of Wang, Taha and Abokifa (2021): every five minutes, the doses that track the set point best.

It predicts with the upwind model on the simulator's own cells, in steps of five minutes, frozen at the present flows.
"""

import math

import numpy as np

from qahc_env import limits
from qahc_env import network as nw
from qahc_env.compiled.jit import kernel, separate_kernel
from qahc_env.compiled.packed import Floats, Ints, Packed, assign
from qahc_env.physics.hydraulics.tables import Patterns
from qahc_env.physics.linear.quadratic_programme import Programme, Solver, empty_solver, minimise
from qahc_env.physics.linear.response import Responses, empty_responses, respond
from qahc_env.physics.transport.grid import Grid, Substance, build_grid, no_chlorine
from qahc_env.physics.transport.route import Flows, Route, empty_route, no_flows, plan_route
from qahc_env.physics.transport.sources import Sources, apply_boosters, apply_file_sources
from qahc_env.physics.transport.upwind.transport import transport

DOSE_SECONDS = 300
_HEADROOM = 0.1  # mg/L: a soft bound is passed by a little, and the water must still comply


class ChlorineMpc(Packed):
    """A model and scratch space: nothing is carried from one plan to the next."""

    grid: Grid
    outputs: Ints  # the sensors, then the boosters, where the highest concentrations are
    edges: Ints  # the first step of each block of equal doses, then the horizon
    programme: Programme
    solver: Solver
    flows: Flows
    route: Route
    chlorine: Substance
    responses: Responses
    step_response: Floats
    chlorine_weight: float


def build_mpc(
    network: nw.Network,
    cells: np.ndarray,
    boosters: np.ndarray,
    sensors: np.ndarray,
    setpoint: float,
    max_dose: float,
    horizon: float,
    tracking_weight: float = 3,
    change_weight: float = 5,
    chlorine_weight: float = 0.001,
    band: tuple[float, float] = nw.USUAL_BAND,
) -> ChlorineMpc:
    """`horizon`, in seconds, should exceed the travel time to the sensors. `chlorine_weight` is the cost of a gram.

    Only the first dose of a plan is used, so later ones are held for blocks of time that double in length.
    """
    limits.check(network.name, "steps in the chlorine MPC's horizon", horizon / DOSE_SECONDS, limits.GRAMIAN_STEPS)
    steps, outputs = math.ceil(horizon / DOSE_SECONDS), [*sensors, *boosters]
    edges = [0, *(2**power for power in range((steps // 2).bit_length())), steps]
    unknowns, rows = len(boosters) * (len(edges) - 1), len(outputs) * steps
    limits.check(network.name, "entries in the chlorine MPC", unknowns * max(rows, unknowns), limits.RECORDED_VALUES)
    programme = Programme(
        held=np.zeros(rows),
        effects=np.zeros((unknowns, rows)),
        last=np.zeros(unknowns),
        prices=np.zeros(unknowns),
        blocks=len(edges) - 1,
        tracked=len(sensors) * steps,
        setpoint=setpoint,
        low=band[0],
        high=band[1] - min(_HEADROOM, (band[1] - band[0]) / 4),
        max_dose=max_dose,
        tracking_weight=tracking_weight,
        change_weight=change_weight,
    )
    grid = build_grid(network, cells)
    return ChlorineMpc(
        grid=grid,
        outputs=outputs,
        edges=edges,
        programme=programme,
        solver=empty_solver(programme),
        flows=no_flows(grid),
        route=empty_route(grid, steps),
        chlorine=no_chlorine(grid),
        responses=empty_responses(grid, np.array(outputs), steps, len(boosters)),
        step_response=np.zeros(steps),
        chlorine_weight=chlorine_weight,
    )


@separate_kernel
def plan_doses(
    mpc: ChlorineMpc,
    sources: Sources,
    patterns: Patterns,
    period: int,
    flows: Flows,
    chlorine: Substance,
    last: np.ndarray,
    doses: np.ndarray,
) -> None:
    """Write into `doses` what each booster is to add, in mg/L, after it has added `last`."""
    grid, route = mpc.grid, mpc.route
    programme, steps = mpc.programme, len(mpc.step_response)
    assign(mpc.flows, flows)
    for tank in range(len(flows.growth)):
        mpc.flows.growth[tank] = 0.0  # tanks that keep their volume make the transport time-invariant
    for own, simulated in ((mpc.chlorine.node, chlorine.node), (mpc.chlorine.cell, chlorine.cell)):
        for at in range(len(own)):
            own[at] = simulated[at]
    plan_route(grid, mpc.flows, route, float(DOSE_SECONDS))
    apply_file_sources(sources, patterns, period, grid, mpc.flows, route, mpc.chlorine)
    apply_boosters(sources, route, last)
    transport(grid, mpc.flows, route, mpc.chlorine, steps)
    for output, node in enumerate(mpc.outputs):
        for step in range(steps):
            programme.held[output * steps + step] = route.series[node, step]
    lanes = mpc.responses.filters.lanes
    for booster, node in enumerate(sources.boosters):
        if booster % lanes == 0:
            respond(grid, mpc.flows, route, sources.boosters[booster : booster + lanes], mpc.responses)
        _set_unknowns(mpc, booster, last[booster], route.nodes[node].outflow)
    minimise(programme, mpc.solver)
    for booster in range(len(doses)):
        doses[booster] = mpc.solver.doses[booster * programme.blocks]


@kernel
def _set_unknowns(mpc: ChlorineMpc, booster: int, last: float, flow: float) -> None:
    """Set one booster's part of the QP. A block's effect is a step response from its start, less one from its end."""
    programme, filters = mpc.programme, mpc.responses.filters
    response, steps = mpc.step_response, len(mpc.step_response)
    for block in range(programme.blocks):
        unknown, seconds = booster * programme.blocks + block, DOSE_SECONDS * (mpc.edges[block + 1] - mpc.edges[block])
        programme.last[unknown], programme.prices[unknown] = last, mpc.chlorine_weight * flow * seconds
    for output, node in enumerate(mpc.outputs):
        to_impulse, summed = filters.series[node, booster % filters.lanes :: filters.lanes], 0.0
        for step in range(steps):
            summed = response[step] = summed + to_impulse[step]
        for block in range(programme.blocks):
            start, end = mpc.edges[block], mpc.edges[block + 1]
            effects = programme.effects[booster * programme.blocks + block, output * steps :]
            started, ended = effects[start:], effects[end:]
            for step in range(steps - start):
                started[step] = response[step]
            for step in range(steps - end):
                ended[step] -= response[step]
