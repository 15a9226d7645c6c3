"""Pressures and flows at one moment.

A run holds each hydraulic solution until the next event, so its state has the tank levels of now but the heads and
flows of the last event. A snapshot solves the present moment on a copy, which leaves the run as it was.
"""

import numpy as np

from qahc_env.compiled.jit import thin_kernel
from qahc_env.compiled.packed import Floats, Packed
from qahc_env.physics.hydraulics.energy import pump_power
from qahc_env.physics.hydraulics.params_and_state import HydraulicParams, HydraulicState, HydraulicWork
from qahc_env.physics.hydraulics.stepping import solve


class Snapshot(Packed):
    hydraulics: HydraulicState
    pressure: Floats  # by node, as are the next two
    requested: Floats
    delivered: Floats
    power: Floats  # by pump
    converged: bool


def empty_snapshot(params: HydraulicParams, state: HydraulicState) -> Snapshot:
    nodes, pumps = np.zeros(len(params.nodes)), np.zeros(len(params.pumps))
    return Snapshot(hydraulics=state, pressure=nodes, requested=nodes, delivered=nodes, power=pumps)


@thin_kernel
def solve_snapshot(params: HydraulicParams, work: HydraulicWork, now: Snapshot) -> None:
    """Solve `now.hydraulics`. As in EPANET's reports, the demands and controls are those that start at this moment."""
    hydraulics = now.hydraulics
    unconverged = hydraulics.unconverged
    solve(params, hydraulics, work)
    now.converged = hydraulics.unconverged == unconverged
    for node, row in enumerate(params.nodes):
        now.pressure[node] = hydraulics.head[node] - row.elevation
    for consumer in params.consumers:
        requested = now.requested[consumer.node] = max(work.requested[consumer.node], 0.0)
        now.delivered[consumer.node] = min(max(hydraulics.flow[consumer.branch], 0.0), requested)
    for pump in range(len(params.pumps)):
        now.power[pump] = pump_power(params, hydraulics, pump)
