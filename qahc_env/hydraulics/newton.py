"""Newton's method on the mass and energy balances (Todini and Pilati's global gradient algorithm)."""

import math
from typing import Any

from qahc_env import network as nw
from qahc_env.compiled.jit import inline_kernel, kernel, thin_kernel
from qahc_env.hydraulics.active_set import revise_regimes, warm_start
from qahc_env.hydraulics.balance import SEEPAGE, corrected_excess, find_corrections, regulated_head
from qahc_env.hydraulics.laws import HIGHEST_LIFT, LEAST_GRADIENT, head_loss, side_of_jump
from qahc_env.hydraulics.params_and_state import (
    CONSTANT_POWER_LAW,
    FLOW_TOLERANCE,
    FREE,
    REGULATING,
    HydraulicParams,
    HydraulicState,
    HydraulicWork,
)

ACCURACY = 1e-4  # the last step's change of flow over the total flow; the error left is about its square
_RUNAWAY_HEAD = 1e5
_WILDEST_HEAD = 1e15

# Held branches first seep this much, in m2/s, which the released tasks' trajectories depend on. Seepage is water that
# no meter counts, so where it would show in the balance, the solution is finished with the least that will do.
_FIRST_SEEPAGE = 1e-12
_BALANCE = 9.5e-7  # of the demand

_EAGER_UNTIL = 12  # changing regimes at every step is quickest, but can cycle
_MOST_STEPS = 120
_PATIENCE = 12  # steps on one set of regimes, after which every other step is halved


@thin_kernel
def solve_by_newton(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> bool:
    """From the last solution. False if it gives up, and the heads and flows then mean nothing."""
    warm_start(params, state, work)
    settled_for, wildest, seepage = 0, 10 * _RUNAWAY_HEAD, _FIRST_SEEPAGE
    for step in range(_MOST_STEPS):
        _linearise(params, state, work, seepage)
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
            elif converged:
                if state.tolerates_seepage or _is_balanced(params, state, work, FLOW_TOLERANCE * (seepage == SEEPAGE)):
                    return True
                seepage = SEEPAGE
    return False


@kernel
def _is_balanced(params: HydraulicParams, state: HydraulicState, work: HydraulicWork, allowance: float) -> bool:
    """Whether the flows themselves conserve water, at each junction and over all of them."""
    gained = work.system.surplus
    for node in range(len(gained)):
        gained[node] = 0.0
    for branch, row in enumerate(params.branches):
        gained[row.start] -= state.flow[branch]
        gained[row.end] += state.flow[branch]
    total, largest = 0.0, 0.0
    for node in range(params.junctions):
        total, largest = total + gained[node], max(largest, abs(gained[node]))
    for consumer in params.consumers:
        allowance += _BALANCE * work.laws[consumer.branch].highest
    return max(abs(total), largest) <= allowance


@kernel
def _linearise(params: HydraulicParams, state: HydraulicState, work: HydraulicWork, seepage: float) -> None:
    head = state.head
    for branch, row in enumerate(params.branches):
        law = work.laws[branch]
        loss, gradient = head_loss(params, law, branch, state.flow[branch])
        work.excess_head[branch] = head[row.start] - head[row.end] - loss
        if state.regime[branch] == FREE:
            work.conductance[branch] = 1 / gradient
        elif branch < len(params.links):
            work.conductance[branch] = seepage
        else:
            work.conductance[branch] = 0.0 if seepage == SEEPAGE or law.lowest == law.highest else seepage
    for link in params.regulators:
        work.openness[link] = 1.0
        if state.regime[link] == REGULATING:
            row, target = params.links[link], regulated_head(params, state, link)
            work.excess_head[link] = target - head[row.end] if row.kind == nw.PRV else head[row.start] - target
            work.conductance[link], work.openness[link] = 1 / LEAST_GRADIENT, SEEPAGE * LEAST_GRADIENT


@kernel
def _correct_heads(params: HydraulicParams, state: HydraulicState, work: HydraulicWork, wildest: float) -> bool:
    """True where a part that is cut off cannot balance. Its heads then only show which branches must be let go."""
    ran_away, correction = False, work.system.correction
    for node in range(params.junctions):
        head = state.head[node] + correction[node]
        if not abs(head) < wildest:
            head, ran_away = _RUNAWAY_HEAD if head > 0 else -_RUNAWAY_HEAD, True
            correction[node] = head - state.head[node]
        state.head[node] = head
    return ran_away


@kernel
def _correct_flows(params: HydraulicParams, state: HydraulicState, work: HydraulicWork, share: float) -> float:
    """Take a share of the Newton step. Returns its full size over the total flow, or infinity if it is unsound."""
    total, change = 1e-5, 0.0
    for branch, law in enumerate(work.laws):
        flow, step = state.flow[branch], 0.0
        work.excess_head[branch] = corrected_excess(params, work, branch)
        if state.regime[branch] == FREE or state.regime[branch] == REGULATING:
            step, is_sound = _trusted_step(law, flow, work.conductance[branch] * work.excess_head[branch])
            change += abs(step) if is_sound else math.inf
        state.flow[branch] = flow + share * step
        total += abs(state.flow[branch])
    return change / total


@inline_kernel
def _trusted_step(law: Any, flow: float, step: float) -> tuple[float, bool]:
    """A step that is cut short where the law's tangent misleads, and whether the tangent held all the way."""
    if law.form == CONSTANT_POWER_LAW and flow * HIGHEST_LIFT > law.resistance and step < -0.75 * flow:
        return -0.75 * flow, False
    if law.jump > 0:
        before, after = side_of_jump(law, flow), side_of_jump(law, flow + step)
        return law.jump_flow - flow if before * after < 0 else step, before == after
    return step, True
