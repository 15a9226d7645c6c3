"""The linear step that both solvers take: the corrections to the heads that balance every junction.

A branch's flow changes by its `conductance` times its `excess_head` after the corrections. A valve that throttles is
deaf to the head on its other side, which makes the system unsymmetric.
"""

from qahc_env import network as nw
from qahc_env.compiled.jit import inline_kernel, kernel
from qahc_env.hydraulics.elimination import eliminate, eliminate_unsymmetric
from qahc_env.hydraulics.params_and_state import HydraulicParams, HydraulicState, HydraulicWork

SEEPAGE = 1e-15  # m2/s through a link that is shut. It gives a head to nodes that are cut off, and carries no water


@kernel
def find_corrections(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> None:
    """Into `work.system.correction`. Solving for corrections, not for heads, keeps rounding small."""
    system = work.system
    for entry in range(len(system.conductance)):
        system.conductance[entry] = 0.0
    for node in range(len(state.head)):
        system.grounding[node] = system.surplus[node] = 0.0
    for branch, row in enumerate(params.branches):
        flow = state.flow[branch] + work.conductance[branch] * work.excess_head[branch]
        system.surplus[row.start] -= flow
        system.surplus[row.end] += flow
        both_ways = work.conductance[branch] * work.openness[branch]
        if row.entry == nw.NONE:
            system.grounding[row.start] += both_ways
            system.grounding[row.end] += both_ways
        else:
            system.conductance[row.entry] += both_ways
    if len(params.regulators):
        _add_throttling(params, work)
        eliminate_unsymmetric(params.elimination, system)
    else:
        eliminate(params.elimination, system)


@kernel
def _add_throttling(params: HydraulicParams, work: HydraulicWork) -> None:
    system = work.system
    for entry in range(len(system.conductance)):
        system.reverse_conductance[entry] = system.conductance[entry]
    for link in params.regulators:
        node, entry = regulated_node(params, link), params.branches[link].entry
        one_way = work.conductance[link] * (1 - work.openness[link])
        if entry == nw.NONE:
            system.grounding[node] += one_way
        elif params.elimination.neighbour[entry] == node:
            system.reverse_conductance[entry] += one_way
        else:
            system.conductance[entry] += one_way


@inline_kernel
def corrected_excess(params: HydraulicParams, work: HydraulicWork, branch: int) -> float:
    row, openness = params.branches[branch], work.openness[branch]
    at_start, at_end = work.system.correction[row.start], work.system.correction[row.end]
    if openness < 1:
        if params.links[branch].kind == nw.PRV:
            at_start *= openness
        else:
            at_end *= openness
    return work.excess_head[branch] + (at_start - at_end)


@kernel
def regulated_node(params: HydraulicParams, link: int) -> int:
    row = params.links[link]
    return row.end if row.kind == nw.PRV else row.start


@kernel
def regulated_head(params: HydraulicParams, state: HydraulicState, link: int) -> float:
    return params.nodes[regulated_node(params, link)].elevation + state.setting[link]


@inline_kernel
def is_regulator(params: HydraulicParams, state: HydraulicState, branch: int) -> bool:
    """Whether this is a PRV or a PSV that follows its setting."""
    if branch >= len(params.links) or state.status[branch] != nw.ACTIVE:
        return False
    return params.links[branch].kind == nw.PRV or params.links[branch].kind == nw.PSV
