"""What leaves a link in each step of a run: first the water that it held, and then its own inflow, delayed.

Every step is a mean of cells or of earlier steps, with positive weights, so mass is conserved. The pipe stays as it is.
Each function adds the link's share to the series of the node that it flows into.
"""

from typing import Any

import numpy as np

from qahc_env.compiled.blocks import WIDTH, Lanes, floor, lane_numbers, load, pick, spread, store
from qahc_env.compiled.jit import inline_kernel, keep_loops_rolled, separate_kernel, unsigned
from qahc_env.network import HOUR
from qahc_env.physics.transport.plug_flow.params_and_state import LEAD, PlugFlow, PlugWork
from qahc_env.physics.transport.plug_flow.plugs import lane_of, place, row_of, survival_for, turned
from qahc_env.physics.transport.plug_flow.reactions import AGEING, GENERAL, react_lanes
from qahc_env.physics.transport.plug_flow.series import hold
from qahc_env.physics.transport.route import Route

_ONE = np.float32(1)
# Steps in a cell, from which eight cells last for eight steps, however little is left of the first.
_WIDE = np.float32(1.15)
_LAST_LANE = WIDTH - 1e-6


@inline_kernel
def deliver_held(plug_flow: PlugFlow, route: Route, substances: Any, work: PlugWork, link: int) -> None:
    """The part that does not depend on the link's inflow.

    Under the general law both parts react as one, so those of a timely link are both left to `deliver_passing`.
    """
    plugs, lane = work.plugs[row_of(link)], lane_of(link)
    passage = route.links[link]
    if not is_linear(plug_flow, substances):
        if not passage.is_timely:
            _deliver_reacted(plug_flow, route, substances, work, link)
    elif plugs.cells[lane]:
        series = work.series[0, unsigned(passage.downstream)]
        share = _share(route, passage)
        _let_out(plugs, lane, substances[0].cell, series, spread(share), work.steps)
        if plug_flow.kinetics.law == AGEING:
            _add_ageing(work, link, series, share)


@inline_kernel
def deliver_passing(plug_flow: PlugFlow, route: Route, substances: Any, work: PlugWork, link: int) -> None:
    """The other part, of a timely link whose upstream node has its series."""
    plugs, lane = work.plugs[row_of(link)], lane_of(link)
    passage = route.links[link]
    if is_linear(plug_flow, substances):
        inflow, series = work.series[0, unsigned(passage.upstream)], work.series[0, unsigned(passage.downstream)]
        _let_through(plugs, lane, inflow, series, spread(_share(route, passage)), work.steps)
    else:
        _deliver_reacted(plug_flow, route, substances, work, link)


@inline_kernel
def is_linear(plug_flow: PlugFlow, substances: Any) -> bool:
    """Whether the water only decays by the first order, or only ages."""
    return len(substances) == 1 and plug_flow.kinetics.law != GENERAL


@separate_kernel
def _add_ageing(work: PlugWork, link: int, series: np.ndarray, share: float) -> None:
    """The hours that what leaves has spent in the link since the run began."""
    keep_loops_rolled()
    delay, hours = work.plugs[row_of(link)].delay[lane_of(link)], spread(share * work.step / HOUR)
    at, steps = 0, work.steps
    starts = lane_numbers()
    while at < steps:
        _add(series, at, hours * _time_in_link(delay, starts))
        at, starts = at + WIDTH, starts + WIDTH


@separate_kernel
def _deliver_reacted(plug_flow: PlugFlow, route: Route, substances: Any, work: PlugWork, link: int) -> None:
    keep_loops_rolled()
    plugs, lane = work.plugs[row_of(link)], lane_of(link)
    passage, steps = route.links[link], work.steps
    for row, substance in enumerate(substances):
        hold(work.parcels[row], 0.0, steps)
        if plugs.cells[lane]:
            _let_out(plugs, lane, substance.cell, work.parcels[row], spread(1.0), steps)
        if passage.is_timely:
            _let_through(plugs, lane, work.series[row, passage.upstream], work.parcels[row], spread(1.0), steps)
    delay, share = plugs.delay[lane], _share(route, passage)
    for at in range(0, steps, WIDTH):
        seconds = _time_in_link(delay, lane_numbers() + at) * work.step
        react_lanes(plug_flow.kinetics, work.rates[link], work.parcels, LEAD + at, seconds, steps - at)
        for row in range(len(substances)):
            _add(work.series[row, passage.downstream], at, share * load(work.parcels[row], LEAD + at))


@inline_kernel
def _share(route: Route, passage: Any) -> float:
    return passage.flow / route.nodes[unsigned(passage.downstream)].inflow


@inline_kernel
def _let_through(plugs: Any, lane: int, inflow: np.ndarray, series: np.ndarray, share: Lanes, steps: int) -> None:
    keep_loops_rolled()
    earlier, later = share * plugs.earlier_weight[lane], share * plugs.later_weight[lane]
    whole = int(plugs.whole_delay[lane])
    at = whole & -WIDTH
    while at < steps:
        entered = LEAD + at - whole
        _add(series, at, earlier * load(inflow, entered - 1) + later * load(inflow, entered))
        at += WIDTH


@inline_kernel
def _let_out(plugs: Any, lane: int, cells: np.ndarray, series: np.ndarray, share: Lanes, steps: int) -> None:
    """Let out the water that the pipe held before the run."""
    delay = plugs.delay[lane]
    weight = share * survival_for(plugs, lane, min(lane_numbers() + 0.5 * _held_share(delay, lane_numbers()), delay))
    if plugs.width[lane] < _WIDE:
        _let_narrow_cells_out(plugs, lane, cells, series, weight, steps)
    else:
        _let_wide_cells_out(plugs, lane, cells, series, weight)


@inline_kernel
def _let_narrow_cells_out(
    plugs: Any, lane: int, cells: np.ndarray, series: np.ndarray, weight: Lanes, steps: int
) -> None:
    """For each vector of steps, go through the cells that leave in it."""
    keep_loops_rolled()
    width, offset = plugs.width[lane], plugs.offset[lane]
    in_state, direction = int(plugs.outlet[lane] + plugs.turn[lane]), int(plugs.direction[lane])
    at, end = 0, int(plugs.whole_delay[lane])
    cell, starts = 0, lane_numbers()
    while at <= end:
        held = _held_share(plugs.delay[lane], starts)
        edge = (spread(cell + 1) - offset) * width - starts
        before = water = spread(0.0)
        final = int(min(offset + np.float32(min(at + WIDTH, steps)) * plugs.speed[lane], plugs.cells[lane] - _ONE))
        while cell < final:
            until = min(max(edge, 0.0), held)
            water += (until - before) * cells[unsigned(in_state)]
            before, edge = until, edge + width
            cell, in_state = cell + 1, in_state + direction
        _add(series, at, weight * (water + (held - before) * cells[unsigned(in_state)]))
        at, starts = at + WIDTH, starts + WIDTH
        weight = weight * plugs.vector_survival[lane]


@inline_kernel
def _let_wide_cells_out(plugs: Any, lane: int, cells: np.ndarray, series: np.ndarray, weight: Lanes) -> None:
    """A step has the water of two cells at most, so it is picked from a register of eight."""
    keep_loops_rolled()
    width, speed = plugs.width[lane], plugs.speed[lane]
    vector_survival, advance = spread(plugs.vector_survival[lane]), spread(speed) * WIDTH
    span = max(int(width * np.float32(1 / _WIDE)), 1) * WIDTH  # the steps that a register lasts for
    at, end = 0, int(plugs.whole_delay[lane]) & -WIDTH
    first, reached = 0, plugs.offset[lane] + (lane_numbers() + 1) * speed
    while True:
        values = pick(load(cells, place(plugs, lane, first)), turned(plugs, lane, lane_numbers()))
        earlier = pick(values, max(lane_numbers() - 1, 0.0))
        is_last, stop = at + span > end, min(at + span, end)
        while at < stop:
            _add(series, at, weight * _two_cells(values, earlier, reached, width, 1.0))
            at, reached = at + WIDTH, reached + advance
            weight = weight * vector_survival
        if is_last:
            break
        position = plugs.offset[lane] + at * speed
        first = min(int(position), int(plugs.cells[lane]) - WIDTH)
        reached = (position - first) + (lane_numbers() + 1) * speed
    held = _held_share(plugs.delay[lane], lane_numbers() + at)
    reached = max(reached - (1 - held) * speed, 0.0)
    _add(series, at, weight * _two_cells(values, earlier, reached, width, held))


@inline_kernel
def _two_cells(values: Lanes, earlier: Lanes, reached: Lanes, width: float, held: Any) -> Lanes:
    """What leaves in steps that end with the outlet at `reached` among the `values`, and last for `held`."""
    reached = min(reached, _LAST_LANE)
    of_last = min((reached - floor(reached)) * width, held)
    return of_last * pick(values, reached) + (held - of_last) * pick(earlier, reached)


@inline_kernel
def _held_share(delay: Any, starts: Lanes) -> Lanes:
    """The share of each of these steps in which the water that leaves was already in the pipe before the run."""
    return min(max(delay - starts, 0.0), 1.0)


@inline_kernel
def _time_in_link(delay: float, starts: Lanes) -> Lanes:
    """The mean of the run's steps that what leaves in each of these has spent there."""
    held = _held_share(delay, starts)
    return held * (starts + 0.5 * held) + (1 - held) * delay


@inline_kernel
def _add(series: np.ndarray, at: int, water: Lanes) -> None:
    store(series, LEAD + at, load(series, LEAD + at) + water)
