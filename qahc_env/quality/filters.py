"""A pipe that starts free of chlorine, at constant flow, as a linear filter from its inflow to its outflow.

This is the scheme of `pipes.carry` without its cells: a filter costs less, and can skip the steps that do not matter.
"""

from typing import Any

import numpy as np

from qahc_env.compiled.jit import inline_kernel, kernel
from qahc_env.compiled.packed import Floats, Matrix, Packed
from qahc_env.quality.filter_loops import MOST_STAGES, TAPS, cascade, convolve
from qahc_env.quality.grid import LANES, Grid
from qahc_env.quality.route import unsigned


class Filters(Packed):
    """Series, and the scratch space to filter them."""

    series: Matrix  # a row holds the lanes of one step after another. The last row is scratch
    steps: int
    taps: Floats
    content: Floats  # of the cells of one pipe


def empty_filters(grid: Grid, count: int, steps: int) -> Filters:
    most_cells = grid.links.cells.max(initial=0)
    return Filters(
        series=np.zeros((count + 1, steps * LANES)),
        steps=steps,
        taps=np.zeros(most_cells + 1 + TAPS),
        content=np.zeros(most_cells + 1),
    )


@inline_kernel
def delay_of(cells: int, courant: float) -> int:
    """The steps that the first chlorine takes to pass so many cells."""
    return int(cells / (np.floor(courant) + 1))


@inline_kernel
def filter_pipe(
    filters: Filters,
    passage: Any,
    cells: int,
    drawn: float,
    delay: int,
    gain: float,
    source: int,
    target: int,
    steps: int,
    adds: bool,
) -> None:
    """Give `gain` times the mean of the last `drawn` of a pipe's first `cells`, as each step finds them.

    The outflow draws as many cells as the Courant number. `delay` is the first step after an impulse at which they
    can hold any of it, and `target` is where that step goes. The other arguments are those of `filter_loops`.
    """
    series, taps, courant, survival = filters.series, filters.taps, passage.courant, passage.survival
    if cells and courant < 1:
        _creep(filters, cells, survival * (1 - courant), survival * courant, gain, source, target, steps, adds)
        return
    if drawn >= cells and courant >= cells:
        held = cells / drawn if cells else 0.0
        taps[0], taps[1], last = 1 - held, held * survival, 1
    else:
        last = _shift_taps(filters, cells, drawn, courant, survival)
    taps[unsigned(last + 1)] = taps[unsigned(last + 2)] = 0.0
    while delay <= last and steps > 0:
        weights = gain * taps[unsigned(delay)], gain * taps[unsigned(delay + 1)], gain * taps[unsigned(delay + 2)]
        convolve(series, source, target, steps, adds, weights)
        delay, target, steps, adds = delay + TAPS, target + TAPS, steps - TAPS, True


@kernel
def _creep(
    filters: Filters,
    cells: int,
    stay: float,
    move: float,
    gain: float,
    source: int,
    target: int,
    steps: int,
    adds: bool,
) -> None:
    """Below a Courant number of 1, each cell keeps `stay` of its chlorine and gets `move` of that upstream."""
    scratch = (len(filters.series) - 1) * filters.steps
    while cells:
        if cells < LANES:
            stages = 1
        elif cells <= MOST_STAGES:
            stages = cells // LANES * LANES
        else:
            stages = 2 * LANES
        cells -= stages
        scale = move**stages
        into, is_added, scale = (scratch, False, scale) if cells else (target, adds, gain * scale)
        cascade(filters.series, source, into, steps, is_added, stages, stay, scale)
        source = scratch


@inline_kernel
def _shift_taps(filters: Filters, cells: int, drawn: float, courant: float, survival: float) -> int:
    """Follow an impulse that moves on by the whole part of the Courant number, and mixes by its fraction.

    Returns the last step at which any of it is in the pipe.
    """
    content, whole = filters.content, int(courant)  # cells count from 1, and cell 0 stays empty
    stay, move = survival * (1 - (courant - whole)), survival * (courant - whole)
    for cell in range(cells):
        content[cell + 1] = survival * min(max(courant - cell, 0.0), 1.0)
    step = 0
    while step * whole < cells:
        step, summed = step + 1, 0.0
        for from_end in range(cells):
            cell = cells - from_end
            summed += content[unsigned(cell)] * min(max(drawn - from_end, 0.0), 1.0)
            near, far = unsigned(max(cell - whole, 0)), unsigned(max(cell - whole - 1, 0))
            content[unsigned(cell)] = stay * content[near] + move * content[far]
        filters.taps[step] = summed / drawn
    return step
