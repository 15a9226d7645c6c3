"""How far each link's water moves in a run, worked out for eight links at once, and once for all that follows.

Here cells are numbered from the outlet, and times are in steps from the start of the run. The outlet cell has lost as
large a share as the inlet cell has gained, and that share is the offset.
"""

from typing import Any

import numpy as np

from qahc_env.compiled.blocks import WIDTH, Lanes, block_at, floor, load, store, where, where_less
from qahc_env.compiled.jit import inline_kernel, keep_loops_rolled, kernel, unsigned
from qahc_env.physics.hydraulics.power import ROUNDER
from qahc_env.physics.transport.decay import decay_rate
from qahc_env.physics.transport.plug_flow.params_and_state import PlugFlow, PlugWork
from qahc_env.physics.transport.plug_flow.reactions import FIRST_ORDER, SLOW_DECAY, survival
from qahc_env.physics.transport.route import STAGNANT, Flows, Route

_ALMOST_ONE = 1 - 2.0**-32
_SLOWEST, _FURTHEST = 1e-12, 1e15  # cells in a step, and in a run


@kernel
def plan_moves(plug_flow: PlugFlow, flows: Flows, route: Route, fill: np.ndarray, work: PlugWork) -> None:
    """`fill` is the share of each pipe's first cell that lies in it. It becomes what that will be after the run."""
    keep_loops_rolled()
    moves, step = work.moves, work.step
    steps, factor = float(work.steps), flows.decay_factor
    growth_per_decay = -step if plug_flow.kinetics.law == FIRST_ORDER else 0.0
    for first in range(0, len(flows.link), WIDTH):
        at = block_at(first)
        flow, cells = flows.link[at], plug_flow.cells[at]
        is_forward, is_moving = flow > 0.0, (abs(flow) > STAGNANT) & (cells > 0.0)
        speed = max(where(is_moving, abs(flow), 0.0) * step * plug_flow.cells_per_volume[at], _SLOWEST)
        offset = min(where(is_forward, fill[at], 1.0 - fill[at]), _ALMOST_ONE)
        reached = min(offset + steps * speed, _FURTHEST)
        nearest = (reached + ROUNDER) - ROUNDER
        shift = where(nearest > reached, nearest - 1.0, nearest)
        new_offset, staying = reached - shift, cells - 1.0 - shift
        fill[at] = where(is_moving, where(is_forward, new_offset, 1.0 - new_offset), fill[at])
        moves.speed[at], moves.offset[at] = speed, offset
        moves.shift[at] = where(is_moving, min(shift, cells), 0.0)
        moves.joint[at] = where(is_moving, max(staying, 0.0), cells)
        moves.to_joint_full[at] = 1.0 - offset + max(-staying, 0.0)
        moves.joint_old[at] = min(max(staying + offset - new_offset, 0.0), offset)
        moves.growth[at] = growth_per_decay * decay_rate(plug_flow.grid, at, route.film_resistance, factor)


@kernel
def plan_plugs(plug_flow: PlugFlow, flows: Flows, work: PlugWork) -> None:
    """It follows `plan_moves`."""
    keep_loops_rolled()
    moves, steps = work.moves, work.steps
    for block, plugs in enumerate(work.plugs):
        first = block * WIDTH
        cells, forward = load(plug_flow.cells, first), where_less(0, load(flows.link, first), 1.0, 0.0)
        store(plugs.outlet, 0, load(plug_flow.first_cell, first) + forward * (cells - WIDTH))
        store(plugs.direction, 0, 1 - 2 * forward)
        store(plugs.turn, 0, forward * (WIDTH - 1))
        store(plugs.cells, 0, cells)
        store(plugs.offset, 0, load(moves.offset, first))
        store(plugs.shift, 0, load(moves.shift, first))
        store(plugs.joint, 0, load(moves.joint, first))
        speed, growth = load(moves.speed, first), load(moves.growth, first)
        width = 1 / speed
        delay = max(cells - 1, 0.0) * width
        within_run = min(delay, steps)
        whole = min(floor(within_run), steps - 1)
        passing = survival(growth * within_run, True)
        store(plugs.speed, 0, speed)
        store(plugs.width, 0, width)
        store(plugs.joint_full, 0, load(moves.to_joint_full, first) * width)
        store(plugs.joint_old, 0, load(moves.joint_old, first) * width)
        store(plugs.delay, 0, delay)
        store(plugs.whole_delay, 0, whole)
        store(plugs.earliest, 0, steps - within_run)
        store(plugs.growth, 0, growth)
        store(plugs.largest_exponent, 0, abs(growth) * within_run)
        store(plugs.run_survival, 0, survival(growth * steps, True))
        store(plugs.vector_survival, 0, survival(growth * WIDTH, True))
        store(plugs.later_weight, 0, passing * (whole + 1 - within_run))
        store(plugs.earlier_weight, 0, passing * (within_run - whole))


@inline_kernel
def row_of(link: int) -> int:
    """In `work.plugs`."""
    return unsigned(link) // unsigned(WIDTH)


@inline_kernel
def lane_of(link: int) -> int:
    return unsigned(link) % unsigned(WIDTH)


@inline_kernel
def survival_for(plugs: Any, lane: int, steps: Lanes) -> Lanes:
    """Of moving water in this link, for no longer than its delay or the run."""
    return survival(steps * plugs.growth[lane], plugs.largest_exponent[lane] > np.float32(SLOW_DECAY))


@inline_kernel
def place(plugs: Any, lane: int, from_outlet: int) -> int:
    """Where the eight cells from this one on lie in the state."""
    return int(plugs.outlet[lane]) + int(plugs.direction[lane]) * from_outlet


@inline_kernel
def turned(plugs: Any, lane: int, lanes: Lanes) -> Lanes:
    """Lane numbers in the state's order from those in the order of flow, or the other way round."""
    return abs(lanes - plugs.turn[lane])
