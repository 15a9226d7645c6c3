"""Run a network as its file describes it: its own controls, sources, chemistry, demand model and steps."""

import dataclasses
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from qahc_env import limits
from qahc_env import network as nw
from qahc_env.errors import InputError
from qahc_env.network.chemistry import Chemistry
from qahc_env.physics.hydraulics.build import build_hydraulics, hydraulic_work, initial_state
from qahc_env.physics.hydraulics.params_and_state import HydraulicState
from qahc_env.physics.loop import run_hour
from qahc_env.physics.params_and_state import (
    QUALITY_STEP,
    SimulatorState,
    build_simulator,
    simulator_state,
    simulator_work,
)
from qahc_env.physics.snapshot import empty_snapshot, take_snapshot
from qahc_env.physics.trace import Trace
from qahc_env.physics.transport.plug_flow.cells import plug_cell_counts
from qahc_env.physics.water import run_hydraulic_hour

_MOST_CELLS_PER_PIPE = 1024
_CELL_BUDGET = 1_000_000


def simulate(network: nw.Network, hours: int) -> Trace:
    _check_hours(network, hours)
    simulator = build_simulator(network, cells_for(network, hours), plug_flow=True)
    state, work, trace = simulator_state(network, simulator), simulator_work(simulator), Trace(network)
    trace.record(state)
    for _ in range(hours):
        state.lowest_head[:] = np.inf
        run_hour(simulator, state, work, None)
        trace.record(state)
        trace.note_pressures(state)
        _check_ceiling(trace)
    return _checked_finite(trace)


def cells_for(network: nw.Network, hours: int) -> np.ndarray:
    most = min(_MOST_CELLS_PER_PIPE, _CELL_BUDGET // max(len(network.links), 1))
    return plug_cell_counts(network, hydraulic_run(network, min(hours, 24)).peak_flow, QUALITY_STEP, most, True)


def simulate_hydraulics(network: nw.Network, hours: int) -> Trace:
    """Levels, energy and supply alone: the trace's chlorine stays as it starts."""
    _check_hours(network, hours)
    trace = Trace(network)
    for state in islice(hydraulic_hours(network), hours + 1):
        trace.record(state)
    return _checked_finite(trace)


def _checked_finite(trace: Trace) -> Trace:
    if not all(np.isfinite(values).all() for values in (trace.levels, trace.chlorine, trace.energy_cost)):
        raise InputError(
            f"{trace.network.name}: the results overflow: look for a rate or size that is far out of range"
        )
    return trace


def _check_ceiling(trace: Trace) -> None:
    """The reader cannot foresee what a MASS source, or one source after another, comes to."""
    network, chlorine = trace.network, trace.chlorine[-1]
    if chlorine.max() >= network.chlorine_ceiling:
        raise InputError(
            f"{network.name}: chlorine reaches {chlorine.max():.3g} mg/L at node {network.node_ids[chlorine.argmax()]} "
            f"at hour {len(trace.chlorine) - 1}. Michaelis-Menten decay has no meaning from its limiting potential of "
            f"{network.chlorine_ceiling:g} mg/L on"
        )


def _check_hours(network: nw.Network, hours: int) -> None:
    if hours < 1:
        raise InputError(f"{network.name}: a run takes at least 1 hour, not {hours}")
    limits.check(network.name, "hours", hours, limits.HOURS)
    limits.check(network.name, "node-hours to record", hours * len(network.nodes), limits.RECORDED_VALUES)


def hydraulic_run(network: nw.Network, hours: int) -> SimulatorState:
    """The state after a run without chlorine, which shows the highest flows and the lowest heads."""
    return next(islice(hydraulic_hours(network), hours, None))


def hydraulic_hours(network: nw.Network, start: HydraulicState | None = None) -> Iterator[SimulatorState]:
    """Yield the state of a run without chlorine, at the start and after every hour. It is changed in place."""
    network = dataclasses.replace(network, chemistry=Chemistry())
    simulator = build_simulator(network, np.zeros(len(network.links), int), quality_step=nw.HOUR)
    state, work = simulator_state(network, simulator, hydraulics=start), simulator_work(simulator)
    while True:
        yield state
        run_hydraulic_hour(simulator, state, work)


def pressures_and_flows(
    network: nw.Network,
    hours: int,
    operate: Callable[[int, HydraulicState], None] = lambda hour, state: None,
    start: HydraulicState | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Pressures in m and flows in m3/s, with a row for each whole hour from 0 to `hours`, as EPANET reports them.

    `operate` may change the pumps and the demand at each of those hours, before it is solved.
    """
    values = hours * (len(network.nodes) + len(network.links))
    limits.check(network.name, "pressures and flows to record", values, limits.RECORDED_HYDRAULICS)
    params = build_hydraulics(network)
    work, now = hydraulic_work(params), empty_snapshot(params, start or initial_state(network, params))
    pressures, flows = [], []
    for hour, state in enumerate(islice(hydraulic_hours(network, start), hours + 1)):
        operate(hour, state.hydraulics)
        take_snapshot(params, state.hydraulics, work, now)
        pressures.append(now.pressure.copy())
        flows.append(now.hydraulics.flow[: len(network.links)].copy())
    return np.array(pressures), np.array(flows)
