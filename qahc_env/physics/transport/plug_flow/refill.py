"""What a pipe holds after a run: its cells shifted on, and behind them the means of its inflow."""

from typing import Any

import numpy as np

from qahc_env.compiled.blocks import WIDTH, Lanes, floor, lane_numbers, load, pick, spread, store, totals, where_less
from qahc_env.compiled.jit import inline_kernel, keep_loops_rolled, separate_kernel, unsigned
from qahc_env.network import HOUR
from qahc_env.physics.transport.plug_flow.params_and_state import LEAD, PlugFlow, PlugWork
from qahc_env.physics.transport.plug_flow.plugs import lane_of, place, row_of, survival_for, turned
from qahc_env.physics.transport.plug_flow.reactions import AGEING, react_lanes
from qahc_env.physics.transport.route import Route

_FEW_STEPS = 16  # all of which are taken for every pipe, so that the processor can foresee the loop
_WIDE = np.float32(4)  # steps in a cell, from which it is quicker to sum cell by cell than step by step
_ROUNDING = 0.01  # steps, more than float32 moves an edge by
_TRACE = 1e-20  # steps of the latest inflow in every cell, so that a part cell of no length has a value


@separate_kernel
def refill_linearly(plug_flow: PlugFlow, route: Route, cells: np.ndarray, work: PlugWork) -> None:
    """Every pipe, where the water only decays by the first order, or only ages."""
    keep_loops_rolled()
    series, steps = work.series[0], work.steps
    hours = (work.step + work.slack) / HOUR if plug_flow.kinetics.law == AGEING else 0.0
    step_ageing, run_ageing = spread(hours), spread(hours * steps)
    for link, passage in enumerate(route.links):
        plugs, lane = work.plugs[row_of(link)], lane_of(link)
        at, shift = 0, int(plugs.shift[lane])
        joint, count = int(plugs.joint[lane]), int(plugs.cells[lane])
        while at + WIDTH <= joint:
            old = load(cells, place(plugs, lane, at + shift))
            store(cells, place(plugs, lane, at), old * plugs.run_survival[lane] + run_ageing)
            at += WIDTH
        while at < count:
            water, age = _refilled(plugs, lane, work, cells, series[unsigned(passage.upstream)], at, steps)
            store(cells, place(plugs, lane, at), water * survival_for(plugs, lane, age) + age * step_ageing)
            at += WIDTH


@separate_kernel
def refill_reacted(plug_flow: PlugFlow, route: Route, substances: Any, work: PlugWork) -> None:
    """Every pipe, under the general law."""
    for link, passage in enumerate(route.links):
        plugs, lane = work.plugs[row_of(link)], lane_of(link)
        age, upstream = spread(0.0), max(passage.upstream, 0)
        for at in range(0, int(plugs.cells[lane]), WIDTH):
            for row, substance in enumerate(substances):
                water, age = _refilled(plugs, lane, work, substance.cell, work.series[row, upstream], at, work.steps)
                store(work.parcels[row], 0, water)
            react_lanes(plug_flow.kinetics, work.rates[link], work.parcels, 0, age * work.step, WIDTH)
            for row, substance in enumerate(substances):
                store(substance.cell, place(plugs, lane, at), load(work.parcels[row], 0))


@inline_kernel
def _refilled(
    plugs: Any, lane: int, work: PlugWork, cells: np.ndarray, inflow: np.ndarray, at: int, steps: int
) -> tuple[Lanes, Lanes]:
    """Eight cells from `at`, in the state's order, and the mean of the run's steps that their water has been there."""
    keep_loops_rolled()
    earliest, width = plugs.earliest[lane], plugs.width[lane]
    order, first = turned(plugs, lane, lane_numbers()), np.float32(at) - plugs.joint[lane]
    above_joint = order + first
    low = min(max(plugs.joint_full[lane] + (above_joint - 1) * width, earliest), steps)
    high = min(max(plugs.joint_full[lane] + above_joint * width, earliest), steps)
    if steps <= _FEW_STEPS:
        new = _sum_by_step(inflow, low, high, 0, steps)
    elif width < _WIDE:
        start = max(plugs.joint_full[lane] + (first - 1) * width, earliest)
        first_step, end = max(int(start - _ROUNDING), 0), int(start + WIDTH * width + _ROUNDING) + 1
        new = _sum_by_step(inflow, low, high, first_step, min(end, steps))
    else:
        new = _sum_by_cell(plugs, lane, work, inflow, low, high, min(max(-int(first), 0), WIDTH))
    latest = _TRACE * spread(inflow[unsigned(LEAD + steps - 1)])
    if first > 0 or plugs.joint[lane] + plugs.joint_old[lane] == 0:  # no old water is left here
        return (new + latest) / (high - low + _TRACE), steps - 0.5 * (low + high)
    came_from = at + int(plugs.shift[lane])
    source = min(came_from, int(plugs.cells[lane]) - WIDTH)
    old_lanes = turned(plugs, lane, min(order + (came_from - source), WIDTH - 1))
    old = pick(load(cells, place(plugs, lane, source)), old_lanes)
    old_length = where_less(above_joint, 0, 1.0, where_less(above_joint, 1, plugs.joint_old[lane], 0.0))
    per_length = 1 / (old_length + (high - low) + _TRACE)
    water = old_length * old + new + latest
    age = old_length * steps + (high - low) * (steps - 0.5 * (low + high))
    return water * per_length, age * per_length


@inline_kernel
def _sum_by_step(inflow: np.ndarray, low: Lanes, high: Lanes, first: int, end: int) -> Lanes:
    """The integral of the inflow from each `low` to its `high`, which lie within the steps from `first` to `end`."""
    keep_loops_rolled()
    summed = spread(0.0)
    before, time = low, spread(first)
    while first < end:
        time += 1
        until = min(max(time, low), high)
        summed += (until - before) * inflow[unsigned(LEAD + first)]
        before, first = until, first + 1
    return summed


@inline_kernel
def _sum_by_cell(
    plugs: Any, lane: int, work: PlugWork, inflow: np.ndarray, low: Lanes, high: Lanes, first: int
) -> Lanes:
    """The integrals of `_sum_by_step` for wide cells, taken cell by cell from the `first` in the order of flow."""
    keep_loops_rolled()
    store(work.starts, 0, floor(low))
    store(work.cuts, 0, low - floor(low))
    store(work.ends, 0, high - floor(low))
    reach, first_lane = int(min(plugs.width[lane], work.steps)) + 2, where_less(lane_numbers(), 1, 1.0, 0.0)
    lowest = first if plugs.direction[lane] > 0 else 0
    for cell in range(unsigned(lowest), unsigned(lowest + WIDTH - first)):
        at, left = LEAD + int(work.starts[cell]), work.ends[cell] - lane_numbers()
        water, end = (min(max(left, 0.0), 1.0) - first_lane * work.cuts[cell]) * load(inflow, at), at + reach
        while at + WIDTH < end:
            at, left = at + WIDTH, left - WIDTH
            water += min(max(left, 0.0), 1.0) * load(inflow, at)
        store(work.sums, cell * unsigned(WIDTH), water)
    return where_less(low, high, totals(work.sums), 0.0)
