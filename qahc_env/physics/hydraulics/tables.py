"""Curves and time patterns, packed end to end for kernels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qahc_env.compiled.jit import kernel
from qahc_env.compiled.packed import Floats, Ints, Matrix, Packed
from qahc_env.network import NONE, Network

X: Any
Y: Any
X, Y = np.arange(2)  # not literals, for each of which numba would compile another version


class Curves(Packed):
    first: Ints
    points: Matrix


class Patterns(Packed):
    first: Ints
    factors: Floats
    step: int
    start: int


def pack_curves(curves: Sequence[np.ndarray]) -> Curves:
    return Curves(first=np.cumsum([0, *map(len, curves)]), points=np.concatenate([np.zeros((0, 2)), *curves]))


def pack_patterns(network: Network) -> Patterns:
    return Patterns(
        first=np.cumsum([0, *map(len, network.patterns)]),
        factors=np.concatenate([[], *network.patterns]),
        step=network.options.pattern_step,
        start=network.options.pattern_start,
    )


@kernel
def interpolate(curves: Curves, curve: int, value: float, given: int) -> tuple[float, float]:
    """The other column and its slope where column `given` (X or Y) has this value. End segments are extended."""
    points = curves.points
    upper, last = curves.first[curve] + 1, curves.first[curve + 1] - 1
    for stride in (8, 1):  # a curve that a program has written may have hundreds of points
        while upper + stride <= last and points[upper + stride - 1, given] < value:
            upper += stride
    x, y = points[upper - 1, given], points[upper - 1, 1 - given]
    slope = (points[upper, 1 - given] - y) / (points[upper, given] - x)
    return y + slope * (value - x), slope


@kernel
def pattern_period(patterns: Patterns, time: float) -> int:
    return (int(time) + patterns.start) // patterns.step


@kernel
def pattern_factor(patterns: Patterns, pattern: int, period: int) -> float:
    if pattern == NONE:
        return 1.0
    first = patterns.first[pattern]
    return patterns.factors[first + period % (patterns.first[pattern + 1] - first)]
