"""The active set: which branches are held at a bound of their flow, and which valves regulate a pressure.

Check valves, pumps short of head, flow control valves, full and empty tanks, and demands that are fully served or dry
are all one thing here: a flow at its bound, which is let go when the head across it pulls the other way.
"""

import math

from qahc_env import network as nw
from qahc_env.compiled.jit import inline_kernel, kernel
from qahc_env.hydraulics.packs import (
    AT_HIGHEST,
    AT_LOWEST,
    FLOW_TOLERANCE,
    FREE,
    HEAD_TOLERANCE,
    POWER_LAW,
    REGULATING,
    Hydraulics,
    HydraulicState,
    HydraulicWork,
)

CHANGE_ALL, CHANGE_ONE, ONLY_HOLD = range(3)


@kernel
def regulated_node(model: Hydraulics, link: int) -> int:
    row = model.links[link]
    return row.end if row.kind == nw.PRV else row.start


@kernel
def regulated_head(model: Hydraulics, state: HydraulicState, link: int) -> float:
    return model.nodes[regulated_node(model, link)].elevation + state.setting[link]


@kernel
def warm_start(model: Hydraulics, state: HydraulicState, work: HydraulicWork) -> None:
    """Carry the last solution over to bounds that may have moved."""
    for link in model.regulators:
        if state.side[link] == REGULATING and state.status[link] != nw.ACTIVE:
            state.side[link] = FREE
    for branch, law in enumerate(work.laws):
        side, flow = state.side[branch], state.flow[branch]
        if side in (AT_LOWEST, AT_HIGHEST):
            flow = law.lowest if side == AT_LOWEST else law.highest
            if math.isinf(flow):
                side, flow = FREE, law.scale if side == AT_LOWEST else -law.scale
        if law.lowest == law.highest:
            side = AT_LOWEST if branch < len(model.links) else AT_HIGHEST  # a demand that returns is likely served
        state.side[branch], state.flow[branch] = side, min(max(flow, law.lowest), law.highest)


@kernel
def revise_sides(model: Hydraulics, state: HydraulicState, work: HydraulicWork, mode: int, first: int) -> int:
    """Move the branches that are on the wrong side, from `first` on and round, and say how many there were."""
    changes, count = 0, len(work.laws)
    for offset in range(count):
        branch = first + offset - (count if first + offset >= count else 0)
        side = _wanted_side(model, state, work, branch)
        if side != state.side[branch] and (mode != ONLY_HOLD or side in (AT_LOWEST, AT_HIGHEST)):
            _move(model, state, work, branch, side)
            changes += 1
            if mode == CHANGE_ONE:
                break
    return changes


@inline_kernel
def _wanted_side(model: Hydraulics, state: HydraulicState, work: HydraulicWork, branch: int) -> int:
    law, side, flow = work.laws[branch], state.side[branch], state.flow[branch]
    if law.lowest == law.highest:
        return side
    if flow < law.lowest - FLOW_TOLERANCE:
        return AT_LOWEST
    if flow > law.highest + FLOW_TOLERANCE:
        return AT_HIGHEST
    if branch < len(model.links) and state.status[branch] == nw.ACTIVE:
        kind = model.links[branch].kind
        if kind == nw.PRV or kind == nw.PSV:
            return _regulator_side(model, state, work, branch)
    return FREE if side * work.excess_head[branch] < -HEAD_TOLERANCE else side


@kernel
def _regulator_side(model: Hydraulics, state: HydraulicState, work: HydraulicWork, link: int) -> int:
    row, side, target = model.links[link], state.side[link], regulated_head(model, state, link)
    upstream, downstream = state.head[row.start], state.head[row.end]
    # How far the regulated side is from needing the valve to throttle, and the other side from letting it.
    slack = target - downstream if row.kind == nw.PRV else upstream - target
    margin = upstream - target if row.kind == nw.PRV else target - downstream
    if side == REGULATING:
        return FREE if margin - work.laws[link].minor * state.flow[link] ** 2 < -HEAD_TOLERANCE else side
    if side == FREE:
        return REGULATING if slack < -HEAD_TOLERANCE else side
    if slack > HEAD_TOLERANCE and upstream > downstream + HEAD_TOLERANCE:
        return REGULATING if margin > 0 else FREE
    return side


@kernel
def _move(model: Hydraulics, state: HydraulicState, work: HydraulicWork, branch: int, side: int) -> None:
    law = work.laws[branch]
    if side in (AT_LOWEST, AT_HIGHEST):
        state.flow[branch] = law.lowest if side == AT_LOWEST else law.highest
    elif side == FREE and state.flow[branch] == 0:
        # From no flow, where a law is flat, Newton's first step would be far too long.
        share, excess = 1.0, work.excess_head[branch]
        if law.form == POWER_LAW and law.resistance > 0:
            share = math.pow(abs(excess) / law.resistance, 1 / law.exponent)
            share = min(share, 1.0 if branch < len(model.links) else 100.0)
        state.flow[branch] = min(max(math.copysign(share * law.scale, excess), law.lowest), law.highest)
    state.side[branch] = side
