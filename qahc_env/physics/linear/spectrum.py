"""Eigenvalues of a small symmetric matrix. LAPACK would need SciPy at start-up and allocate in every step."""

import math

import numpy as np

from qahc_env.compiled.jit import inline_kernel, kernel, unsigned

_MOST_SHIFTS = 60
_ONE = unsigned(1)
_NEGLIGIBLE = 1e-28  # a squared coupling, as a share of the squared norm


@kernel
def eigenvalues(matrix: np.ndarray, values: np.ndarray, spare: np.ndarray) -> None:
    """Write the eigenvalues of the first `len(values)` rows and columns into `values`, in no order.

    It reads only the lower triangle, and destroys it.
    """
    couplings = spare[0]
    _tridiagonalise(matrix, values, couplings, spare[1])
    norm = 0.0
    for row in range(len(values)):
        norm += values[row] * values[row] + couplings[row]
    for done in range(len(values) - 1):
        last = unsigned(len(values) - 1 - done)
        for _ in range(_MOST_SHIFTS):
            first = last
            while first > 0 and couplings[first] > _NEGLIGIBLE * norm:
                first -= _ONE
            if first == last:
                break
            _shifted_qr(values, couplings, first, last)


@inline_kernel
def _tridiagonalise(matrix: np.ndarray, diagonal: np.ndarray, couplings: np.ndarray, image: np.ndarray) -> None:
    """By Householder reflections. `couplings[i]` is the square of the entry that joins i - 1 and i."""
    for done in range(len(diagonal)):
        last = unsigned(len(diagonal) - 1 - done)
        normal, square = matrix[last], 0.0
        for column in range(last):
            square += normal[column] * normal[column]
            image[column] = 0.0
        diagonal[last], couplings[last] = normal[last], square
        if last < 2 or square < 1e-200:
            continue
        length = math.copysign(math.sqrt(square), normal[last - _ONE])
        scale = 1 / (square + length * normal[last - _ONE])
        normal[last - _ONE] += length
        for row in range(last):
            summed = matrix[row, row] * normal[row]
            for column in range(row):
                summed += matrix[row, column] * normal[column]
                image[column] += matrix[row, column] * normal[row]
            image[row] += summed
        along = 0.0
        for row in range(last):
            along += image[row] * normal[row]
        for row in range(last):
            image[row] = scale * (image[row] - scale * along / 2 * normal[row])
            for column in range(row + _ONE):
                matrix[row, column] -= normal[row] * image[column] + image[row] * normal[column]


@inline_kernel
def _shifted_qr(diagonal: np.ndarray, couplings: np.ndarray, first: int, last: int) -> None:
    """One step with Wilkinson's shift, in the form of Pal, Walker and Kahan, which needs no root for a rotation."""
    half_gap = (diagonal[last - _ONE] - diagonal[last]) / 2
    root = math.copysign(math.sqrt(half_gap * half_gap + couplings[last]), half_gap)
    shift = diagonal[last] - couplings[last] / (half_gap + root)
    cosine, sine = 1.0, 0.0  # these two and the pivot are squares
    gamma = diagonal[first] - shift
    pivot = gamma * gamma
    for row in range(first, last):
        coupling, below = couplings[row + _ONE], diagonal[row + _ONE]
        old_cosine, old_gamma = cosine, gamma
        radius, scaled_gamma = pivot + coupling, pivot * (below - shift) - coupling * gamma
        couplings[row] = sine * radius
        inverse, divisor = 1 / radius, pivot * radius
        cosine, sine = pivot * inverse, coupling * inverse
        gamma = scaled_gamma * inverse
        diagonal[row] = old_gamma + below - gamma
        # This is gamma^2 / cosine, in a form that waits for one division and not for two.
        pivot = scaled_gamma * scaled_gamma / divisor if divisor > 1e-280 else old_cosine * coupling
    couplings[last], diagonal[last] = sine * pivot, gamma + shift
