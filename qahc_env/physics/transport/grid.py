"""The cells that pipes are cut into, and the chlorine in them."""

import math
from typing import Annotated, Any

import numpy as np

from qahc_env import limits
from qahc_env import network as nw
from qahc_env.compiled.jit import kernel
from qahc_env.compiled.packed import Floats, Ints, Packed, record, table

LANES = 4  # the stencil takes cells in fours

PIPE = record(
    start=int,
    end=int,
    first_cell=int,
    cells=int,  # numbered from the start; none in a pump or valve
    volume=float,
    traced=bool,  # chlorine that enters a link that is not traced is lost
)
MIXER = record(kind=int, tank=int, decay=float)


class Grid(Packed):
    nodes: Annotated[Any, MIXER, 1]
    links: Annotated[Any, PIPE, 1]
    first_incident: Ints
    incident: Ints  # the links at each node
    cells: int
    bulk_decay: Floats  # by link, as are the rest
    wall_decay: Floats
    wall_area: Floats  # for each m3 of water
    # These are empty where mass transfer limits no decay at a wall.
    reynolds_per_flow: Floats
    graetz_per_flow: Floats
    diffusion_resistance: Floats  # s/m: the diameter over the diffusivity
    turbulent_factor: float  # the Sherwood number over Re^0.88


class Substance(Packed):
    """How much of one substance the water holds: mg/L, but ug/L of THM and hours of age."""

    node: Floats
    cell: Floats
    # Under plug flow only:
    fill: Floats  # by link: the share of its first cell that is in the pipe. Then by tank: where its lowest water is
    stored: Floats  # the second zones and the layers of tanks that are not completely mixed


def cell_counts(network: nw.Network, peak_flow: np.ndarray, step: float, most: int) -> np.ndarray:
    """The paper's L / (v dt) at each link's highest flow, capped, and rounded down to what the stencil takes."""
    stable = pipe_volumes(network) / np.maximum(peak_flow * step, 1e-12)
    counts = np.maximum(np.minimum(stable, most) // LANES * LANES, LANES)
    return np.where(network.links.kind == nw.PIPE, counts, 0).astype(int)


def pipe_volumes(network: nw.Network) -> np.ndarray:
    return math.pi * network.links.diameter**2 / 4 * network.links.length


def build_grid(network: nw.Network, cells: np.ndarray, traced: np.ndarray | bool = True) -> Grid:
    limits.check(network.name, "cells", cells.sum(), limits.CELLS)
    links, count = network.links, len(network.nodes)
    nodes = table(MIXER, count, kind=network.nodes.kind, tank=nw.NONE)
    nodes.tank[network.tanks.node] = range(len(network.tanks))
    nodes.decay[network.tanks.node] = network.tanks.decay
    ends = np.concatenate([links.start, links.end])
    viscosity, diffusivity = network.options.viscosity, network.options.diffusivity
    limited = links if diffusivity > 0 and links.wall_decay.any() else links[:0]
    diameter, length = (np.where(limited.kind == nw.PIPE, size, 1.0) for size in (limited.diameter, limited.length))
    return Grid(
        nodes=nodes,
        links=table(
            PIPE,
            len(links),
            start=links.start,
            end=links.end,
            first_cell=np.cumsum(cells) - cells,
            cells=cells,
            volume=pipe_volumes(network),
            traced=traced,
        ),
        first_incident=np.append(0, np.cumsum(np.bincount(ends, minlength=count))),
        incident=np.argsort(ends, kind="stable") % max(len(links), 1),
        cells=cells.sum(),
        bulk_decay=links.bulk_decay,
        wall_decay=links.wall_decay,
        wall_area=4 / np.where(links.kind == nw.PIPE, links.diameter, np.inf),
        reynolds_per_flow=4 / (math.pi * diameter * viscosity),
        graetz_per_flow=4 / (math.pi * length * diffusivity),
        diffusion_resistance=diameter / diffusivity,
        turbulent_factor=0.0149 * (viscosity / diffusivity) ** 0.333 if diffusivity > 0 else 0.0,
    )


def no_chlorine(grid: Grid) -> Substance:
    return Substance(node=np.zeros(len(grid.nodes)), cell=np.zeros(grid.cells), fill=[], stored=[])


@kernel
def fill_pipes(grid: Grid, chlorine: Substance) -> None:
    """Fill each pipe with the water of its second node, as EPANET does at the start."""
    for pipe in grid.links:
        for cell in range(pipe.first_cell, pipe.first_cell + pipe.cells):
            chlorine.cell[cell] = chlorine.node[pipe.end]


@kernel
def pipe_ends_mean(grid: Grid, substance: Substance, junction: int) -> float:
    """What a junction shows while nothing flows into it. One without a pipe keeps what it had."""
    summed, ends = 0.0, 0
    for slot in range(grid.first_incident[junction], grid.first_incident[junction + 1]):
        pipe = grid.links[grid.incident[slot]]
        if pipe.cells:
            summed += substance.cell[pipe.first_cell + (0 if pipe.start == junction else pipe.cells - 1)]
            ends += 1
    return summed / ends if ends else substance.node[junction]


def even_cells(substance: Substance, cells: np.ndarray) -> np.ndarray:
    """The concentration at the middle of each equal cell. Under plug flow, a pipe's two end cells together make one."""
    if not len(substance.fill):
        return substance.cell
    first, count = (np.cumsum(cells) - cells).repeat(cells), cells.repeat(cells)
    fill = substance.fill[: len(cells)].repeat(cells)
    share_of_pipe = (np.arange(cells.sum()) - first + 0.5) / count
    return substance.cell[first + (share_of_pipe * (count - 1) + 1 - fill).astype(int)]
