"""Whole series of one node: rows of `PlugWork.series`, of which `steps` values count."""

import numpy as np

from qahc_env.compiled.blocks import (
    WIDTH,
    Lanes,
    block_sum,
    lane_numbers,
    last_lane,
    load,
    pick,
    spread,
    store,
    where_less,
)
from qahc_env.compiled.jit import inline_kernel, keep_loops_rolled
from qahc_env.physics.transport.plug_flow.params_and_state import LEAD

_ROUNDING = 2e-6  # by which float32 may move water that lies exactly on a limit


@inline_kernel
def hold(series: np.ndarray, value: float, steps: int) -> None:
    keep_loops_rolled()
    for at in range(0, steps, WIDTH):
        store(series, LEAD + at, value)


@inline_kernel
def dose(series: np.ndarray, added: float, floor: float, steps: int) -> float:
    """Returns the sum over the steps of what was injected."""
    keep_loops_rolled()
    injected = spread(0.0)
    for at in range(0, steps, WIDTH):
        before = load(series, LEAD + at)
        after = max(before + added, floor)
        store(series, LEAD + at, after)
        injected += _first(steps - at, after - before)
    return block_sum(injected)


@inline_kernel
def sum_of(series: np.ndarray, steps: int) -> float:
    keep_loops_rolled()
    summed, at = spread(0.0), 0
    while at + WIDTH < steps:
        summed, at = summed + load(series, LEAD + at), at + WIDTH
    return block_sum(summed + _first(steps - at, load(series, LEAD + at)))


@inline_kernel
def count_and_sum(series: np.ndarray, low: float, high: float, steps: int) -> tuple[float, float]:
    """The number of steps whose value is from `low` to `high`, and the sum over all steps."""
    keep_loops_rolled()
    lowest, highest = spread(low * (1 - _ROUNDING)), spread(high * (1 + _ROUNDING))
    last = (steps - 1) & -WIDTH
    ending = load(series, LEAD + last)
    count, summed = _first(steps - last, _is_between(ending, lowest, highest)), _first(steps - last, ending)
    if last <= 2 * WIDTH:
        for at in range(0, last, WIDTH):
            values = load(series, LEAD + at)
            count, summed = count + _is_between(values, lowest, highest), summed + values
        return block_sum(count), block_sum(summed)
    least = most = load(series, LEAD)
    at = last % (2 * WIDTH)
    if at:
        summed += least
    while at < last:  # two vectors at a time, so that fewer sums wait for each other
        one, other = load(series, LEAD + at), load(series, LEAD + at + WIDTH)
        least, most = min(least, min(one, other)), max(most, max(one, other))
        summed, at = summed + (one + other), at + 2 * WIDTH
    if block_sum(_is_between(least, lowest, highest) * _is_between(most, lowest, highest)) == WIDTH:
        count += last // WIDTH
    elif block_sum(where_less(most, lowest, 0.0, 1.0)):  # seldom: the water crosses a limit, or is above the band
        for at in range(0, last, WIDTH):
            count += _is_between(load(series, LEAD + at), lowest, highest)
    return block_sum(count), block_sum(summed)


@inline_kernel
def lowest_and_highest(series: np.ndarray, steps: int) -> tuple[float, float]:
    keep_loops_rolled()
    lowest = highest = spread(series[LEAD])
    for at in range(0, steps, WIDTH):
        values = where_less(lane_numbers(), steps - at, load(series, LEAD + at), series[LEAD])
        lowest, highest = min(lowest, values), max(highest, values)
    for apart in (4, 2, 1):
        below = max(lane_numbers() - apart, 0.0)
        lowest, highest = min(lowest, pick(lowest, below)), max(highest, pick(highest, below))
    return last_lane(lowest), last_lane(highest)


@inline_kernel
def _is_between(values: Lanes, lowest: Lanes, highest: Lanes) -> Lanes:
    return where_less(values, lowest, 0.0, where_less(highest, values, 0.0, 1.0))


@inline_kernel
def _first(count: int, values: Lanes) -> Lanes:
    return where_less(lane_numbers(), count, values, 0.0)
