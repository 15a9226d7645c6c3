"""Newton's method on the mass and energy balances (Todini and Pilati's global gradient algorithm)."""

import math
from typing import Any

from qahc_env.compiled.blocks import WIDTH, bits_of, block_at, block_sum, filled, gather, positions, where
from qahc_env.compiled.jit import inline_kernel, keep_loops_rolled, kernel, thin_kernel
from qahc_env.physics.hydraulics import AT_HIGHEST, FLOW_TOLERANCE, FREE, HIGHEST_LIFT, REGULATING
from qahc_env.physics.hydraulics.active_set import revise_regimes, warm_start
from qahc_env.physics.hydraulics.balance import corrected_excess, find_corrections, is_reducer, outlets
from qahc_env.physics.hydraulics.circuit import Circuit, CircuitWork
from qahc_env.physics.hydraulics.laws import (
    CONSTANT_POWER_LAW,
    LEAST_GRADIENT,
    RELIEVED_LAW,
    SEEPAGE,
    Laws,
    find_losses,
    head_loss,
    side_of_jump,
)

ACCURACY = 1e-4  # the last step's change of flow over the total flow; the error left is about its square
_RUNAWAY_HEAD = 1e5  # m
_WILDEST_HEAD = 1e15  # m
_BALANCE = 9.5e-7  # of the demand

_EAGER_UNTIL = 12  # changing regimes at every step is quickest, but can cycle
_MOST_STEPS, _MOST_STEPS_OF_CORE = 120, 24
_PATIENCE = 12  # steps on one set of regimes, after which every other step is halved


@thin_kernel
def solve_by_newton(circuit: Circuit, work: CircuitWork, is_core: bool) -> bool:
    """Solve, starting from the last solution. False if it gives up, and the heads and flows then mean nothing.

    In a core the folded demands cannot give way, so it gives up sooner.
    """
    warm_start(circuit, work)
    settled_for, wildest = 0, 10 * _RUNAWAY_HEAD
    for step in range(_MOST_STEPS_OF_CORE if is_core else _MOST_STEPS):
        _linearise(circuit, work)
        find_corrections(circuit, work)
        damped = settled_for > _PATIENCE and settled_for % 2 == 1
        ran_away = _correct_heads(circuit, work, wildest)
        change = _correct_flows(circuit, work, 0.0 if ran_away else 0.5 if damped else 1.0)
        converged = change < ACCURACY and not (ran_away or damped)
        settled_for, wildest = settled_for + 1, 10 * _RUNAWAY_HEAD
        if converged or ran_away or step < _EAGER_UNTIL or settled_for > 2 * _PATIENCE:
            if revise_regimes(circuit, work):
                settled_for = 0
            elif ran_away and is_core:
                break
            elif ran_away:  # nothing is cut off: the flows are only far out, and the step must be taken
                wildest = _WILDEST_HEAD
            elif converged and _is_balanced(circuit, work):
                return True
    return False


@kernel
def _is_balanced(circuit: Circuit, work: CircuitWork) -> bool:
    """Whether the flows themselves conserve water, at each junction and over all of them."""
    keep_loops_rolled()
    gained, branches = work.system.surplus, circuit.branches
    for first in range(0, len(gained), WIDTH):
        gained[block_at(first)] = -work.draw[block_at(first)]
    for link in range(circuit.links):
        gained[branches.start[link]] -= work.flow[link]
        gained[branches.end[link]] += work.flow[link]
    for outlet in outlets(circuit):
        gained[branches.start[outlet]] -= work.flow[outlet]
    allowance = FLOW_TOLERANCE + _BALANCE * work.total_requested
    total = largest = filled(0.0)
    for first in range(0, circuit.junctions, WIDTH):
        at = block_at(first)
        gain = where(positions(at) < circuit.junctions, gained[at], 0.0)
        total, largest = total + gain, max(largest, abs(gain))
    return abs(block_sum(total)) <= allowance and not bits_of(largest > allowance)


@kernel
def _linearise(circuit: Circuit, work: CircuitWork) -> None:
    keep_loops_rolled()
    head, laws = work.head, work.laws
    find_losses(laws, work.flow, work.losses)
    if len(work.chains.leads):
        _add_chains(work)
    for first in range(0, len(work.flow), WIDTH):
        at = block_at(first)
        work.excess_head[at] = _across(circuit, head, first) - work.losses.loss[at]
        when_held = where(positions(at) < circuit.links, SEEPAGE, 0.0)
        work.conductance[at] = where(work.regime[at] == FREE, 1.0 / work.losses.gradient[at], when_held)
    for branch in circuit.other_laws:
        if work.flow[branch] == 0 and work.regime[branch] != FREE and laws.jump[branch] == 0:
            continue  # shut, where every form of law is at its offset
        if laws.form[branch] == RELIEVED_LAW and work.regime[branch] == AT_HIGHEST:  # fully served, as most are
            work.excess_head[branch] += min(laws.relief[branch], laws.resistance[branch])
            continue
        own_loss, own_gradient = head_loss(circuit.curves, laws, branch, work.flow[branch])
        work.excess_head[branch] = head[circuit.branches.start[branch]] - head[circuit.branches.end[branch]] - own_loss
        if work.regime[branch] == FREE:
            work.conductance[branch] = 1 / own_gradient
    for link in circuit.regulators:
        work.openness[link] = 1.0
        if work.regime[link] == REGULATING:
            short_of_target = laws.target[link] - head[circuit.branches.regulated[link]]
            work.excess_head[link] = short_of_target if is_reducer(circuit, link) else -short_of_target
            work.conductance[link], work.openness[link] = 1 / LEAST_GRADIENT, SEEPAGE * LEAST_GRADIENT


@inline_kernel
def _add_chains(work: CircuitWork) -> None:
    """A link that leads a chain loses the head that all its pipes do."""
    chains, losses = work.chains, work.losses
    for block, lead in enumerate(chains.leads):
        at = block_at(block * WIDTH)
        chains.flow[at] = chains.drawn[at] + work.flow[block_at(lead)]
    find_losses(chains.laws, chains.flow, chains.losses)
    for block, lead in enumerate(chains.leads):
        at, leads = block_at(block * WIDTH), block_at(lead)
        is_pipe = chains.is_pipe[at] == 1
        losses.loss[leads] += where(is_pipe, chains.losses.loss[at], 0.0)
        losses.gradient[leads] += where(is_pipe, chains.losses.gradient[at], 0.0)


@kernel
def _correct_heads(circuit: Circuit, work: CircuitWork, wildest: float) -> bool:
    """Apply the corrections. True if a head passes `wildest`, as in a part that is cut off and cannot balance.

    Such heads only show which branches must be let go.
    """
    keep_loops_rolled()
    ran_away, correction = False, work.system.correction
    for first in range(0, circuit.junctions, WIDTH):
        at = block_at(first)
        head = work.head[at] + correction[at]
        is_wild = ~(abs(head) < wildest) & (positions(at) < circuit.junctions)
        if bits_of(is_wild):
            head, ran_away = where(is_wild, where(head > 0.0, _RUNAWAY_HEAD, -_RUNAWAY_HEAD), head), True
            correction[at] = where(is_wild, head - work.head[at], correction[at])
        work.head[at] = head
    return ran_away


@kernel
def _correct_flows(circuit: Circuit, work: CircuitWork, share: float) -> float:
    """Take a share of the Newton step. Returns its full size over the total flow, or infinity if it is unsound."""
    keep_loops_rolled()
    guarded_change = 0.0
    for link in circuit.guarded:
        work.excess_head[link] = corrected_excess(circuit, work, link)
        if work.regime[link] == FREE or work.regime[link] == REGULATING:
            full_step = work.conductance[link] * work.excess_head[link]
            step, is_sound = _trusted_step(work.laws, link, work.flow[link], full_step)
            guarded_change += abs(step) if is_sound else math.inf
            work.flow[link] += share * step
    total = change = filled(0.0)
    for first in range(0, len(work.flow), WIDTH):
        at = block_at(first)
        is_plain = circuit.branches.is_plain[at] == 1
        excess = work.excess_head[at] + where(is_plain, _across(circuit, work.system.correction, first), 0.0)
        steps = where(is_plain & (work.regime[at] == FREE), work.conductance[at] * excess, 0.0)
        flow = work.flow[at] + share * steps
        work.excess_head[at], work.flow[at] = excess, flow
        in_series = circuit.branches.in_series[at]
        total, change = total + in_series * abs(flow), change + in_series * abs(steps)
    return (block_sum(change) + guarded_change) / (block_sum(total) + work.folded_flow + 1e-5)


@inline_kernel
def _across(circuit: Circuit, by_node: Any, first: int) -> Any:
    """The value at the start of each branch of a block, less that at its end. At the ground it is zero."""
    at = block_at(first)
    at_start = gather(by_node, circuit.branches.start, at)
    return at_start - gather(by_node, circuit.branches.end, at) if first < circuit.links else at_start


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
