"""Solve a network of conductances for its heads, by a sparse elimination that is ordered once.

Each pivot is summed from its node's conductances and never found by subtraction (Grassmann, Taksar and Heyman's
device). So it stays exact where a closed valve and an open one differ by twenty-one orders of magnitude.
"""

import heapq
import itertools
from collections.abc import Iterable
from typing import Annotated, Any

import numpy as np

from qahc_env import limits
from qahc_env.compiled.jit import inline_kernel, kernel
from qahc_env.compiled.packed import Floats, Packed, record, table
from qahc_env.hydraulics.blocks import Indices

# A node's entries join it to the neighbours that it has when its turn comes.
PIVOT = record(node=np.uint32, degree=np.uint32, first_entry=np.uint32, first_update=np.uint32)
_ONE, _TWO = np.uint32(1), np.uint32(2)  # unsigned, as the indices that they are added to must stay


class Elimination(Packed):
    symmetric: Annotated[Any, PIVOT, 1]  # in order
    unsymmetric: Annotated[Any, PIVOT, 1]  # after those: the nodes that a one-way conductance reaches
    neighbour: Indices  # of each entry
    updates: Indices  # the entry that each pair of a node's entries adds to


class System(Packed):
    conductance: Floats  # of each entry, both ways. One more, which is never read, takes the edges to fixed heads
    outward: Floats  # of each entry: the further flow that the head of its node alone drives to its neighbour
    inward: Floats  # and that the neighbour's head alone drives back
    grounding: Floats  # each node's conductance to fixed heads
    surplus: Floats
    correction: Floats  # the solution; zero at fixed heads


def plan_elimination(
    name: str, unknowns: int, starts: np.ndarray, ends: np.ndarray, one_way: Iterable[int] = ()
) -> tuple[Elimination, list[int]]:
    """A minimum-degree plan for the nodes below `unknowns`, and the entry of each edge.

    Only the edges listed in `one_way` may have an outward or an inward conductance.
    """
    edges = list(zip(starts.tolist(), ends.tolist(), strict=True))
    columns = _minimum_degree(name, unknowns, [edge for edge in edges if max(edge) < unknowns])
    unsymmetric = {node for edge in one_way if max(edges[edge]) < unknowns for node in edges[edge]}
    levels = [0] * unknowns
    for node, others in columns.items():
        for other in others:
            levels[other] = max(levels[other], levels[node] + 1)
        if node in unsymmetric:
            unsymmetric.update(others)
    # The nodes of a level do not wait for each other, so a processor overlaps their divisions.
    order = sorted(columns, key=lambda node: (node in unsymmetric, levels[node], len(columns[node])))
    pairs = [(node, other) for node in order for other in columns[node]]
    entry = {pair: index for index, (node, other) in enumerate(pairs) for pair in ((node, other), (other, node))}
    degrees = np.array([len(columns[node]) for node in order], int)
    updates = degrees * (degrees - 1) // 2
    firsts = {"first_entry": degrees.cumsum() - degrees, "first_update": updates.cumsum() - updates}
    pivots = table(PIVOT, unknowns, node=order, degree=degrees, **firsts)
    plan = Elimination(
        symmetric=pivots[: unknowns - len(unsymmetric)],
        unsymmetric=pivots[unknowns - len(unsymmetric) :],
        neighbour=[other for _, other in pairs],
        updates=np.fromiter((entry[pair] for node in order for pair in itertools.combinations(columns[node], 2)), int),
    )
    return plan, [entry.get(edge, len(pairs)) for edge in edges]


def empty_system(plan: Elimination, nodes: int) -> System:
    entries, zeros = np.zeros(len(plan.neighbour) + 1), np.zeros(nodes)
    return System(
        conductance=entries, outward=entries, inward=entries, grounding=zeros, surplus=zeros, correction=zeros
    )


def _minimum_degree(name: str, unknowns: int, edges: list[tuple[int, int]]) -> dict[int, list[int]]:
    """Each node, in the order of elimination, with the neighbours that it has by then."""
    adjacent: list[set[int]] = [set() for _ in range(unknowns)]
    for start, end in edges:
        adjacent[start].add(end)
        adjacent[end].add(start)
    queue = sorted((len(others), node) for node, others in enumerate(adjacent))
    columns: dict[int, list[int]] = {}
    updates = 0
    while queue:
        degree, node = heapq.heappop(queue)
        if node in columns or degree != len(adjacent[node]):
            continue
        updates += degree * (degree - 1) // 2
        limits.check(name, "updates in one factorisation (it is too densely looped)", updates, limits.FACTOR_UPDATES)
        columns[node] = sorted(adjacent[node])
        for other in columns[node]:
            adjacent[other] |= adjacent[node]
            adjacent[other] -= {node, other}
            heapq.heappush(queue, (len(adjacent[other]), other))
    return columns


@kernel
def eliminate(plan: Elimination, system: System) -> None:
    """Fill `system.correction`. The one-way conductances are left at zero, and the other fields are used up."""
    for pivot in plan.symmetric:
        # Nearly all nodes have one or two neighbours. Given a constant degree, the compiler unrolls the loops.
        if pivot.degree == 1:
            _eliminate_node(plan, system, pivot, _ONE)
        elif pivot.degree == 2:
            _eliminate_node(plan, system, pivot, _TWO)
        else:
            _eliminate_node(plan, system, pivot, pivot.degree)
    for pivot in plan.unsymmetric:
        _eliminate_unsymmetric_node(plan, system, pivot)
    for pivots in (plan.unsymmetric, plan.symmetric):
        for pivot in pivots[::-1]:
            if pivot.degree == 1:
                _substitute(plan, system, pivot, _ONE)
            elif pivot.degree == 2:
                _substitute(plan, system, pivot, _TWO)
            else:
                _substitute(plan, system, pivot, pivot.degree)


@inline_kernel
def _eliminate_node(plan: Elimination, system: System, pivot: Any, degree: Any) -> None:
    conductance, node, first, update = system.conductance, pivot.node, pivot.first_entry, np.uint64(pivot.first_update)
    total = grounding = system.grounding[node]
    surplus = system.surplus[node]
    for at in range(np.uint64(degree)):
        total += conductance[first + at]
    inverse = 1.0 / total
    for at in range(np.uint64(degree)):
        share, other = conductance[first + at] * inverse, plan.neighbour[first + at]
        system.grounding[other] += share * grounding
        system.surplus[other] += share * surplus
        for later in range(at + _ONE, np.uint64(degree)):
            conductance[plan.updates[update]] += share * conductance[first + later]
            update += _ONE
        conductance[first + at] = share
    system.surplus[node] = surplus * inverse


@inline_kernel
def _eliminate_unsymmetric_node(plan: Elimination, system: System, pivot: Any) -> None:
    """The same, at twice the work."""
    outward, inward, node, update = system.outward, system.inward, pivot.node, np.uint64(pivot.first_update)
    first, end = np.uint64(pivot.first_entry), pivot.first_entry + pivot.degree
    total = grounding = system.grounding[node]
    surplus = system.surplus[node]
    for entry in range(first, end):
        outward[entry] += system.conductance[entry]
        inward[entry] += system.conductance[entry]
        total += outward[entry]
    inverse = 1.0 / total
    for entry in range(first, end):
        share_in, share_out, other = inward[entry] * inverse, outward[entry] * inverse, plan.neighbour[entry]
        system.grounding[other] += share_in * grounding
        system.surplus[other] += share_out * surplus
        for later in range(entry + _ONE, end):
            joined, onward, back = plan.updates[update], share_in * outward[later], share_out * inward[later]
            if plan.neighbour[joined] == other:
                onward, back = back, onward
            outward[joined] += onward
            inward[joined] += back
            update += _ONE
        system.conductance[entry], outward[entry], inward[entry] = share_in, 0.0, 0.0
    system.surplus[node] = surplus * inverse


@inline_kernel
def _substitute(plan: Elimination, system: System, pivot: Any, degree: Any) -> None:
    """Each entry's conductance has become the share of the neighbour's correction that its node takes."""
    correction = system.surplus[pivot.node]
    for at in range(np.uint64(degree)):
        entry = pivot.first_entry + at
        correction += system.conductance[entry] * system.correction[plan.neighbour[entry]]
    system.correction[pivot.node] = correction
