"""Newton's method on the mass and energy balances (Todini and Pilati's global gradient algorithm)."""

from qahc_env import network as nw
from qahc_env.compiled.jit import kernel
from qahc_env.hydraulics.active_set import (
    CHANGE_ALL,
    CHANGE_ONE,
    ONLY_HOLD,
    regulated_head,
    regulated_node,
    revise_regimes,
    warm_start,
)
from qahc_env.hydraulics.elimination import eliminate
from qahc_env.hydraulics.laws import HIGHEST_LIFT, head_loss
from qahc_env.hydraulics.params_and_state import (
    CONSTANT_POWER_LAW,
    FREE,
    REGULATING,
    HydraulicParams,
    HydraulicState,
    HydraulicWork,
)

ACCURACY = 1e-4  # the last step's change of flow over the total flow; the error left is about its square
_REGULATOR_ACCURACY = 1e-9  # a regulator's flow lags by a step, and what it lags by is missing from the balance
_HELD_CONDUCTANCE = 1e-12  # m2/s; it gives a head to nodes that are cut off
_REGULATING_CONDUCTANCE = 1e6
_RUNAWAY_HEAD = 1e5
_WILDEST_HEAD = 1e15

# Changing regimes at every step is quickest, but can cycle. The later stages are slower and surer.
_EAGER_UNTIL, _TOGETHER_UNTIL, _SINGLY_UNTIL, _MOST_STEPS = 12, 80, 250, 400
_PATIENCE = 12  # steps on one set of regimes, after which every other step is halved


@kernel
def solve_flows(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> None:
    warm_start(params, state, work)
    state.solves += 1
    settled_for, wildest = 0, 10 * _RUNAWAY_HEAD
    for step in range(_MOST_STEPS):
        _assemble(params, state, work)
        eliminate(params.elimination, work.system)
        damped = settled_for > _PATIENCE and settled_for % 2 == 1
        ran_away = _correct_heads(params, state, work, wildest)
        change, lag = _correct_flows(params, state, work, 0.0 if ran_away else 0.5 if damped else 1.0)
        converged = change < ACCURACY and not (ran_away or damped)
        settled_for, wildest = settled_for + 1, 10 * _RUNAWAY_HEAD
        if converged or ran_away or step < _EAGER_UNTIL or settled_for > 2 * _PATIENCE:
            mode = CHANGE_ALL if step < _TOGETHER_UNTIL else CHANGE_ONE if step < _SINGLY_UNTIL else ONLY_HOLD
            first = (step * 7919) % len(work.laws) if mode == CHANGE_ONE else 0
            if revise_regimes(params, state, work, CHANGE_ALL if ran_away else mode, first):
                settled_for = 0
            elif ran_away:  # nothing is cut off: the flows are only far out, and the step must be taken
                wildest = _WILDEST_HEAD
            elif converged and (lag < _REGULATOR_ACCURACY or settled_for > 4 * _PATIENCE):
                state.unconverged += mode == ONLY_HOLD
                return
    state.unconverged += 1


@kernel
def _assemble(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> None:
    """Linearise every branch about its flow. The unknowns are corrections to the heads, which keeps rounding small."""
    system, head = work.system, state.head
    for entry in range(len(system.conductance)):
        system.conductance[entry] = 0.0
    for node in range(len(head)):
        system.grounding[node] = system.surplus[node] = 0.0
    for branch, row in enumerate(params.branches):
        law, flow = work.laws[branch], state.flow[branch]
        loss, gradient = head_loss(params, law, branch, flow)
        conductance = 1 / gradient if state.regime[branch] == FREE else _HELD_CONDUCTANCE
        excess = head[row.start] - head[row.end] - loss
        if row.end == len(head) - 1 and law.lowest == law.highest:
            conductance = 0.0
        work.conductance[branch], work.excess_head[branch] = conductance, excess
        flow += conductance * excess
        system.surplus[row.start] -= flow
        system.surplus[row.end] += flow
        if row.entry == nw.NONE:
            system.grounding[row.start] += conductance
            system.grounding[row.end] += conductance
        else:
            system.conductance[row.entry] += conductance
    for link in params.regulators:
        if state.regime[link] == REGULATING:
            node = regulated_node(params, link)
            system.grounding[node] += _REGULATING_CONDUCTANCE
            work.excess_head[link] = regulated_head(params, state, link) - head[node]
            system.surplus[node] += _REGULATING_CONDUCTANCE * work.excess_head[link]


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
def _correct_flows(
    params: HydraulicParams, state: HydraulicState, work: HydraulicWork, share: float
) -> tuple[float, float]:
    """Take a share of the Newton step. Returns the full step's relative size, in all branches and in regulators."""
    correction, total, change, lag = work.system.correction, 1e-5, 0.0, 0.0
    for branch, row in enumerate(params.branches):
        flow, step = state.flow[branch], 0.0
        if state.regime[branch] == REGULATING:
            step = _REGULATING_CONDUCTANCE * (work.excess_head[branch] - correction[regulated_node(params, branch)])
            step = step if params.links[branch].kind == nw.PRV else -step
            lag += abs(step)
        else:
            work.excess_head[branch] += correction[row.start] - correction[row.end]
            if state.regime[branch] == FREE:
                step = work.conductance[branch] * work.excess_head[branch]
        change += abs(step)
        law = work.laws[branch]
        if law.form == CONSTANT_POWER_LAW and flow * HIGHEST_LIFT > law.resistance:
            step = max(step, -0.75 * flow)  # its tangent overshoots from above
        state.flow[branch] = flow + share * step
        total += abs(state.flow[branch])
    return change / total, lag / total
