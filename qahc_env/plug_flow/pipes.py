"""Move a pipe's water on by a whole run of steps: first what leaves it, and then what it holds at the end.

In the order of flow the cells are numbered from the outlet. The outlet cell has lost as large a share as the inlet cell
has gained, and that share is the `offset`. So the water lies from position `offset` to `offset` + cells - 1.
"""

from typing import Any

import numpy as np

from qahc_env.compiled.jit import inline_kernel
from qahc_env.compiled.lanes import WIDTH, Lanes, lane_numbers, load, pick, spread, store, where_less
from qahc_env.plug_flow.params_and_state import LEAD, PlugFlow, PlugWork
from qahc_env.plug_flow.reactions import react_lanes, slow_survival
from qahc_env.plug_flow.resample import mean_between, resample
from qahc_env.quality.grid import Chlorine
from qahc_env.quality.route import Route


@inline_kernel
def set_plug(plug: Any, pipe: Any, volume_a_step: float) -> None:
    moves = pipe.cells > 0 and volume_a_step > 0
    plug.delay = pipe.volume / volume_a_step if moves else 0.0
    plug.steps_a_cell = plug.delay / (pipe.cells - 1) if moves else 0.0
    plug.cells_a_step = volume_a_step * (pipe.cells - 1) / pipe.volume if moves else 0.0


@inline_kernel
def deliver(
    plug_flow: PlugFlow, route: Route, substances: Any, work: PlugWork, link: int, share: float, adds: bool
) -> None:
    """Put this `share` of what leaves a link into its downstream node's series, or add it. The pipe stays as it is."""
    pipe, passage, plug, rates = plug_flow.grid.links[link], route.links[link], work.plugs[link], work.rates[link]
    steps, is_forward = work.steps, passage.upstream == pipe.start
    for row, substance in enumerate(substances):
        offset = _offset(substance.fill[link], is_forward)
        if pipe.cells:
            leaving_cells = min(int(offset + steps * plug.cells_a_step) + 1, pipe.cells)
            _read_cells(substance, pipe, is_forward, 0, leaving_cells, work.cells[row])
        inflow = work.series[row, passage.upstream]
        _let_out(plug, pipe.cells, offset, work.cells[row], inflow, work.leaving[row], steps)
    seconds, longest, at = (lane_numbers() + 0.5) * route.step, spread(plug.delay * route.step), 0
    is_slow, growth, later = rates.is_slow, spread(-rates.decay), spread(WIDTH * route.step)
    while at < steps:
        weight = spread(share)
        if is_slow:
            weight *= slow_survival(growth * min(seconds, longest))
        else:
            react_lanes(plug_flow.kinetics, rates, work.leaving, at, min(seconds, longest), steps)
        for row in range(len(substances)):
            series, arriving = work.series[row, passage.downstream], weight * load(work.leaving[row], at)
            store(series, LEAD + at, arriving + load(series, LEAD + at) if adds else arriving)
        at, seconds = at + WIDTH, seconds + later


@inline_kernel
def _let_out(
    plug: Any, count: int, offset: float, cells: np.ndarray, inflow: np.ndarray, leaving: np.ndarray, steps: int
) -> None:
    """What the pipe held leaves first. After that its inflow does, delayed by `whole` steps and a `part` of one."""
    whole = int(min(plug.delay, steps))
    if whole:
        resample(cells, count, offset, plug.cells_a_step, leaving, whole)
    if whole == steps:
        return
    part, at = plug.delay - whole, whole - whole % WIDTH
    last_held = part * mean_between(cells, offset + whole * plug.cells_a_step, offset + count - 1) if count else 0.0
    held = where_less(lane_numbers(), whole - at + 1, last_held, 0.0)
    held = where_less(lane_numbers(), whole - at, load(leaving, at), held)
    while at < steps:
        entered = LEAD + at - whole
        store(leaving, at, held + part * load(inflow, entered - 1) + (1 - part) * load(inflow, entered))
        at, held = at + WIDTH, spread(0.0)


@inline_kernel
def refill(plug_flow: PlugFlow, route: Route, substances: Any, work: PlugWork, link: int) -> None:
    """Shift a pipe's cells on, fill those that have entered from its upstream node's series, and let all react."""
    pipe, passage, plug, rates = plug_flow.grid.links[link], route.links[link], work.plugs[link], work.rates[link]
    steps, last, width, is_forward = work.steps, pipe.cells - 1, plug.steps_a_cell, passage.upstream == pipe.start
    offset = _offset(substances[0].fill[link], is_forward)
    shift = int(offset + steps * plug.cells_a_step)
    new_offset = offset + steps * plug.cells_a_step - shift
    # Cell `joint` is the lowest with new water, which entered from step `low` to `high`. Above it all water is new.
    joint = max(last - shift, 0)
    high = (joint + 1 - (last - shift) - offset) * width if shift else float(steps)
    low, last_low = max(steps - plug.delay, 0.0), steps - new_offset * width
    old = min(max(last - shift + offset - new_offset, 0.0), offset)
    new = max(high - low, 0.0) * plug.cells_a_step
    new_share = new / (old + new) if old > 0 else 1.0
    for row, substance in enumerate(substances):
        cells = work.cells[row]
        _read_cells(substance, pipe, is_forward, shift, pipe.cells - shift, cells)
        if plug.cells_a_step:
            inflow = work.series[row, passage.upstream, LEAD:]
            cells[joint] = new_share * mean_between(inflow, low, high) + (1 - new_share) * cells[joint]
            if shift:
                resample(inflow, steps, high, width, cells[joint + 1 :], last - joint - 1)
                cells[last] = mean_between(inflow, last_low, steps)
            substance.fill[link] = _offset(new_offset, is_forward)
    # Each cell reacts from the mean step at which its water entered, where that of old water is 0.
    joint_entered = new_share * (low + high) / 2 if plug.cells_a_step else 0.0
    last_entered = (last_low + steps) / 2 if shift else joint_entered
    above_joint, at = lane_numbers() - joint, 0
    is_slow, growth = rates.is_slow, spread(-rates.decay)
    while at < last:
        entered = where_less(above_joint, last - joint, high + (above_joint - 0.5) * width, last_entered)
        entered = where_less(above_joint, 1, where_less(above_joint, 0, 0.0, joint_entered), entered)
        seconds, survival = (steps - entered) * route.step, spread(1.0)
        if is_slow:
            survival = slow_survival(growth * seconds)
        else:
            react_lanes(plug_flow.kinetics, rates, work.cells, at, seconds, pipe.cells)
        for row, substance in enumerate(substances):
            water = _turned(survival * load(work.cells[row], at), is_forward)
            store(substance.cell, _place(pipe, is_forward, at), water)
        at, above_joint = at + WIDTH, above_joint + WIDTH


@inline_kernel
def _offset(fill: float, is_forward: bool) -> float:
    """From the share of a cell that the pipe's first cell has, or the other way round."""
    return min(fill if is_forward else 1 - fill, 1 - 1e-12)


@inline_kernel
def _read_cells(substance: Chlorine, pipe: Any, is_forward: bool, first: int, count: int, cells: np.ndarray) -> None:
    """Copy `count` cells in the order of flow, from the `first` in that order."""
    at = 0
    while at < count:
        store(cells, at, _turned(load(substance.cell, _place(pipe, is_forward, first + at)), is_forward))
        at += WIDTH


@inline_kernel
def _place(pipe: Any, is_forward: bool, from_outlet: int) -> int:
    """Where eight cells lie in the state, which numbers them from the pipe's start."""
    return pipe.first_cell + (pipe.cells - WIDTH - from_outlet if is_forward else from_outlet)


@inline_kernel
def _turned(cells: Lanes, is_forward: bool) -> Lanes:
    return pick(cells, abs(lane_numbers() - (WIDTH - 1) * is_forward))
