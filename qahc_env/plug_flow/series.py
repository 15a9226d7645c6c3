"""Whole series of one node: rows of `PlugWork.series`, of which `steps` values count."""

import numpy as np

from qahc_env.compiled.jit import inline_kernel
from qahc_env.compiled.lanes import WIDTH, Lanes, lane_numbers, load, spread, store, total, where_less
from qahc_env.plug_flow.params_and_state import LEAD

_ROUNDING = 2e-6  # by which float32 may move water that lies exactly on a limit


@inline_kernel
def hold(series: np.ndarray, value: float, steps: int) -> None:
    for at in range(0, steps, WIDTH):
        store(series, LEAD + at, value)


@inline_kernel
def dose(series: np.ndarray, added: float, floor: float, steps: int) -> float:
    """Returns the sum over the steps of what was injected."""
    injected = spread(0.0)
    for at in range(0, steps, WIDTH):
        before = load(series, LEAD + at)
        after = max(before + added, floor)
        store(series, LEAD + at, after)
        injected += _first(steps - at, after - before)
    return total(injected)


@inline_kernel
def sum_of(series: np.ndarray, steps: int) -> float:
    summed, at = spread(0.0), 0
    while at + WIDTH < steps:
        summed, at = summed + load(series, LEAD + at), at + WIDTH
    return total(summed + _first(steps - at, load(series, LEAD + at)))


@inline_kernel
def steps_between(series: np.ndarray, low: float, high: float, steps: int) -> float:
    lowest, highest = spread(low * (1 - _ROUNDING)), spread(high * (1 + _ROUNDING))
    count, at = spread(0.0), 0
    while at + WIDTH < steps:
        count, at = count + _is_between(load(series, LEAD + at), lowest, highest), at + WIDTH
    return total(count + _first(steps - at, _is_between(load(series, LEAD + at), lowest, highest)))


@inline_kernel
def _is_between(values: Lanes, lowest: Lanes, highest: Lanes) -> Lanes:
    return where_less(values, lowest, 0.0, where_less(highest, values, 0.0, 1.0))


@inline_kernel
def _first(count: int, values: Lanes) -> Lanes:
    return where_less(lane_numbers(), count, values, 0.0)
