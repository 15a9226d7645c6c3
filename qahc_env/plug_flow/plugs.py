"""How far a link's water moves in a run, worked out once for all that follows.

Here cells are numbered from the outlet, and times are in steps from the start of the run. The outlet cell has lost as
large a share as the inlet cell has gained, and that share is the offset.
"""

from typing import Any

import numpy as np

from qahc_env.compiled.jit import inline_kernel
from qahc_env.compiled.lanes import WIDTH, Lanes, lane_numbers
from qahc_env.compiled.packed import record

CELL = 2**32  # positions in a pipe count in this many parts of a cell

PLUG = record(
    offset=int,
    moved_by_a_vector=int,  # of steps
    first_cell=np.int32,
    cells=np.int32,
    upstream=np.uint32,
    next_in=np.int32,  # the next link into the same node
    shift=np.int32,  # the cells that leave altogether
    edges_a_vector=np.int32,  # the most edges between cells that pass the outlet in one
    share=np.float32,  # of what flows into the downstream node
    delay=np.float32,  # the time that water takes to pass the link
    width=np.float32,  # and to move by one cell
    first_edge=np.float32,  # when the outlet cell is used up
    joint_edge=np.float32,  # when the joint is full: the lowest cell that has new water at the end
    joint_old=np.float32,  # its old water, as a time of flow
    is_forward=bool,
)

_ALMOST_ONE = 1 - 1 / CELL


@inline_kernel
def plan_plug(plug: Any, pipe: Any, is_forward: bool, volume_a_step: float, steps: int, fill: float) -> float:
    """`fill` is the share of the pipe's first cell that lies in it. Returns what that will be after the run."""
    plug.first_cell, plug.cells, plug.is_forward = pipe.first_cell, pipe.cells, is_forward
    if not (pipe.cells and volume_a_step):
        plug.shift, plug.delay, plug.width, plug.joint_edge, plug.joint_old = 0, 0.0, 1.0, 0.0, 1.0
        return fill
    last, delay = pipe.cells - 1.0, pipe.volume / volume_a_step
    speed, width = last * volume_a_step / pipe.volume, delay / last
    offset = min(fill if is_forward else 1 - fill, _ALMOST_ONE)
    shift = np.floor(offset + steps * speed)
    new_offset = offset + steps * speed - shift
    plug.offset, plug.moved_by_a_vector = int(offset * CELL), int(min(WIDTH * speed, last) * CELL)
    plug.shift, plug.edges_a_vector = int(min(shift, last + 1)), int(min(min(steps, WIDTH) * speed, last)) + 1
    plug.delay, plug.width, plug.first_edge = delay, width, (1 - offset) * width
    plug.joint_edge = (1 - offset + max(shift - last, 0.0)) * width
    plug.joint_old = min(max(last - shift + offset - new_offset, 0.0), offset) * width
    return new_offset if is_forward else 1 - new_offset


@inline_kernel
def place(plug: Any, from_outlet: int) -> int:
    """Where the eight cells from this one on lie in the state, which numbers a pipe's cells from its start."""
    return plug.first_cell + from_outlet + plug.is_forward * (plug.cells - WIDTH - 2 * from_outlet)


@inline_kernel
def turned(plug: Any, lanes: Lanes) -> Lanes:
    """Lane numbers in the state's order from those in the order of flow, or the other way round."""
    return abs(lanes - (WIDTH - 1) * plug.is_forward)


@inline_kernel
def flow_order(plug: Any) -> Lanes:
    return turned(plug, lane_numbers())
