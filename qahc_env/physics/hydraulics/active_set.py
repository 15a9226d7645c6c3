"""The active set: which branches are held at a bound of their flow, and which valves regulate a pressure.

Check valves, pumps short of head, flow control valves, full and empty tanks, and demands that are fully served or dry
are all one thing here: a flow at its bound, which is let go when the head across it pulls the other way.
"""

import math

from qahc_env.compiled.blocks import bits_of, block_at, lowest_bit, positions, where
from qahc_env.compiled.jit import inline_kernel, keep_loops_rolled, kernel
from qahc_env.physics.hydraulics import AT_HIGHEST, AT_LOWEST, FLOW_TOLERANCE, FREE, HEAD_TOLERANCE, REGULATING
from qahc_env.physics.hydraulics.balance import is_reducer, is_regulator
from qahc_env.physics.hydraulics.circuit import Circuit, CircuitWork
from qahc_env.physics.hydraulics.laws import POWER_LAW


@kernel
def warm_start(circuit: Circuit, work: CircuitWork) -> None:
    """Carry the last solution over to bounds that may have moved."""
    keep_loops_rolled()
    for link in circuit.regulators:
        if work.regime[link] == REGULATING and not is_regulator(work, link):
            work.regime[link] = FREE
    laws = work.laws
    for first in circuit.bounded_blocks:
        at = block_at(first)
        regime = work.regime[at]
        lowest, highest = laws.lowest[at], laws.highest[at]
        flow = where(regime == AT_LOWEST, lowest, where(regime == AT_HIGHEST, highest, work.flow[at]))
        is_released = abs(flow) == math.inf
        flow = where(is_released, where(flow < 0.0, laws.scale[at], -laws.scale[at]), flow)
        when_shut = where(positions(at) < circuit.links, AT_LOWEST, AT_HIGHEST)  # a demand that returns is served
        work.regime[at] = where(lowest == highest, when_shut, where(is_released, FREE, regime))
        work.flow[at] = min(max(flow, lowest), highest)


@kernel
def revise_regimes(circuit: Circuit, work: CircuitWork) -> int:
    """Move the branches that are in the wrong regime, and say how many there were."""
    keep_loops_rolled()
    changes, laws = 0, work.laws
    for first in circuit.bounded_blocks:
        at = block_at(first)
        regime, flow = work.regime[at], work.flow[at]
        excess = work.excess_head[at]
        lowest, highest = laws.lowest[at], laws.highest[at]
        is_outside = (flow < lowest - FLOW_TOLERANCE) | (flow > highest + FLOW_TOLERANCE)
        is_pulled = (regime != FREE) & (where(regime == AT_LOWEST, excess, -excess) > HEAD_TOLERANCE)
        suspects = bits_of((lowest != highest) & (is_outside | is_pulled | (circuit.branches.is_plain[at] == 0)))
        while suspects:
            branch = first + lowest_bit(suspects)
            suspects &= suspects - 1
            wanted = _wanted_regime(circuit, work, branch)
            if wanted != work.regime[branch]:
                _move(circuit, work, branch, wanted)
                changes += 1
    return changes


@inline_kernel
def _wanted_regime(circuit: Circuit, work: CircuitWork, branch: int) -> int:
    regime, flow = work.regime[branch], work.flow[branch]
    if flow < work.laws.lowest[branch] - FLOW_TOLERANCE:
        return AT_LOWEST
    if flow > work.laws.highest[branch] + FLOW_TOLERANCE:
        return AT_HIGHEST
    if is_regulator(work, branch):
        return _regulator_regime(circuit, work, branch)
    # AT_LOWEST is -1 and AT_HIGHEST is 1, so the product is negative where the head pulls the flow off its bound.
    return FREE if regime * work.excess_head[branch] < -HEAD_TOLERANCE else regime


@kernel
def _regulator_regime(circuit: Circuit, work: CircuitWork, link: int) -> int:
    regime, target = work.regime[link], work.laws.target[link]
    upstream, downstream = work.head[circuit.branches.start[link]], work.head[circuit.branches.end[link]]
    # How far the regulated side is from needing the valve to throttle, and the other side from letting it.
    slack = target - downstream if is_reducer(circuit, link) else upstream - target
    margin = upstream - target if is_reducer(circuit, link) else target - downstream
    if regime == REGULATING:
        return FREE if margin - work.laws.minor[link] * work.flow[link] ** 2 < -HEAD_TOLERANCE else regime
    if regime == FREE:
        return REGULATING if slack < -HEAD_TOLERANCE else regime
    if slack > HEAD_TOLERANCE and upstream > downstream + HEAD_TOLERANCE:
        return REGULATING if margin > 0 else FREE
    return regime


@kernel
def _move(circuit: Circuit, work: CircuitWork, branch: int, regime: int) -> None:
    laws = work.laws
    if regime in (AT_LOWEST, AT_HIGHEST):
        work.flow[branch] = laws.lowest[branch] if regime == AT_LOWEST else laws.highest[branch]
    elif regime == FREE and work.flow[branch] == 0:
        # From no flow, where a law is flat, Newton's first step would be far too long.
        share, excess = 1.0, work.excess_head[branch]
        if laws.form[branch] == POWER_LAW and laws.resistance[branch] > 0:
            share = math.pow(abs(excess) / laws.resistance[branch], 1 / laws.exponent[branch])
            share = min(share, 1.0 if branch < circuit.links else 100.0)
        flow = math.copysign(share * laws.scale[branch], excess)
        work.flow[branch] = min(max(flow, laws.lowest[branch]), laws.highest[branch])
    work.regime[branch] = regime
