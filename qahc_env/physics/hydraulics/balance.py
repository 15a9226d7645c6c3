"""The linear step that both solvers take: the corrections to the heads that balance every junction.

A branch's flow changes by its `conductance` times its `excess_head` after the corrections. A valve that throttles
ignores the head on its other side, which makes the system unsymmetric.
"""

import math

from qahc_env.compiled.blocks import WIDTH, block_at
from qahc_env.compiled.jit import inline_kernel, keep_loops_rolled, kernel, unsigned
from qahc_env.physics.hydraulics.circuit import Circuit, CircuitWork
from qahc_env.physics.hydraulics.elimination import eliminate


@kernel
def find_corrections(circuit: Circuit, work: CircuitWork) -> None:
    """Fill `work.system.correction`, in m. Solving for corrections, not for heads, keeps rounding small."""
    keep_loops_rolled()
    system, branches = work.system, circuit.branches
    for first in range(0, len(system.conductance), WIDTH):
        system.conductance[block_at(first)] = 0.0
    for first in range(0, len(work.head), WIDTH):
        at = block_at(first)
        system.grounding[at], system.surplus[at] = 0.0, -work.draw[at]
    for link in range(unsigned(circuit.links)):
        flow = work.flow[link] + work.conductance[link] * work.excess_head[link]
        system.conductance[branches.entry[link]] += work.conductance[link] * work.openness[link]
        system.surplus[branches.start[link]] -= flow
        system.surplus[branches.end[link]] += flow
    for link in circuit.at_fixed_heads:
        system.grounding[min(branches.start[link], branches.end[link])] += work.conductance[link] * work.openness[link]
    for outlet in outlets(circuit):
        node, conductance = branches.start[outlet], work.conductance[outlet]
        system.surplus[node] -= work.flow[outlet] + conductance * work.excess_head[outlet]
        system.grounding[node] += conductance
    for link in circuit.regulators:
        _add_throttling(circuit, work, link)
    eliminate(circuit.elimination, system)


@inline_kernel
def outlets(circuit: Circuit) -> range:
    return range(unsigned(circuit.links), unsigned(len(circuit.branches.start)))


@inline_kernel
def _add_throttling(circuit: Circuit, work: CircuitWork, link: int) -> None:
    system, neighbour = work.system, circuit.elimination.neighbour
    node, entry = circuit.branches.regulated[link], circuit.branches.entry[link]
    one_way = work.conductance[link] * (1 - work.openness[link])
    if entry == len(neighbour):
        system.grounding[node] += one_way
    elif neighbour[entry] == node:
        system.inward[entry] += one_way
    else:
        system.outward[entry] += one_way


@inline_kernel
def corrected_excess(circuit: Circuit, work: CircuitWork, branch: int) -> float:
    correction, openness = work.system.correction, work.openness[branch]
    at_start, at_end = correction[circuit.branches.start[branch]], correction[circuit.branches.end[branch]]
    if openness < 1:
        if is_reducer(circuit, branch):
            at_start *= openness
        else:
            at_end *= openness
    return work.excess_head[branch] + (at_start - at_end)


@inline_kernel
def is_regulator(work: CircuitWork, branch: int) -> bool:
    """Whether this is a PRV or a PSV that follows its setting."""
    return not math.isnan(work.laws.target[branch])


@inline_kernel
def is_reducer(circuit: Circuit, regulator: int) -> bool:
    """Whether it is a PRV, and not a PSV."""
    return circuit.branches.regulated[regulator] == circuit.branches.end[regulator]
