"""The slow, sure solver: a primal-dual interior-point method, for the moments on which Newton's method gives up.

It guesses no regimes, so it cannot cycle among them. Each bound is a barrier that pushes the flow back with a head,
its `force`, and the barriers harden step by step until force x gap is nil. A regulator's throttling is a third such
force, whose gap is the head that the valve is short of throttling.
"""

import math
from typing import Any

from qahc_env.compiled.jit import keep_loops_rolled, kernel, thin_kernel
from qahc_env.physics.hydraulics import AT_HIGHEST, AT_LOWEST, FREE, REGULATING
from qahc_env.physics.hydraulics.balance import corrected_excess, find_corrections, is_reducer, is_regulator
from qahc_env.physics.hydraulics.circuit import Circuit, CircuitWork
from qahc_env.physics.hydraulics.laws import LEAST_GRADIENT, SEEPAGE, head_loss, side_of_jump

# Force x gap is aimed at softness x the barrier's weight.
_FIRST_SOFTNESS, _LAST_SOFTNESS = 10.0, 1e-14  # m
_HARDENING = 0.2
# Rounding in a link of hardly any loss can throw a zone that is cut off out of its course. So a run that fails is made
# again with steeper tangents, which change the steps but not the solution.
_LEAST_GRADIENTS = (LEAST_GRADIENT, 1e-4, 1e-2)
_LEAK_HEAD = 10.0  # m, about how far a zone that is cut off falls below its outlets
_LEAST_LEAK = 1e-12  # of the weight, for each m. With less, rounding would keep such a zone's head from settling
_THROTTLE_WEIGHT = 100.0  # m
_TO_THE_BOUND = 0.99  # the most of a gap or a force that one step may use up
_OFF_CENTRE = 0.1  # the least share of its aim that force x gap may be; below it the steps would jam
_MOST_STEPS = 500
_BISECTIONS = 50
_ACCURACY = 1e-7  # the last step's change of flow over the total flow
_HEAD_ACCURACY = 1e-6  # m, by which a law may leave its tangent in the last step
_STILL_HEAD = 0.01  # m; the head of a zone that is cut off can still move when no flow does
_AT_BOUND = 1e-12  # m3/s


@thin_kernel
def solve_by_interior_point(circuit: Circuit, work: CircuitWork, nodes: Any) -> bool:
    """Solve the whole circuit from a cold start. False if it does not converge; it then leaves no flow at all."""
    for least_gradient in _LEAST_GRADIENTS:
        _start(circuit, work, nodes)
        converged = _harden(circuit, work, least_gradient)
        if converged:
            break
    if not converged:  # what it came to may be anything. No flow is at least finite, and conserves water
        _start(circuit, work, nodes)
    _settle_regimes(work)
    return converged


@thin_kernel
def _harden(circuit: Circuit, work: CircuitWork, least_gradient: float) -> bool:
    softness = _FIRST_SOFTNESS
    for _ in range(_MOST_STEPS):
        _linearise(circuit, work, softness, least_gradient)
        find_corrections(circuit, work)
        room = _plan_step(circuit, work, softness)
        share = _line_search(circuit, work, room)
        bend = _bend_of_laws(circuit, work, share)[1]
        change, largest_correction = _take_step(circuit, work, share)
        is_centred = share > 0.8 and _slackest(work) < softness / _OFF_CENTRE
        is_still = share == 1 and change < _ACCURACY and bend < _HEAD_ACCURACY and largest_correction < _STILL_HEAD
        if softness == _LAST_SOFTNESS and is_centred and is_still:
            return True
        if not math.isfinite(change):
            break
        if is_centred:
            softness = max(softness * _HARDENING, _LAST_SOFTNESS)
    return False


@kernel
def _start(circuit: Circuit, work: CircuitWork, nodes: Any) -> None:
    keep_loops_rolled()
    for node in range(circuit.junctions):
        work.head[node] = nodes[node].elevation
    laws = work.laws
    for branch in range(len(work.flow)):
        work.flow[branch], work.openness[branch] = 0.0, 1.0
        lower, upper, throttle = _barriers(work, branch)
        weight = min(laws.scale[branch], laws.highest[branch] - laws.lowest[branch])
        for barrier, room in ((lower, -laws.lowest[branch]), (upper, laws.highest[branch])):
            barrier.weight = weight if math.isfinite(room) else 0.0
            barrier.gap = room + weight
        throttle.weight = _THROTTLE_WEIGHT if weight > 0 and is_regulator(work, branch) else 0.0
        throttle.gap = _THROTTLE_WEIGHT
    for barrier in work.barriers:
        barrier.force = _FIRST_SOFTNESS * barrier.weight / barrier.gap if barrier.weight > 0 else 0.0


@kernel
def _barriers(work: CircuitWork, branch: int) -> tuple[Any, Any, Any]:
    """A branch's barriers: at its lowest flow, at its highest, and of throttling. One that it lacks has no weight."""
    return work.barriers[3 * branch], work.barriers[3 * branch + 1], work.barriers[3 * branch + 2]


@kernel
def _force_step(barrier: Any, softness: float) -> float:
    return (softness * barrier.weight - barrier.force * (barrier.gap + barrier.gap_step)) / barrier.gap


@kernel
def _linearise(circuit: Circuit, work: CircuitWork, softness: float, least_gradient: float) -> None:
    """Leaves in each barrier the steps that it takes if no head or flow changes."""
    laws = work.laws
    for branch, flow in enumerate(work.flow):
        start, end = circuit.branches.start[branch], circuit.branches.end[branch]
        loss, gradient = head_loss(circuit.curves, laws, branch, flow)
        excess, openness = work.head[start] - work.head[end] - loss, 1.0
        lower, upper, throttle = _barriers(work, branch)
        if throttle.weight > 0:
            least = _OFF_CENTRE * softness * throttle.weight / max(throttle.force, throttle.gap)
            throttle.force, throttle.gap = max(throttle.force, least), max(throttle.gap, least)
            target = work.laws.target[branch]
            is_prv = is_reducer(circuit, branch)
            to_lose = (work.head[start] - target if is_prv else target - work.head[end]) - loss
            misfit, span = throttle.force - to_lose - throttle.gap, throttle.force + throttle.gap
            throttle.force_step = (softness * throttle.weight - throttle.force * (throttle.gap + misfit)) / span
            throttle.gap_step = throttle.force_step + misfit
            openness, excess = throttle.gap / span, excess - throttle.force - throttle.force_step
            gradient *= openness
        gradient = max(gradient, least_gradient)
        for barrier, room, sign in (
            (lower, flow - laws.lowest[branch], 1.0),
            (upper, laws.highest[branch] - flow, -1.0),
        ):
            if barrier.weight > 0:
                barrier.force = max(barrier.force, _OFF_CENTRE * softness * barrier.weight / barrier.gap)
                barrier.gap_step = room - barrier.gap
                excess += sign * (barrier.force + _force_step(barrier, softness))
                gradient += barrier.force / barrier.gap
        if laws.lowest[branch] == laws.highest[branch]:
            work.excess_head[branch], work.conductance[branch] = excess, SEEPAGE if branch < circuit.links else 0.0
        else:
            leak = _leak(work, branch, softness)
            both = work.conductance[branch] = 1 / gradient + leak
            work.excess_head[branch] = (excess / gradient + leak * _across_leak(circuit, work, branch)) / both
            work.openness[branch] = (openness / gradient + leak) / both


@kernel
def _leak(work: CircuitWork, branch: int, softness: float) -> float:
    """A conductance beside a bounded branch. Without it, a zone that is cut off has no flows within its bounds."""
    lower, upper, _ = _barriers(work, branch)
    weight = max(lower.weight, upper.weight)
    return max(softness * weight / _LEAK_HEAD**2, _LEAST_LEAK * weight)


@kernel
def _across_leak(circuit: Circuit, work: CircuitWork, branch: int) -> float:
    start, end = circuit.branches.start[branch], circuit.branches.end[branch]
    return work.head[start] - (work.head[end] if branch < circuit.links else work.laws.offset[branch])


@kernel
def _plan_step(circuit: Circuit, work: CircuitWork, softness: float) -> float:
    """Work out the whole step, and return the share of it that the barriers leave room for."""
    correction, laws = work.system.correction, work.laws
    share = 1.0
    for branch, flow in enumerate(work.flow):
        start, end = circuit.branches.start[branch], circuit.branches.end[branch]
        across = _across_leak(circuit, work, branch) + (correction[start] - correction[end])
        with_leak = work.conductance[branch] * corrected_excess(circuit, work, branch)
        is_shut = laws.lowest[branch] == laws.highest[branch]
        step = 0.0 if is_shut else with_leak - _leak(work, branch, softness) * across
        work.flow_step[branch] = step
        if laws.jump[branch] > 0 and side_of_jump(laws, branch, flow) * side_of_jump(laws, branch, flow + step) < 0:
            share = min(share, (laws.jump_flow[branch] - flow) / step)
        lower, upper, throttle = _barriers(work, branch)
        for barrier, widening in ((lower, step), (upper, -step)):
            if barrier.weight > 0:
                barrier.gap_step += widening
                barrier.force_step = _force_step(barrier, softness)
                share = min(share, _room(barrier.gap, barrier.gap_step))
        if throttle.weight > 0:
            rise = correction[start] if is_reducer(circuit, branch) else -correction[end]
            more_to_lose = rise - head_loss(circuit.curves, laws, branch, flow)[1] * step
            throttle.force_step += more_to_lose * throttle.force / (throttle.force + throttle.gap)
            throttle.gap_step -= more_to_lose * throttle.gap / (throttle.force + throttle.gap)
            share = min(share, _room(throttle.gap, throttle.gap_step), _room(throttle.force, throttle.force_step))
    return share


@kernel
def _room(value: float, step: float) -> float:
    return -_TO_THE_BOUND * value / step if step < 0 else math.inf


@kernel
def _line_search(circuit: Circuit, work: CircuitWork, longest: float) -> float:
    """Stop near the least of the network's content along the step, if the laws bend enough to bring that closer."""
    keep_loops_rolled()
    descent = 0.0
    for branch, step in enumerate(work.flow_step):
        descent += step * step / work.conductance[branch] if step else 0.0
    short, long = 0.0, longest
    share = longest
    for _ in range(_BISECTIONS):
        work_of_bend, bend = _bend_of_laws(circuit, work, share)
        slope = work_of_bend + (share - 1) * descent
        if bend < _HEAD_ACCURACY or (slope < 0.3 * descent and (share == longest or slope > -0.3 * descent)):
            break
        short, long = (short, share) if slope > 0 else (share, long)
        share = (short + long) / 2
    return share


@kernel
def _bend_of_laws(circuit: Circuit, work: CircuitWork, share: float) -> tuple[float, float]:
    """How far the head losses leave their tangents in this share of the step: the step-weighted sum, and the most."""
    total = largest = 0.0
    for branch, step in enumerate(work.flow_step):
        flow = work.flow[branch]
        loss, gradient = head_loss(circuit.curves, work.laws, branch, flow)
        bend = head_loss(circuit.curves, work.laws, branch, flow + share * step)[0] - loss - gradient * share * step
        total, largest = total + bend * work.openness[branch] * step, max(largest, abs(bend))
    return total, largest


@kernel
def _take_step(circuit: Circuit, work: CircuitWork, share: float) -> tuple[float, float]:
    """Take this share of the step. Returns the whole step's relative change of flow, and its largest of head in m."""
    keep_loops_rolled()
    largest = 0.0
    for node in range(circuit.junctions):
        work.head[node] += share * work.system.correction[node]
        largest = max(largest, abs(work.system.correction[node]))
    for barrier in work.barriers:
        if barrier.weight > 0:
            barrier.gap += share * barrier.gap_step
            barrier.force += min(share, _room(barrier.force, barrier.force_step)) * barrier.force_step
    total, change = 1e-5, 0.0
    for branch, step in enumerate(work.flow_step):
        work.flow[branch] += share * step
        total, change = total + abs(work.flow[branch]), change + abs(step)
    return change / total, largest


@kernel
def _slackest(work: CircuitWork) -> float:
    """The softness that the barrier furthest from its aim has come to."""
    keep_loops_rolled()
    slackest = 0.0
    for barrier in work.barriers:
        if barrier.weight > 0:
            slackest = max(slackest, barrier.force * barrier.gap / barrier.weight)
    return slackest


@kernel
def _settle_regimes(work: CircuitWork) -> None:
    """Set each branch's regime from its flow. The rules read the regimes, and Newton's method starts from them."""
    keep_loops_rolled()
    laws = work.laws
    for branch in range(len(work.flow)):
        throttle = _barriers(work, branch)[2]
        if laws.lowest[branch] == laws.highest[branch]:
            continue
        if work.flow[branch] < laws.lowest[branch] + _AT_BOUND:
            work.regime[branch], work.flow[branch] = AT_LOWEST, laws.lowest[branch]
        elif work.flow[branch] > laws.highest[branch] - _AT_BOUND:
            work.regime[branch], work.flow[branch] = AT_HIGHEST, laws.highest[branch]
        else:
            work.regime[branch] = REGULATING if throttle.force > throttle.gap else FREE
