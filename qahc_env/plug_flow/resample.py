"""Means of a step function over intervals: from cells to steps as water leaves a pipe, and back as it enters.

Value i of a source holds from position i to i + 1. Every mean is a sum with positive weights, so it conserves mass.
Sources and targets need a vector of finite padding past their ends.
"""

import numpy as np

from qahc_env.compiled.jit import inline_kernel
from qahc_env.compiled.lanes import WIDTH, floor, lane_numbers, load, pick, spread, store, total

_SHORTEST = 1e-3  # float32 cannot weigh a shorter interval
_LAST_LANE = WIDTH - 0.5


@inline_kernel
def mean_between(source: np.ndarray, low: float, high: float) -> float:
    low = max(min(low, high - _SHORTEST), 0.0)
    length = max(high - low, _SHORTEST)
    return _integral(source, low, length, length + low % 1) / length


@inline_kernel
def resample(source: np.ndarray, size: int, first: float, stride: float, target: np.ndarray, count: int) -> None:
    """The means over `count` intervals of `stride` each, from `first` on. They lie within the source's `size`."""
    if stride > 1:
        inverse = 1 / stride
        for at in range(count):
            target[at] = _integral(source, first + at * stride, stride, stride + 1) * inverse
        return
    offsets, inverse, at = lane_numbers() * stride, spread(1 / stride), 0
    while at < count:
        start = first + at * stride
        base = min(int(start), size - 1)
        positions = min(offsets + (start - base), min(size - 1.0 - base, _LAST_LANE))
        in_next = min(max((positions - floor(positions) + (stride - 1)) * inverse, 0.0), 1.0)
        own = pick(load(source, base), positions)
        store(target, at, own + in_next * (pick(load(source, base + 1), positions) - own))
        at += WIDTH


@inline_kernel
def _integral(source: np.ndarray, low: float, length: float, reach: float) -> float:
    """`reach` bounds how many values it touches. One bound for many intervals keeps the loop predictable."""
    at = int(low)
    to_end = (low - at + length) - lane_numbers()
    weights = min(min(to_end, lane_numbers() + (1 - (low - at))), min(length, 1.0))
    summed = max(weights, 0.0) * load(source, at)
    while reach > WIDTH:
        at, reach, to_end = at + WIDTH, reach - WIDTH, to_end - WIDTH
        summed += min(max(to_end, 0.0), 1.0) * load(source, at)
    return total(summed)
