"""Newton's method on the mass and energy balances (Todini and Pilati's global gradient algorithm)."""

import math
from typing import Any

from qahc_env import network as nw
from qahc_env.compiled.blocks import WIDTH, bits_of, block_at, block_sum, filled, gather, positions, where
from qahc_env.compiled.jit import inline_kernel, keep_loops_rolled, kernel, thin_kernel
from qahc_env.physics.hydraulics import AT_HIGHEST, FLOW_TOLERANCE, FREE, HIGHEST_LIFT, REGULATING
from qahc_env.physics.hydraulics.active_set import revise_regimes, warm_start
from qahc_env.physics.hydraulics.balance import corrected_excess, find_corrections, outlets, regulated_head
from qahc_env.physics.hydraulics.laws import (
    CONSTANT_POWER_LAW,
    LEAST_GRADIENT,
    RELIEVED_LAW,
    SEEPAGE,
    find_relative_secants,
    head_loss,
    power_law_losses,
    side_of_jump,
)
from qahc_env.physics.hydraulics.params_and_state import HydraulicParams, HydraulicState, HydraulicWork, Laws

ACCURACY = 1e-4  # the last step's change of flow over the total flow; the error left is about its square
_RUNAWAY_HEAD = 1e5  # m
_WILDEST_HEAD = 1e15  # m
_BALANCE = 9.5e-7  # of the demand

_EAGER_UNTIL = 12  # changing regimes at every step is quickest, but can cycle
_MOST_STEPS = 120
_PATIENCE = 12  # steps on one set of regimes, after which every other step is halved


@thin_kernel
def solve_by_newton(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> bool:
    """Solve, starting from the last solution. False if it gives up, and the heads and flows then mean nothing."""
    warm_start(params, state, work)
    settled_for, wildest = 0, 10 * _RUNAWAY_HEAD
    for step in range(_MOST_STEPS):
        _linearise(params, state, work)
        find_corrections(params, state, work)
        damped = settled_for > _PATIENCE and settled_for % 2 == 1
        ran_away = _correct_heads(params, state, work, wildest)
        change = _correct_flows(params, state, work, 0.0 if ran_away else 0.5 if damped else 1.0)
        converged = change < ACCURACY and not (ran_away or damped)
        settled_for, wildest = settled_for + 1, 10 * _RUNAWAY_HEAD
        if converged or ran_away or step < _EAGER_UNTIL or settled_for > 2 * _PATIENCE:
            if revise_regimes(params, state, work):
                settled_for = 0
            elif ran_away:  # nothing is cut off: the flows are only far out, and the step must be taken
                wildest = _WILDEST_HEAD
            elif converged and _is_balanced(params, state, work):
                return True
    return False


@kernel
def _is_balanced(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> bool:
    """Whether the flows themselves conserve water, at each junction and over all of them."""
    keep_loops_rolled()
    gained, branches = work.system.surplus, params.branches
    for node in range(len(gained)):
        gained[node] = 0.0
    for link in range(len(params.links)):
        gained[branches.start[link]] -= state.flow[link]
        gained[branches.end[link]] += state.flow[link]
    for outlet in outlets(params):
        gained[branches.start[outlet]] -= state.flow[outlet]
    allowance = FLOW_TOLERANCE + _BALANCE * work.total_requested
    total = largest = filled(0.0)
    for first in range(0, params.junctions, WIDTH):
        at = block_at(first)
        gain = where(positions(at) < params.junctions, gained[at], 0.0)
        total, largest = total + gain, max(largest, abs(gain))
    return abs(block_sum(total)) <= allowance and not bits_of(largest > allowance)


@kernel
def _linearise(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> None:
    keep_loops_rolled()
    find_relative_secants(params, state, work)
    head, laws = state.head, work.laws
    for first in range(0, len(state.flow), WIDTH):
        at = block_at(first)
        loss, gradient = power_law_losses(work, at, state.flow[at])
        work.excess_head[at] = _across(params, head, first) - loss
        when_held = where(positions(at) < len(params.links), SEEPAGE, 0.0)
        work.conductance[at] = where(state.regime[at] == FREE, 1.0 / gradient, when_held)
    for branch in params.other_laws:
        if state.flow[branch] == 0 and state.regime[branch] != FREE and laws.jump[branch] == 0:
            continue  # shut, where every form of law is at its offset
        if laws.form[branch] == RELIEVED_LAW and state.regime[branch] == AT_HIGHEST:  # fully served, as most are
            work.excess_head[branch] += min(laws.relief[branch], laws.resistance[branch])
            continue
        own_loss, own_gradient = head_loss(params, laws, branch, state.flow[branch])
        work.excess_head[branch] = head[params.branches.start[branch]] - head[params.branches.end[branch]] - own_loss
        if state.regime[branch] == FREE:
            work.conductance[branch] = 1 / own_gradient
    for link in params.regulators:
        work.openness[link] = 1.0
        if state.regime[link] == REGULATING:
            row, target = params.links[link], regulated_head(params, state, link)
            work.excess_head[link] = target - head[row.end] if row.kind == nw.PRV else head[row.start] - target
            work.conductance[link], work.openness[link] = 1 / LEAST_GRADIENT, SEEPAGE * LEAST_GRADIENT


@kernel
def _correct_heads(params: HydraulicParams, state: HydraulicState, work: HydraulicWork, wildest: float) -> bool:
    """Apply the corrections. True if a head passes `wildest`, as in a part that is cut off and cannot balance.

    Such heads only show which branches must be let go.
    """
    keep_loops_rolled()
    ran_away, correction = False, work.system.correction
    for first in range(0, params.junctions, WIDTH):
        at = block_at(first)
        head = state.head[at] + correction[at]
        is_wild = ~(abs(head) < wildest) & (positions(at) < params.junctions)
        if bits_of(is_wild):
            head, ran_away = where(is_wild, where(head > 0.0, _RUNAWAY_HEAD, -_RUNAWAY_HEAD), head), True
            correction[at] = where(is_wild, head - state.head[at], correction[at])
        state.head[at] = head
    return ran_away


@kernel
def _correct_flows(params: HydraulicParams, state: HydraulicState, work: HydraulicWork, share: float) -> float:
    """Take a share of the Newton step. Returns its full size over the total flow, or infinity if it is unsound."""
    keep_loops_rolled()
    guarded_change = 0.0
    for link in params.guarded:
        work.excess_head[link] = corrected_excess(params, work, link)
        if state.regime[link] == FREE or state.regime[link] == REGULATING:
            full_step = work.conductance[link] * work.excess_head[link]
            step, is_sound = _trusted_step(work.laws, link, state.flow[link], full_step)
            guarded_change += abs(step) if is_sound else math.inf
            state.flow[link] += share * step
    total = change = filled(0.0)
    for first in range(0, len(state.flow), WIDTH):
        at = block_at(first)
        is_plain = params.branches.is_plain[at] == 1
        excess = work.excess_head[at] + where(is_plain, _across(params, work.system.correction, first), 0.0)
        steps = where(is_plain & (state.regime[at] == FREE), work.conductance[at] * excess, 0.0)
        flow = state.flow[at] + share * steps
        work.excess_head[at], state.flow[at] = excess, flow
        total, change = total + abs(flow), change + abs(steps)
    return (block_sum(change) + guarded_change) / (block_sum(total) + 1e-5)


@inline_kernel
def _across(params: HydraulicParams, by_node: Any, first: int) -> Any:
    """The value at the start of each branch of a block, less that at its end. At the ground it is zero."""
    at = block_at(first)
    at_start = gather(by_node, params.branches.start, at)
    return at_start - gather(by_node, params.branches.end, at) if first < len(params.links) else at_start


@inline_kernel
def _trusted_step(laws: Laws, link: int, flow: float, step: float) -> tuple[float, bool]:
    """A step that is cut short where the law's tangent misleads, and whether the tangent held all the way."""
    if laws.form[link] == CONSTANT_POWER_LAW and flow * HIGHEST_LIFT > laws.resistance[link] and step < -0.75 * flow:
        return -0.75 * flow, False
    if laws.jump[link] > 0:
        before, after = side_of_jump(laws, link, flow), side_of_jump(laws, link, flow + step)
        trusted = laws.jump_flow[link] - flow if before * after < 0 else step
        return trusted, before == after
    return step, True
