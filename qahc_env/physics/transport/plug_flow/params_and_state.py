"""Plug flow's parameters, the state of one substance, and scratch space."""

from typing import Annotated, Any

import numpy as np

from qahc_env.compiled.blocks import WIDTH
from qahc_env.compiled.packed import Floats, Floats32, Ints, Matrix, Matrix32, Packed, record
from qahc_env.physics.transport.grid import Grid
from qahc_env.physics.transport.plug_flow.plugs import PLUG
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


class PlugFlow(Packed):
    """The parameters of a group of substances that react with one another, and so move together."""

    grid: Grid
    kinetics: Kinetics
    tanks: Annotated[Any, TANK, 1]
    supplied: Matrix  # by substance and node: what the water of a negative demand holds
    is_used: bool


class PlugWork(Packed):
    """The matrices have a row for each substance. After a run, `series` holds what left each node in each step."""

    series: Annotated[np.ndarray, np.dtype(np.float32), 3]
    parcels: Matrix32  # water that is about to react, laid out as a series
    values: Floats32  # of the cells of one pipe, from its outlet
    edges: Floats32  # when each of them is used up
    sums: Floats32  # eight parts of the new water in each of eight cells
    first_in: Ints  # by node: a link that flows into it
    plugs: Annotated[Any, PLUG, 1]
    rates: Annotated[Any, RATES, 1]  # by link, then by tank
    zones: Matrix  # what each tank shows, and then all that tanks store, as they will be after the run
    bottom: Floats  # by tank: where its lowest water will be among its layers
    reacted_until: Floats  # by zone: seconds into the run
    spilled: Floats  # by tank: the first substance in its overflow, summed over the steps
    assumed: Matrix  # by node of a loop: the sum of its series in the last sweep
    step: float
    steps: int
    slack: float  # seconds that each step counts for more, in the water that stays in a pipe
