"""The active set: which branches are held at a bound of their flow, and which valves regulate a pressure.

Check valves, pumps short of head, flow control valves, full and empty tanks, and demands that are fully served or dry
are all one thing here: a flow at its bound, which is let go when the head across it pulls the other way.
"""

import math

from qahc_env import network as nw
from qahc_env.compiled.jit import inline_kernel, kernel
from qahc_env.hydraulics.balance import is_regulator, regulated_head
from qahc_env.hydraulics.params_and_state import (
    AT_HIGHEST,
    AT_LOWEST,
    FLOW_TOLERANCE,
    FREE,
    HEAD_TOLERANCE,
    POWER_LAW,
    REGULATING,
    HydraulicParams,
    HydraulicState,
    HydraulicWork,
)


@kernel
def warm_start(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> None:
    """Carry the last solution over to bounds that may have moved."""
    for link in params.regulators:
        if state.regime[link] == REGULATING and state.status[link] != nw.ACTIVE:
            state.regime[link] = FREE
    for branch, law in enumerate(work.laws):
        regime, flow = state.regime[branch], state.flow[branch]
        if regime in (AT_LOWEST, AT_HIGHEST):
            flow = law.lowest if regime == AT_LOWEST else law.highest
            if math.isinf(flow):
                regime, flow = FREE, law.scale if regime == AT_LOWEST else -law.scale
        if law.lowest == law.highest:
            regime = AT_LOWEST if branch < len(params.links) else AT_HIGHEST  # a demand that returns is likely served
        state.regime[branch], state.flow[branch] = regime, min(max(flow, law.lowest), law.highest)


@kernel
def revise_regimes(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> int:
    """Move the branches that are in the wrong regime, and say how many there were."""
    changes = 0
    for branch in range(len(work.laws)):
        regime = _wanted_regime(params, state, work, branch)
        if regime != state.regime[branch]:
            _move(params, state, work, branch, regime)
            changes += 1
    return changes


@inline_kernel
def _wanted_regime(params: HydraulicParams, state: HydraulicState, work: HydraulicWork, branch: int) -> int:
    law, regime, flow = work.laws[branch], state.regime[branch], state.flow[branch]
    if law.lowest == law.highest:
        return regime
    if flow < law.lowest - FLOW_TOLERANCE:
        return AT_LOWEST
    if flow > law.highest + FLOW_TOLERANCE:
        return AT_HIGHEST
    if is_regulator(params, state, branch):
        return _regulator_regime(params, state, work, branch)
    return FREE if regime * work.excess_head[branch] < -HEAD_TOLERANCE else regime


@kernel
def _regulator_regime(params: HydraulicParams, state: HydraulicState, work: HydraulicWork, link: int) -> int:
    row, regime, target = params.links[link], state.regime[link], regulated_head(params, state, link)
    upstream, downstream = state.head[row.start], state.head[row.end]
    # How far the regulated side is from needing the valve to throttle, and the other side from letting it.
    slack = target - downstream if row.kind == nw.PRV else upstream - target
    margin = upstream - target if row.kind == nw.PRV else target - downstream
    if regime == REGULATING:
        return FREE if margin - work.laws[link].minor * state.flow[link] ** 2 < -HEAD_TOLERANCE else regime
    if regime == FREE:
        return REGULATING if slack < -HEAD_TOLERANCE else regime
    if slack > HEAD_TOLERANCE and upstream > downstream + HEAD_TOLERANCE:
        return REGULATING if margin > 0 else FREE
    return regime


@kernel
def _move(params: HydraulicParams, state: HydraulicState, work: HydraulicWork, branch: int, regime: int) -> None:
    law = work.laws[branch]
    if regime in (AT_LOWEST, AT_HIGHEST):
        state.flow[branch] = law.lowest if regime == AT_LOWEST else law.highest
    elif regime == FREE and state.flow[branch] == 0:
        # From no flow, where a law is flat, Newton's first step would be far too long.
        share, excess = 1.0, work.excess_head[branch]
        if law.form == POWER_LAW and law.resistance > 0:
            share = math.pow(abs(excess) / law.resistance, 1 / law.exponent)
            share = min(share, 1.0 if branch < len(params.links) else 100.0)
        state.flow[branch] = min(max(math.copysign(share * law.scale, excess), law.lowest), law.highest)
    state.regime[branch] = regime
