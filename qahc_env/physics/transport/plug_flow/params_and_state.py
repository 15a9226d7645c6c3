"""Plug flow's parameters, the state of one substance, and scratch space."""

from typing import Annotated, Any

import numpy as np

from qahc_env.compiled.blocks import WIDTH
from qahc_env.compiled.packed import Floats, Floats32, Matrix, Matrix32, Packed, record
from qahc_env.physics.transport.grid import Grid
from qahc_env.physics.transport.plug_flow.reactions import RATES, Kinetics

LAYERS = 1024  # of a FIFO or LIFO tank
LEAD = WIDTH  # zeros before each series, which stand for the steps before the run

TANK = record(
    node=int,
    model=int,
    inlet_volume=float,  # of the zone that is mixed with the inflow
    layer_volume=float,
    first_stored=int,
    stored=int,  # a second zone, or layers
)

# How the water of eight links moves in one run: see `plugs`.
_PLUG_FIELDS = (
    "outlet",  # where the eight cells at the outlet lie in the state, which numbers them from the pipe's start
    "direction",  # 1 or -1: the way from the outlet to the inlet in the state
    "turn",  # the lane of the outlet cell among those eight
    "cells",
    "offset",
    "speed",  # cells in a step
    "shift",  # the cells that leave altogether
    "joint",  # the lowest cell that has new water at the end. Past the last, where the water stands still
    "joint_full",  # when it is full
    "joint_old",  # its old water, as a time of flow
    "width",  # the time that water takes to move by one cell
    "delay",  # and to pass the link
    "whole_delay",  # the whole steps of that, kept within the run
    "earliest",  # the water that enters before this has left by the end
    # First-order decay is part of the weights. Under any other law, the growth is 0.
    "growth",  # the exponent over a step
    "largest_exponent",  # in size, of any water that moves in the link
    "run_survival",
    "vector_survival",  # over eight steps
    "later_weight",  # of the step of inflow that lies the whole delay back
    "earlier_weight",  # and of that before it
)
PLUGS = np.dtype([(name, np.float32, WIDTH) for name in _PLUG_FIELDS], align=True)


class PlugFlow(Packed):
    """The parameters of a group of substances that react with one another, and so move together."""

    grid: Grid
    kinetics: Kinetics
    tanks: Annotated[Any, TANK, 1]
    supplied: Matrix  # by substance and node: what the water of a negative demand holds
    first_cell: Floats  # by link, as are the next two
    cells: Floats
    cells_per_volume: Floats  # a pipe holds the water of one cell less than it has
    is_used: bool


class Moves(Packed):
    """By link, in cells: the part of `PLUGS` that has to be worked out in double precision."""

    speed: Floats
    offset: Floats
    shift: Floats
    joint: Floats
    to_joint_full: Floats
    joint_old: Floats
    growth: Floats


class PlugWork(Packed):
    """The matrices have a row for each substance. After a run, `series` holds what left each node in each step."""

    series: Annotated[np.ndarray, np.dtype(np.float32), 3]
    parcels: Matrix32  # water that is about to react, laid out as a series
    starts: Floats32  # the step in which each of eight cells starts to fill
    cuts: Floats32  # the share of that step which is gone by then
    ends: Floats32  # and when the cell is full, counted from that step
    sums: Floats32  # eight parts of the new water in each of those cells
    moves: Moves
    plugs: Annotated[Any, PLUGS, 1]
    rates: Annotated[Any, RATES, 1]  # by link, then by tank
    zones: Matrix  # what each tank shows, and then all that tanks store, as they will be after the run
    bottom: Floats  # by tank: where its lowest water will be among its layers
    reacted_until: Floats  # by zone: seconds into the run
    spilled: Floats  # by tank: the first substance in its overflow, summed over the steps
    assumed: Matrix  # by node of a loop: the sum of its series in the last sweep
    step: float
    steps: int
    slack: float  # seconds that each step counts for more, in the water that stays in a pipe
