"""What leaves a link in each step of a run: first the water that it held, and then its own inflow, delayed.

Every step is a mean of cells or of earlier steps, with positive weights, so mass is conserved. The pipe stays as it is.
"""

from typing import Any

import numpy as np

from qahc_env.compiled.blocks import WIDTH, Lanes, lane_numbers, load, pick, spread, store
from qahc_env.compiled.jit import inline_kernel, keep_loops_rolled, separate_kernel, unsigned
from qahc_env.physics.transport.plug_flow.params_and_state import LEAD, PlugFlow, PlugWork
from qahc_env.physics.transport.plug_flow.plugs import CELL, flow_order, place
from qahc_env.physics.transport.plug_flow.reactions import react_lanes, slow_survival
from qahc_env.physics.transport.route import Route


@inline_kernel
def deliver(plug_flow: PlugFlow, route: Route, substances: Any, work: PlugWork, link: int, kept: float) -> None:
    """Add the link's share to the series of the node that it flows into, after multiplying that by `kept`."""
    keep_loops_rolled()
    plug, node = work.plugs[unsigned(link)], unsigned(route.links[unsigned(link)].downstream)
    if len(substances) == 1 and plug.is_slow:
        _let_out(plug, work, substances[0].cell, work.series[0, plug.upstream], work.series[0, node], spread(kept))
    else:
        _deliver_reacted(plug_flow, route, substances, work, link, kept)


@separate_kernel
def _deliver_reacted(
    plug_flow: PlugFlow, route: Route, substances: Any, work: PlugWork, link: int, kept: float
) -> None:
    keep_loops_rolled()
    plug, rates = work.plugs[link], work.rates[link]
    node = route.links[link].downstream
    share = route.links[link].flow / route.nodes[node].inflow
    for row, substance in enumerate(substances):
        _let_out(plug, work, substance.cell, work.series[row, plug.upstream], work.parcels[row], spread(0.0))
    for at in range(0, work.steps, WIDTH):
        held = _held_share(plug, lane_numbers() + at)
        in_pipe = held * (lane_numbers() + at + 0.5 * held) + (1 - held) * plug.delay
        react_lanes(plug_flow.kinetics, rates, work.parcels, LEAD + at, in_pipe * work.step, work.steps - at)
        for row in range(len(substances)):
            _add(work.series[row, node], at, spread(kept), share * load(work.parcels[row], LEAD + at))


@inline_kernel
def _let_out(plug: Any, work: PlugWork, cells: np.ndarray, inflow: np.ndarray, series: np.ndarray, kept: Lanes) -> None:
    keep_loops_rolled()
    steps, whole = work.steps, plug.whole_delay
    earlier, later = spread(plug.earlier_weight), spread(plug.later_weight)
    at, first_kept = whole & -WIDTH, kept
    if plug.cells:
        _let_held_out(plug, work, cells, series, kept, at)
        first_kept = spread(1.0)
    while at < steps:
        entered = LEAD + at - whole
        _add(series, at, first_kept, earlier * load(inflow, entered - 1) + later * load(inflow, entered))
        at, first_kept = at + WIDTH, kept


@inline_kernel
def _let_held_out(plug: Any, work: PlugWork, cells: np.ndarray, series: np.ndarray, kept: Lanes, end: int) -> None:
    """Let out the water that the pipe held before the run, up to and including the vector of steps at `end`."""
    keep_loops_rolled()
    values, edges = work.values, work.edges
    last, order = plug.cells - 1, flow_order(plug)
    at, count = 0, min(plug.shift + plug.edges_per_vector, last)
    while at <= count:
        store(values, at, pick(load(cells, place(plug, at)), order))
        store(edges, at, plug.first_edge + (lane_numbers() + at) * plug.width)
        at += WIDTH
    at, starts = 0, lane_numbers()
    position = plug.offset
    weight = plug.weight * slow_survival(plug.growth * (starts + 0.5 * _held_share(plug, starts)))
    survival = slow_survival(spread(plug.growth) * WIDTH) if end else spread(1.0)
    while at <= end:
        cell = min(unsigned(position) // unsigned(CELL), unsigned(last))
        held = _held_share(plug, starts)
        before = water = spread(0.0)
        final = min(cell + unsigned(plug.edges_per_vector), unsigned(last))
        while cell < final:
            until = min(max(edges[cell] - starts, 0.0), held)
            water += (until - before) * values[cell]
            before, cell = until, cell + unsigned(1)
        _add(series, at, kept, weight * (water + (held - before) * values[cell]))
        at, starts = at + WIDTH, starts + WIDTH
        position += plug.moved_per_vector
        weight = weight * survival


@inline_kernel
def _held_share(plug: Any, starts: Lanes) -> Lanes:
    """The share of each of these steps in which the water that leaves was already in the pipe before the run."""
    return min(max(plug.delay - starts, 0.0), 1.0)


@inline_kernel
def _add(series: np.ndarray, at: int, kept: Lanes, water: Lanes) -> None:
    store(series, LEAD + at, kept * load(series, LEAD + at) + water)
