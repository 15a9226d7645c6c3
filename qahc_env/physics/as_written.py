"""Run a network as its file describes it, and what is assumed where the file has no chlorine data."""

import dataclasses

import numpy as np

from qahc_env import limits
from qahc_env import network as nw
from qahc_env.errors import InputError
from qahc_env.network.chemistry import FIRST_ORDER_LAWS
from qahc_env.physics.params_and_state import QUALITY_STEP
from qahc_env.physics.run import NetworkRun
from qahc_env.physics.trace import Trace
from qahc_env.physics.transport.plug_flow.build import plug_cell_counts

_MOST_CELLS_PER_PIPE = 1024
_CELL_BUDGET = 1_000_000
SOURCE_CHLORINE = 1.0  # mg/L
INITIAL_CHLORINE = 0.5
DECAY_PER_DAY = 0.5
NO_CHLORINE_DATA = "The file has no chlorine data."
ASSUMED_START = f", and {INITIAL_CHLORINE} mg/L elsewhere at the start"


def simulate(network: nw.Network, hours: int) -> Trace:
    _check_hours(network, hours)
    trace = Trace(network)
    for step, state in enumerate(NetworkRun(network, cells_for(network, hours), plug_flow=True).steps(hours)):
        trace.record(state)
        if step:
            trace.note_pressures(state)
            _check_ceiling(trace)
        state.lowest_head[:] = np.inf
    return _checked_finite(trace)


def cells_for(network: nw.Network, hours: int) -> np.ndarray:
    most = min(_MOST_CELLS_PER_PIPE, _CELL_BUDGET // max(len(network.links), 1))
    *_, last = NetworkRun(network).steps(min(hours, 24))
    return plug_cell_counts(network, last.peak_flow, QUALITY_STEP, most, True)


def simulate_hydraulics(network: nw.Network, hours: int) -> Trace:
    """Levels, energy and supply alone: the trace's chlorine stays as it starts."""
    _check_hours(network, hours)
    trace = Trace(network)
    for state in NetworkRun(network).steps(hours):
        trace.record(state)
    return _checked_finite(trace)


def _checked_finite(trace: Trace) -> Trace:
    if not all(np.isfinite(values).all() for values in (trace.levels, trace.chlorine, trace.energy_cost)):
        advice = "look for a rate or size that is far out of range"
        raise InputError(f"{trace.network.name}: the results overflow: {advice}")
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
    limits.check(network.name, "node-steps to record", hours * len(network.nodes), limits.RECORDED_VALUES)


def with_default_chlorine(network: nw.Network) -> nw.Network:
    """The network itself if it has chlorine data. Otherwise water enters chlorinated, negative demands included."""
    if network.options.has_chlorine:
        return network
    has_rates = network.links.bulk_decay.any() or network.links.wall_decay.any() or network.tanks.decay.any()
    reactions = "It decays at the file's rates"
    if network.options.has_other_chemical or not has_rates:
        network = _with_default_decay(network)
        reactions = f"It decays at {DECAY_PER_DAY} per day in pipes and tanks, and not at walls"
    notice = (
        f"{NO_CHLORINE_DATA} Assumed: {SOURCE_CHLORINE} mg/L in reservoirs and inflows{ASSUMED_START}. {reactions}."
    )
    inflows = np.unique(network.demands.node[network.demands["base"] < 0]).tolist()
    sources = nw.rows_table([(node, nw.CONCEN, SOURCE_CHLORINE, nw.NONE) for node in inflows], nw.SOURCE)
    chlorine = np.where(network.nodes.kind == nw.RESERVOIR, SOURCE_CHLORINE, INITIAL_CHLORINE)
    network = network.changed("nodes", chlorine=chlorine).with_options(has_chlorine=True, has_other_chemical=False)
    return dataclasses.replace(network, sources=sources, notices=(*network.notices, notice))


def _with_default_decay(network: nw.Network) -> nw.Network:
    decay = DECAY_PER_DAY / nw.DAY
    network = network.changed("links", bulk_decay=np.where(network.links.kind == nw.PIPE, decay, 0.0), wall_decay=0.0)
    return network.changed("tanks", decay=decay).with_chemistry(**FIRST_ORDER_LAWS)
