"""What a pipe holds after a run: its cells shifted on, and behind them the means of its inflow."""

from typing import Any

import numpy as np

from qahc_env.compiled.blocks import WIDTH, Lanes, floor, lane_numbers, load, pick, spread, store, totals, where_less
from qahc_env.compiled.jit import inline_kernel, keep_loops_rolled, separate_kernel, unsigned
from qahc_env.physics.transport.plug_flow.params_and_state import LEAD, PlugFlow, PlugWork
from qahc_env.physics.transport.plug_flow.plugs import flow_order, place, turned
from qahc_env.physics.transport.plug_flow.reactions import react_lanes, slow_survival

_FEW_STEPS = 16  # all of which are taken for every pipe, so that the processor can foresee the loop
_WIDE = 4.0  # steps in a cell, from which it is quicker to sum cell by cell than step by step
_ROUNDING = 0.01  # steps, more than float32 moves an edge by
_TRACE = 1e-20  # steps of the latest inflow in every cell, so that a part cell of no length has a value


@inline_kernel
def refill(plug_flow: PlugFlow, substances: Any, work: PlugWork, link: int) -> None:
    keep_loops_rolled()
    plug = work.plugs[link]
    if len(substances) > 1 or not plug.is_slow:
        _refill_reacted(plug_flow, substances, work, link)
        return
    cells, inflow = substances[0].cell, work.series[0, plug.upstream]
    growth, steps = spread(plug.growth), spread(work.steps)
    at = 0
    if plug.joint >= WIDTH:
        survival = slow_survival(growth * steps)
        while at + WIDTH <= plug.joint:
            store(cells, place(plug, at), survival * load(cells, place(plug, at + plug.shift)))
            at += WIDTH
    while at < plug.cells:
        water, entered = _refilled(plug, work, cells, inflow, at)
        store(cells, place(plug, at), water * slow_survival(growth * (steps - entered)))
        at += WIDTH


@separate_kernel
def _refill_reacted(plug_flow: PlugFlow, substances: Any, work: PlugWork, link: int) -> None:
    plug, entered = work.plugs[link], spread(0.0)
    for at in range(0, plug.cells, WIDTH):
        for row, substance in enumerate(substances):
            water, entered = _refilled(plug, work, substance.cell, work.series[row, plug.upstream], at)
            store(work.parcels[row], 0, water)
        seconds = (work.steps - entered) * (work.step + work.slack)
        react_lanes(plug_flow.kinetics, work.rates[link], work.parcels, 0, seconds, WIDTH)
        for row, substance in enumerate(substances):
            store(substance.cell, place(plug, at), load(work.parcels[row], 0))


@inline_kernel
def _refilled(plug: Any, work: PlugWork, cells: np.ndarray, inflow: np.ndarray, at: int) -> tuple[Lanes, Lanes]:
    """Eight cells from `at`, in the state's order, and the mean time at which their water entered: old water at 0."""
    keep_loops_rolled()
    steps, earliest = work.steps, plug.earliest
    order, first = flow_order(plug), np.float32(at - plug.joint)
    above_joint = order + first
    low = min(max(plug.joint_edge + (above_joint - 1) * plug.width, earliest), steps)
    high = min(max(plug.joint_edge + above_joint * plug.width, earliest), steps)
    if steps <= _FEW_STEPS:
        new = _sum_by_step(inflow, low, high, 0, steps)
    elif plug.width < _WIDE:
        start = max(plug.joint_edge + (first - 1) * plug.width, earliest)
        first_step, end = max(int(start - _ROUNDING), 0), int(start + WIDTH * plug.width + _ROUNDING) + 1
        new = _sum_by_step(inflow, low, high, first_step, min(end, steps))
    else:
        new = _sum_by_cell(plug, work, inflow, low, high, max(plug.joint - at, 0))
    source = min(at + plug.shift, plug.cells - WIDTH)
    old = pick(load(cells, place(plug, source)), turned(plug, min(order + (at + plug.shift - source), WIDTH - 1)))
    old_length = where_less(above_joint, 0, 1.0, where_less(above_joint, 1, plug.joint_old, 0.0))
    per_length = 1 / (old_length + (high - low) + _TRACE)
    water = old_length * old + new + _TRACE * spread(inflow[unsigned(LEAD + steps - 1)])
    return water * per_length, (high - low) * per_length * (0.5 * (low + high))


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
def _sum_by_cell(plug: Any, work: PlugWork, inflow: np.ndarray, low: Lanes, high: Lanes, first: int) -> Lanes:
    """The integrals of `_sum_by_step` for wide cells, taken cell by cell from the `first` in the order of flow."""
    keep_loops_rolled()
    starts, ends = work.values, work.edges[WIDTH:]
    cut, sums = work.edges, work.sums
    store(starts, 0, floor(low))
    store(cut, 0, low - floor(low))
    store(ends, 0, high - floor(low))
    reach, first_lane = int(min(plug.width, work.steps)) + 2, where_less(lane_numbers(), 1, 1.0, 0.0)
    lowest = first if plug.direction > 0 else 0
    for lane in range(lowest, lowest + WIDTH - first):
        at, left = LEAD + int(starts[unsigned(lane)]), ends[unsigned(lane)] - lane_numbers()
        water, end = (min(max(left, 0.0), 1.0) - first_lane * cut[unsigned(lane)]) * load(inflow, at), at + reach
        while at + WIDTH < end:
            at, left = at + WIDTH, left - WIDTH
            water += min(max(left, 0.0), 1.0) * load(inflow, at)
        store(sums, lane * WIDTH, water)
    return where_less(low, high, totals(sums), 0.0)
