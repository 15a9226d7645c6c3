"""The linear step that both solvers take: the corrections to the heads that balance every junction.

A branch's flow changes by its `conductance` times its `excess_head` after the corrections. A valve that throttles
ignores the head on its other side, which makes the system unsymmetric.
"""

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.blocks import WIDTH, block_at
from qahc_env.compiled.jit import inline_kernel, keep_loops_rolled, kernel
from qahc_env.physics.hydraulics.elimination import eliminate
from qahc_env.physics.hydraulics.params_and_state import HydraulicParams, HydraulicState, HydraulicWork


@kernel
def find_corrections(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> None:
    """Fill `work.system.correction`, in m. Solving for corrections, not for heads, keeps rounding small."""
    keep_loops_rolled()
    system, branches = work.system, params.branches
    for entry in range(len(system.conductance)):
        system.conductance[entry] = 0.0
    for first in range(0, len(state.head), WIDTH):
        system.grounding[block_at(first)] = system.surplus[block_at(first)] = 0.0
    for link in range(len(params.links)):
        flow = state.flow[link] + work.conductance[link] * work.excess_head[link]
        system.conductance[branches.entry[link]] += work.conductance[link] * work.openness[link]
        system.surplus[branches.start[link]] -= flow
        system.surplus[branches.end[link]] += flow
    for link in params.at_fixed_heads:
        system.grounding[min(branches.start[link], branches.end[link])] += work.conductance[link] * work.openness[link]
    for outlet in outlets(params):
        node, conductance = branches.start[outlet], work.conductance[outlet]
        system.surplus[node] -= state.flow[outlet] + conductance * work.excess_head[outlet]
        system.grounding[node] += conductance
    for link in params.regulators:
        _add_throttling(params, work, link)
    eliminate(params.elimination, system)


@inline_kernel
def outlets(params: HydraulicParams) -> range:
    return range(np.uint64(len(params.links)), np.uint64(len(params.branches.start)))


@inline_kernel
def _add_throttling(params: HydraulicParams, work: HydraulicWork, link: int) -> None:
    system, neighbour = work.system, params.elimination.neighbour
    node, entry = regulated_node(params, link), params.branches.entry[link]
    one_way = work.conductance[link] * (1 - work.openness[link])
    if entry == len(neighbour):
        system.grounding[node] += one_way
    elif neighbour[entry] == node:
        system.inward[entry] += one_way
    else:
        system.outward[entry] += one_way


@inline_kernel
def corrected_excess(params: HydraulicParams, work: HydraulicWork, branch: int) -> float:
    correction, openness = work.system.correction, work.openness[branch]
    at_start, at_end = correction[params.branches.start[branch]], correction[params.branches.end[branch]]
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
