"""Logarithms and powers of two of a block of numbers. The C library's `pow` would be half of a Newton step."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from qahc_env.compiled.blocks import multiply_add, reinterpret
from qahc_env.compiled.jit import inline_kernel

_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
ROUNDER = 1.5 * 2.0**_MANTISSA_BITS  # adding it rounds a float to a whole number, which its lowest bits then hold
_ROUNDER_BITS, _ONE_BITS, _ROOT_HALF_BITS = np.array([ROUNDER, 1.0, math.sqrt(0.5)]).view(np.int64).tolist()


def _economised(series: list[float], low: float, high: float, terms: int) -> tuple[float, ...]:
    """The polynomial of so many terms that is about the nearest to a power series between `low` and `high`."""
    for degree in range(len(series) - 1, terms - 1, -1):
        chebyshev = np.polynomial.Chebyshev.basis(degree, [low, high]).convert(kind=Polynomial).coef
        series = (series - series[degree] / chebyshev[degree] * chebyshev)[:degree].tolist()
    return tuple(series)


# log2((1 + s) / (1 - s)) / s in powers of s^2, and 2^f in powers of f.
_LOG2 = _economised([2 / math.log(2) / (2 * k + 1) for k in range(11)], 0.0, (3 - math.sqrt(8)) ** 2, 8)
_EXP2 = _economised([math.log(2) ** k / math.factorial(k) for k in range(15)], -0.5, 0.5, 12)


@inline_kernel
def log2(number: Any) -> Any:
    """The base-2 logarithm of positive numbers, good to the last bit or two."""
    bits = reinterpret(number)
    twos = ((bits + (_ONE_BITS - _ROOT_HALF_BITS)) >> _MANTISSA_BITS) - _EXPONENT_BIAS
    mantissa = reinterpret(bits - (twos << _MANTISSA_BITS))  # within a factor of root 2 of one
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square = s * s
    fourth = square * square
    series = multiply_add(_cubic(_LOG2[4:], square, fourth), fourth * fourth, _cubic(_LOG2[:4], square, fourth))
    return multiply_add(s, series, reinterpret(twos + _ROUNDER_BITS) - ROUNDER)


@inline_kernel
def exp2(number: Any) -> Any:
    """2 to this power, good to the last bit or two. The power is clipped to the range of normal floats."""
    number = max(min(number, 1023.0), -1022.0)
    rounded = number + ROUNDER
    f = number - (rounded - ROUNDER)
    square = f * f
    fourth = square * square
    tail = multiply_add(_cubic(_EXP2[8:], f, square), fourth, _cubic(_EXP2[4:8], f, square))
    twos = reinterpret((reinterpret(rounded) + _EXPONENT_BIAS) << _MANTISSA_BITS)
    return multiply_add(tail, fourth, _cubic(_EXP2[:4], f, square)) * twos


@inline_kernel
def _cubic(terms: Any, x: Any, square: Any) -> Any:
    """A cubic in `x`, summed in two halves that do not wait for each other (Estrin's scheme)."""
    return multiply_add(multiply_add(terms[3], x, terms[2]), square, multiply_add(terms[1], x, terms[0]))
