"""Carry a series of concentrations through one link. Every form is positive and conserves mass."""

from typing import Any

import numpy as np

from qahc_env.compiled.jit import kernel, simd_kernel
from qahc_env.quality.grid import LANES
from qahc_env.quality.stencil import LEAST_MOVE, LONGEST_STRIP, advect_strip


@kernel
def carry(
    pipe: Any, passage: Any, cells: np.ndarray, inflow: np.ndarray, outflow: np.ndarray, history: np.ndarray
) -> None:
    """`history` is scratch space."""
    direction = 1 if passage.upstream == pipe.start else -1
    inlet = pipe.first_cell if direction == 1 else pipe.first_cell + pipe.cells - 1
    courant, survival, count = passage.courant, passage.survival, pipe.cells
    if count == 0:
        for step in range(len(inflow)):
            outflow[step] = inflow[step]
    elif courant >= count:
        _flush(cells[pipe.first_cell : pipe.first_cell + count], count / courant, survival, inflow, outflow)
    elif courant > 1:
        _shift(cells, inlet, direction, count, courant, survival, inflow, outflow, history)
    else:
        stay, move = survival * (1 - courant), max(survival * courant, LEAST_MOVE)
        while count:
            strips = (count + LONGEST_STRIP - 1) // LONGEST_STRIP
            length = count if count < LANES else (count if strips == 1 else count // strips) // LANES * LANES
            advect_strip(cells[inlet:], direction, length, inflow, outflow, stay, move)
            inlet, count, inflow = inlet + direction * length, count - length, outflow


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
    cells: np.ndarray,
    inlet: int,
    direction: int,
    count: int,
    courant: float,
    survival: float,
    inflow: np.ndarray,
    outflow: np.ndarray,
    history: np.ndarray,
) -> None:
    """Upwind at a Courant number between 1 and `count`: move on by its whole part, and mix by its fraction.

    No cell keeps any of its water, so each takes all its steps at once. Row 0 of `history` is the inflow.
    """
    whole, steps = int(courant), len(inflow)
    fraction = courant - whole
    stay, move = survival * (1 - fraction), survival * fraction
    for step in range(steps):
        history[0, step], outflow[step] = inflow[step], 0.0
    for row in range(1, count + 1):
        cell, own, later = inlet + direction * (row - 1), history[row], history[row, 1:]
        near, far = history[max(row - whole, 0)], history[max(row - whole - 1, 0)]
        own[0] = cells[cell]
        for step in range(steps):
            later[step] = stay * near[step] + move * far[step]
        cells[cell] = own[steps]
        if row >= count - whole:
            share = (fraction if row == count - whole else 1.0) / courant
            for step in range(steps):
                outflow[step] += share * own[step]
