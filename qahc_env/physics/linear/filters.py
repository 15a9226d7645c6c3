"""A pipe that starts free of chlorine, at constant flow, as a linear filter from its inflow to its outflow.

This is the scheme of `pipes.carry` without its cells: a filter costs less, and can skip the steps that do not matter.
"""

from typing import Any

import numpy as np

from qahc_env.compiled.jit import inline_kernel, kernel, unsigned
from qahc_env.compiled.packed import Floats, Matrix, Packed
from qahc_env.physics.linear.filter_loops import HALF, STAGE_REGISTERS, TAPS, Run, cascade, convolve
from qahc_env.physics.transport.grid import LANES, Grid


class Filters(Packed):
    """Series, and the scratch space to filter them."""

    series: Matrix  # a row holds the lanes of one step after another. The last row is scratch
    lanes: int
    steps: int
    stride: int  # the steps in a row, which ends in some that may be spoilt
    taps: Floats
    content: Floats  # of the cells of one pipe


def empty_filters(grid: Grid, count: int, steps: int, wanted_lanes: int) -> Filters:
    most_cells, stride = grid.links.cells.max(initial=0), steps // 2 * 2 + 2
    lanes = HALF if wanted_lanes <= HALF else LANES
    series, taps = np.zeros((count + 1, stride * lanes)), np.zeros(most_cells + 1 + TAPS)
    return Filters(series=series, lanes=lanes, steps=steps, stride=stride, taps=taps, content=np.zeros(most_cells))


@inline_kernel
def delay_of(cells: int, courant: float) -> int:
    """The steps that the first chlorine takes to pass so many cells."""
    return int(cells / (np.floor(courant) + 1))


@inline_kernel
def filter_pipe(filters: Filters, passage: Any, cells: int, drawn: float, delay: int, gain: float, run: Run) -> None:
    """Give `gain` times the mean of the last `drawn` of a pipe's first `cells`, as each step finds them.

    The outflow draws as many cells as the Courant number. `delay` is the first step after an impulse at which they
    can hold any of it, and the run's target is where that step goes.
    """
    taps = filters.taps
    courant, survival = passage.courant, passage.survival
    if cells and courant < 1:
        _creep(filters, cells, survival * (1 - courant), survival * courant, gain, run)
        return
    if drawn >= cells and courant >= cells:
        held = cells / drawn if cells else 0.0
        taps[0], taps[1] = 1 - held, held * survival
        last = 1
    else:
        last = _shift_taps(filters, cells, drawn, courant, survival)
    taps[unsigned(last + 1)] = taps[unsigned(last + 2)] = 0.0
    source, target, steps, adds = run
    while delay <= last and steps > 0:
        weights = gain * taps[unsigned(delay)], gain * taps[unsigned(delay + 1)], gain * taps[unsigned(delay + 2)]
        convolve(filters.series, filters.lanes, (source, target, steps, adds), weights)
        delay, target = delay + TAPS, target + TAPS
        steps, adds = steps - TAPS, True


@kernel
def _creep(filters: Filters, cells: int, stay: float, move: float, gain: float, run: Run) -> None:
    """Below a Courant number of 1, each cell keeps `stay` of its chlorine and gets `move` of that upstream."""
    source, target, steps, adds = run
    scratch = (len(filters.series) - 1) * filters.stride
    most = STAGE_REGISTERS * (2 if filters.lanes == HALF else 1)
    while cells:
        stages = max(min(cells // LANES * LANES, most), 1)
        cells -= stages
        scale = move**stages
        into, is_added, scale = (scratch, False, scale) if cells else (target, adds, gain * scale)
        cascade(filters.series, filters.lanes, (source, into, steps, is_added), (stages, stay, scale))
        source = scratch


@inline_kernel
def _shift_taps(filters: Filters, cells: int, drawn: float, courant: float, survival: float) -> int:
    """Follow an impulse that moves on by the whole part of the Courant number, and mixes by its fraction.

    `content` moves along with the whole part, so the end of the pipe comes nearer. Returns the number of steps taken.
    """
    content, whole = filters.content, int(courant)
    stay, move = survival * (1 - (courant - whole)), survival * (courant - whole)
    entering = courant
    for cell in range(cells):
        content[cell], entering = survival * min(max(entering, 0.0), 1.0), entering - 1
    step = 0
    while cells > 0:
        summed = upstream = 0.0
        share = drawn - (cells - 1)
        for cell in range(cells):
            summed, share = summed + content[cell] * min(max(share, 0.0), 1.0), share + 1
            content[cell], upstream = stay * content[cell] + move * upstream, content[cell]
        step, cells = step + 1, cells - whole
        filters.taps[unsigned(step)] = summed / drawn
    return step
