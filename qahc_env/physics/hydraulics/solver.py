"""Solve one moment: on the network's core where that holds, and otherwise on the whole of it."""

from typing import Any

from qahc_env.compiled.blocks import WIDTH, bits_of, block_at, block_sum, filled, gather, where
from qahc_env.compiled.jit import inline_kernel, keep_loops_rolled, kernel, separate_kernel, thin_kernel
from qahc_env.physics.hydraulics import AT_HIGHEST, HEAD_TOLERANCE
from qahc_env.physics.hydraulics.circuit import Circuit, CircuitWork, FoldedPipes
from qahc_env.physics.hydraulics.interior_point import solve_by_interior_point
from qahc_env.physics.hydraulics.laws import Laws, find_losses
from qahc_env.physics.hydraulics.newton import solve_by_newton
from qahc_env.physics.hydraulics.params_and_state import HydraulicParams, HydraulicState, HydraulicWork


@thin_kernel
def find_flows(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> None:
    """Solve for the laws of `work.whole`, starting from the state's last solution."""
    state.solves += 1
    if params.core.is_used and _were_served(params, state, work):
        _fold(params, state, work)
        _by_newton(params.core.circuit, work.core, True)
        if work.core.is_solved:
            _unfold(params, state, work)
            if _are_served(params, state, work):
                return
    solve_whole(params, state, work)


@separate_kernel
def _by_newton(circuit: Circuit, work: CircuitWork, is_core: bool) -> None:
    work.is_solved = solve_by_newton(circuit, work, is_core)


@kernel
def solve_whole(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> None:
    state.whole_solves += 1
    _copy_solution(state, work.whole)
    _by_newton(params.whole, work.whole, False)
    if not work.whole.is_solved:
        _fall_back(params, state, work)
    _copy_solution(work.whole, state)


@separate_kernel
def _fall_back(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> None:
    """Solve by the interior-point method. It is a separate kernel, so that most runs never compile it."""
    state.fallbacks += 1
    state.unconverged += not solve_by_interior_point(params.whole, work.whole, params.nodes)


@inline_kernel
def _copy_solution(source: Any, target: Any) -> None:
    """From a state to the work of the whole circuit, or back."""
    for first in range(0, len(source.head), WIDTH):
        target.head[block_at(first)] = source.head[block_at(first)]
    for first in range(0, len(source.flow), WIDTH):
        at = block_at(first)
        target.flow[at], target.regime[at] = source.flow[at], source.regime[at]


@inline_kernel
def _outlet_blocks(params: HydraulicParams) -> range:
    return range(params.whole.links // WIDTH * WIDTH, len(params.whole.branches.start), WIDTH)


@kernel
def _were_served(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> bool:
    """Whether the last solution served every folded consumer in full, and none of them now feeds the network."""
    keep_loops_rolled()
    short = 0
    for first in _outlet_blocks(params):
        at = block_at(first)
        is_short = (state.regime[at] != AT_HIGHEST) | (work.whole.laws.lowest[at] < 0.0)
        short |= bits_of((params.core.is_folded_demand[at] == 1) & is_short)
    return short == 0


@kernel
def _are_served(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> bool:
    """Give each folded consumer its demand, and say whether all have the pressure for that."""
    keep_loops_rolled()
    laws, short = work.whole.laws, 0
    for first in _outlet_blocks(params):
        at = block_at(first)
        is_folded, demand = params.core.is_folded_demand[at] == 1, laws.highest[at]
        state.flow[at] = where(is_folded, demand, state.flow[at])
        lacking = laws.offset[at] + laws.resistance[at] - gather(state.head, params.whole.branches.start, at)
        short |= bits_of(is_folded & (demand > 0.0) & (lacking > HEAD_TOLERANCE))
    return short == 0


@kernel
def _fold(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> None:
    """Give the core the moment's laws, the last solution, and the demands that are folded into its nodes."""
    keep_loops_rolled()
    core, own = params.core, work.core
    onward, folded_flow = work.onward, filled(0.0)
    for first in range(0, len(work.requested), WIDTH):
        at = block_at(first)
        onward[at] = demand = where(core.has_own_demand[at] == 1, 0.0, work.requested[at])
        folded_flow += demand
    _pass_demands_inwards(core.tree_folds, work.trees, onward)
    _pass_demands_inwards(core.chain_folds, own.chains, onward)
    for first in range(0, len(work.trees.drawn), WIDTH):
        folded_flow += work.trees.drawn[block_at(first)]
    own.folded_flow, own.total_requested = block_sum(folded_flow), work.whole.total_requested
    for first in range(0, len(own.head), WIDTH):
        at = block_at(first)
        own.head[at], own.draw[at] = gather(state.head, core.nodes, at), gather(onward, core.nodes, at)
    for first in range(0, len(own.flow), WIDTH):
        at = block_at(first)
        own.flow[at] = core.signs[at] * gather(state.flow, core.branches, at)
    for branch in core.bounded:
        own.regime[branch] = state.regime[core.branches[branch]]
        _copy_law(work.whole.laws, core.branches[branch], own.laws, branch)


@inline_kernel
def _pass_demands_inwards(folds: Any, pipes: FoldedPipes, onward: Any) -> None:
    for fold in folds:
        pipes.drawn[fold.slot] = drawn = onward[fold.far]
        onward[fold.near] += drawn


@inline_kernel
def _copy_law(source: Laws, branch: int, target: Laws, at: int) -> None:
    """All of it that `conditions` may change."""
    target.form[at], target.offset[at] = source.form[branch], source.offset[branch]
    target.resistance[at], target.minor[at] = source.resistance[branch], source.minor[branch]
    target.scale[at], target.stretch[at] = source.scale[branch], source.stretch[branch]
    target.lowest[at], target.highest[at] = source.lowest[branch], source.highest[branch]
    target.jump[at], target.jump_flow[at] = source.jump[branch], source.jump_flow[branch]
    target.target[at] = source.target[branch]


@kernel
def _unfold(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> None:
    """Give the state the core's solution, and from there outwards the flow and the head of all that is folded."""
    keep_loops_rolled()
    core, own = params.core, work.core
    trees, chains = work.trees, own.chains
    for node in range(len(own.head)):
        state.head[core.nodes[node]] = own.head[node]
    for branch in range(len(own.flow)):
        state.flow[core.branches[branch]] = core.signs[branch] * own.flow[branch]
    for branch in core.bounded:
        state.regime[core.branches[branch]] = own.regime[branch]
    for block, lead in enumerate(chains.leads):  # they take Newton's last step too, so that their losses add up
        at = block_at(block * WIDTH)
        flow = chains.drawn[at] + own.flow[block_at(lead)]
        chains.losses.loss[at] += chains.losses.gradient[at] * (flow - chains.flow[at])
        chains.flow[at] = flow
    find_losses(trees.laws, trees.drawn, trees.losses)
    _pass_heads_outwards(core.chain_folds, chains.flow, chains.losses.loss, state)
    _pass_heads_outwards(core.tree_folds, trees.drawn, trees.losses.loss, state)


@inline_kernel
def _pass_heads_outwards(folds: Any, flows: Any, losses: Any, state: HydraulicState) -> None:
    for fold in folds[::-1]:
        state.head[fold.far] = state.head[fold.near] - losses[fold.slot]
        state.flow[fold.link] = fold.sign * flows[fold.slot]
