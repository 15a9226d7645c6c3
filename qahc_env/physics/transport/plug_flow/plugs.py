"""How far a link's water moves in a run, worked out once for all that follows.

Here cells are numbered from the outlet, and times are in steps from the start of the run. The outlet cell has lost as
large a share as the inlet cell has gained, and that share is the offset.
"""

from typing import Any

import numpy as np

from qahc_env.compiled.blocks import WIDTH, Lanes, lane_numbers
from qahc_env.compiled.jit import inline_kernel
from qahc_env.compiled.packed import record
from qahc_env.physics.transport.plug_flow.reactions import slow_survival

CELL = 2**32  # positions in a pipe count in this many parts of a cell

PLUG = record(
    offset=int,
    moved_per_vector=int,  # how far the water moves in one vector of steps
    upstream=np.uint32,
    next_in=np.int32,  # the next link into the same node
    cells=np.int32,
    outlet=np.int32,  # where the eight cells at the outlet lie in the state, which numbers them from the pipe's start
    direction=np.int32,  # 1 or -1: the way from the outlet to the inlet in the state
    turn=np.float32,  # the lane of the outlet cell among those eight
    shift=np.int32,  # the cells that leave altogether
    joint=np.int32,  # the lowest cell that has new water at the end
    edges_per_vector=np.int32,  # the most edges between cells that pass the outlet in one vector of steps
    whole_delay=np.int32,  # the whole steps of the delay, kept within the run
    delay=np.float32,  # the time that water takes to pass the link
    width=np.float32,  # and to move by one cell
    first_edge=np.float32,  # when the outlet cell is used up
    joint_edge=np.float32,  # when the joint is full
    joint_old=np.float32,  # its old water, as a time of flow
    earliest=np.float32,  # the water that enters before this has left by the end
    # Slow first-order decay, and the link's share of the water at its end, are part of the weights.
    is_slow=bool,
    growth=np.float32,  # the exponent over a step
    weight=np.float32,
    later_weight=np.float32,  # of the step of inflow that lies the whole delay back
    earlier_weight=np.float32,  # and of that before it
)

_ALMOST_ONE = 1 - 1 / CELL


@inline_kernel
def plan_cells(plug: Any, pipe: Any, is_forward: bool, volume_per_step: float, steps: int, fill: float) -> float:
    """`fill` is the share of the pipe's first cell that lies in it. Returns what that will be after the run."""
    forward = int(is_forward)  # a branch on it would often be guessed wrong
    plug.cells, plug.outlet = pipe.cells, pipe.first_cell + forward * (pipe.cells - WIDTH)
    plug.direction, plug.turn = 1 - 2 * forward, forward * (WIDTH - 1)
    if not (pipe.cells and volume_per_step):
        plug.shift, plug.joint = 0, max(pipe.cells - 1, 0)
        plug.delay = plug.joint_edge = plug.earliest = 0.0
        plug.width = plug.joint_old = 1.0
        return fill
    last, delay = pipe.cells - 1.0, pipe.volume / volume_per_step
    speed, width = last * volume_per_step / pipe.volume, delay / last
    offset = min(abs(1 - forward - fill), _ALMOST_ONE)
    shift = np.floor(offset + steps * speed)
    new_offset, whole_cells = offset + steps * speed - shift, int(min(shift, last + 1))
    plug.offset, plug.moved_per_vector = int(offset * CELL), int(min(WIDTH * speed, last) * CELL)
    plug.shift, plug.joint = whole_cells, max(pipe.cells - 1 - whole_cells, 0)
    plug.edges_per_vector = int(min(min(steps, WIDTH) * speed, last)) + 1
    plug.delay, plug.earliest = delay, max(steps - delay, 0.0)
    plug.width, plug.first_edge = width, (1 - offset) * width
    plug.joint_edge = (1 - offset + max(shift - last, 0.0)) * width
    plug.joint_old = min(max(last - shift + offset - new_offset, 0.0), offset) * width
    return abs(1 - forward - new_offset)


@inline_kernel
def plan_weights(plug: Any, weight: float, growth: float, steps: int) -> None:
    delay = min(np.float64(plug.delay), np.float64(steps))
    whole = min(int(delay), steps - 1)
    passing = weight * slow_survival(growth * delay)
    plug.weight, plug.growth = weight, growth
    plug.whole_delay = whole
    plug.later_weight, plug.earlier_weight = passing * (whole + 1 - delay), passing * (delay - whole)


@inline_kernel
def place(plug: Any, from_outlet: int) -> int:
    """Where the eight cells from this one on lie in the state."""
    return plug.outlet + plug.direction * from_outlet


@inline_kernel
def turned(plug: Any, lanes: Lanes) -> Lanes:
    """Lane numbers in the state's order from those in the order of flow, or the other way round."""
    return abs(lanes - plug.turn)


@inline_kernel
def flow_order(plug: Any) -> Lanes:
    return turned(plug, lane_numbers())
