"""Carry a series of concentrations through one link. Every form is positive and conserves mass."""

from typing import Any

import numpy as np

from qahc_env.compiled.jit import simd_kernel
from qahc_env.quality.grid import LANES
from qahc_env.quality.stencil import MOST_REGISTERS, advect_strip


@simd_kernel
def carry(pipe: Any, passage: Any, cells: np.ndarray, inflow: np.ndarray, outflow: np.ndarray) -> None:
    direction = 1 if passage.upstream == pipe.start else -1
    inlet = pipe.first_cell if direction == 1 else pipe.first_cell + pipe.cells - 1
    courant, survival, remaining = passage.courant, passage.survival, pipe.cells
    if remaining == 0:
        for step in range(len(inflow)):
            outflow[step] = inflow[step]
        return
    if courant >= remaining:
        _flush(cells[pipe.first_cell : pipe.first_cell + remaining], remaining / courant, survival, inflow, outflow)
        return
    while courant <= 1 and remaining >= LANES:
        strips = -(-remaining // (LANES * MOST_REGISTERS))
        registers = remaining // LANES // strips
        advect_strip(cells[inlet:], direction, registers, inflow, outflow, survival * (1 - courant), survival * courant)
        inlet, remaining, inflow = inlet + direction * LANES * registers, remaining - LANES * registers, outflow
    if remaining:
        _shift(cells, inlet, direction, remaining, courant, survival, inflow, outflow)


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
) -> None:
    """Upwind at any Courant number below `count`: move on by its whole part, and mix by its fraction."""
    whole = int(courant)
    fraction, per_cell = courant - whole, 1 / courant
    stay, move = survival * (1 - fraction), survival * fraction
    outlet, jump = inlet + direction * (count - 1), direction * whole
    for step in range(len(inflow)):
        entering, leaving = inflow[step], fraction * cells[np.uint64(outlet - jump)]
        at = outlet
        while at != outlet - jump:
            leaving += cells[np.uint64(at)]
            at -= direction
        outflow[step] = leaving * per_cell
        at = outlet
        while at != inlet + jump:
            cells[np.uint64(at)] = stay * cells[np.uint64(at - jump)] + move * cells[np.uint64(at - jump - direction)]
            at -= direction
        cells[np.uint64(at)] = stay * cells[np.uint64(inlet)] + move * entering
        while at != inlet:
            at -= direction
            cells[np.uint64(at)] = survival * entering
