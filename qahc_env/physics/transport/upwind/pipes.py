"""Carry a series of concentrations through one link. Every form is positive and conserves mass."""

from typing import Any

import numpy as np

from qahc_env.compiled.jit import inline_kernel, kernel, simd_kernel
from qahc_env.physics.transport.grid import LANES
from qahc_env.physics.transport.upwind.stencil import LONGEST_STRIP, advect_strip, scale_by_powers

# The stencil divides by its coefficients, and by a power of one of them for each step. That must stay below 1e200.
_LEAST_COEFFICIENT, _SAFE_STEPS = 1e-24, 8
_MOST_GROWTH = 460.0

_Path = tuple[int, int, int]  # through a pipe's cells: the inlet cell, the direction (1 or -1) and their count


@kernel
def carry(
    pipe: Any, passage: Any, cells: np.ndarray, inflow: np.ndarray, outflow: np.ndarray, history: np.ndarray
) -> None:
    """Fill `outflow` from `inflow`, and move the pipe's cells on by as many steps. `history` is scratch space."""
    direction = 1 if passage.upstream == pipe.start else -1
    inlet = pipe.first_cell if direction == 1 else pipe.first_cell + pipe.cells - 1
    courant, survival = passage.courant, passage.survival
    count = pipe.cells
    if count == 0:
        for step in range(len(inflow)):
            outflow[step] = inflow[step]
    elif courant >= count:
        _flush(cells[pipe.first_cell : pipe.first_cell + count], count / courant, survival, inflow, outflow)
    elif courant > 1:
        _shift(cells, (inlet, direction, count), passage, inflow, outflow, history)
    else:
        stay, move = max(survival * (1 - courant), _LEAST_COEFFICIENT), max(survival * courant, _LEAST_COEFFICIENT)
        first, run = 0, len(inflow)
        growth = 1 / stay - 1  # at least log(1 / stay)
        if growth * run > _MOST_GROWTH:
            run = max(int(_MOST_GROWTH / growth), _SAFE_STEPS)
        while first < len(inflow):
            end = first + run
            _creep(cells, (inlet, direction, count), stay, move, inflow[first:end], outflow[first:end])
            first = end


@inline_kernel
def _creep(cells: np.ndarray, path: _Path, stay: float, move: float, inflow: np.ndarray, outflow: np.ndarray) -> None:
    """Upwind at a Courant number up to 1, one strip after another."""
    inlet, direction, count = path
    scale = 1 / scale_by_powers(inflow, outflow, 1 / stay)
    while count:
        length = count if count < LANES else min(count // LANES * LANES, LONGEST_STRIP)
        advect_strip(cells[inlet:], direction, length, outflow, move / stay, scale)
        inlet, count = inlet + direction * length, count - length
    scale_by_powers(outflow, outflow, stay)


@simd_kernel
def _flush(cells: np.ndarray, share: float, survival: float, inflow: np.ndarray, outflow: np.ndarray) -> None:
    """A pipe that is crossed within a step: its content is a share of the outflow, and the rest passes through."""
    content = 0.0
    for cell in range(len(cells)):
        content += cells[cell]
        cells[cell] = survival * inflow[-1]
    outflow[0] = share * content / len(cells) + (1 - share) * inflow[0]
    later_in, later_out = inflow[1:], outflow[1:]
    for step in range(len(later_in)):
        later_out[step] = share * survival * inflow[step] + (1 - share) * later_in[step]


@simd_kernel
def _shift(
    cells: np.ndarray, path: _Path, passage: Any, inflow: np.ndarray, outflow: np.ndarray, history: np.ndarray
) -> None:
    """Upwind at a Courant number between 1 and `count`: move on by its whole part, and mix by its fraction.

    No cell keeps any of its water, so each takes all its steps at once. Row 0 of `history` is the inflow.
    """
    inlet, direction, count = path
    courant, survival = passage.courant, passage.survival
    whole, steps = int(courant), len(inflow)
    fraction = courant - whole
    stay, move = survival * (1 - fraction), survival * fraction
    for step in range(steps):
        history[0, step], outflow[step] = inflow[step], 0.0
    for row in range(1, count + 1):
        cell = inlet + direction * (row - 1)
        own, later = history[row], history[row, 1:]
        near, far = history[max(row - whole, 0)], history[max(row - whole - 1, 0)]
        own[0] = cells[cell]
        for step in range(steps):
            later[step] = stay * near[step] + move * far[step]
        cells[cell] = own[steps]
        if row >= count - whole:
            share = (fraction if row == count - whole else 1.0) / courant
            for step in range(steps):
                outflow[step] += share * own[step]
