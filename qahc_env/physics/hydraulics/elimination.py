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
from qahc_env.compiled.blocks import Indices
from qahc_env.compiled.jit import keep_loops_rolled, kernel
from qahc_env.compiled.packed import Floats, Packed, record, table

# A node's entries join it to the neighbours that it has when its turn comes.
PIVOT = record(node=np.uint32, degree=np.uint32, first_entry=np.uint32, first_update=np.uint32)
_ONE = np.uint32(1)  # numba would add a signed one to an unsigned index as floats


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
    columns, levels = _minimum_degree(name, unknowns, [edge for edge in edges if max(edge) < unknowns])
    unsymmetric = {node for edge in one_way if max(edges[edge]) < unknowns for node in edges[edge]}
    for node, others in columns.items():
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
    by_entry = dict.fromkeys(("conductance", "outward", "inward"), entries)
    return System(**by_entry, grounding=zeros, surplus=zeros, correction=zeros)


def _minimum_degree(name: str, unknowns: int, edges: list[tuple[int, int]]) -> tuple[dict[int, list[int]], list[int]]:
    """Each node, in the order of elimination, with the neighbours that it has by then; and the level of each.

    A node's level is the length of the longest chain of nodes that must go before it.
    """
    adjacent: list[set[int]] = [set() for _ in range(unknowns)]
    for start, end in edges:
        adjacent[start].add(end)
        adjacent[end].add(start)
    levels = [0] * unknowns
    queue = sorted((len(others), 0, node) for node, others in enumerate(adjacent))
    columns: dict[int, list[int]] = {}
    updates = 0
    while queue:
        degree, level, node = heapq.heappop(queue)
        if node in columns or degree != len(adjacent[node]) or level != levels[node]:
            continue
        updates += degree * (degree - 1) // 2
        limits.check(name, "updates in one factorisation (it is too densely looped)", updates, limits.FACTOR_UPDATES)
        columns[node] = sorted(adjacent[node])
        for other in columns[node]:
            adjacent[other] |= adjacent[node]
            adjacent[other] -= {node, other}
            levels[other] = max(levels[other], level + 1)
            heapq.heappush(queue, (len(adjacent[other]), levels[other], other))
    return columns, levels


@kernel
def eliminate(plan: Elimination, system: System) -> None:
    """Fill `system.correction`. The one-way conductances are left at zero, and the other fields are used up."""
    _eliminate_symmetric(plan, system)
    if len(plan.unsymmetric):
        _eliminate_unsymmetric(plan, system)
        _substitute(plan, system, plan.unsymmetric)
    _substitute(plan, system, plan.symmetric)


@kernel
def _eliminate_symmetric(plan: Elimination, system: System) -> None:
    keep_loops_rolled()
    conductance = system.conductance
    groundings, surpluses = system.grounding, system.surplus
    neighbour, updates = plan.neighbour, plan.updates

    def pass_on(entry: Any, share: float, grounding: float, surplus: float) -> None:
        other = neighbour[entry]
        groundings[other] += share * grounding
        surpluses[other] += share * surplus
        conductance[entry] = share

    for pivot in plan.symmetric:
        node = pivot.node
        first, update = np.uint64(pivot.first_entry), np.uint64(pivot.first_update)
        grounding, surplus = groundings[node], surpluses[node]
        if pivot.degree == 1:  # nearly all nodes have up to three neighbours, and are much quicker without loops
            inverse = 1.0 / (grounding + conductance[first])
            pass_on(first, conductance[first] * inverse, grounding, surplus)
            surpluses[node] = surplus * inverse
        elif pivot.degree == 2:
            one, two = conductance[first], conductance[first + _ONE]
            inverse = 1.0 / (grounding + one + two)
            conductance[updates[update]] += one * inverse * two
            pass_on(first, one * inverse, grounding, surplus)
            pass_on(first + _ONE, two * inverse, grounding, surplus)
            surpluses[node] = surplus * inverse
        elif pivot.degree == 3:
            second, third = first + _ONE, first + _ONE + _ONE
            one, two = conductance[first], conductance[second]
            three = conductance[third]
            inverse = 1.0 / ((grounding + one) + (two + three))
            conductance[updates[update]] += one * inverse * two
            conductance[updates[update + _ONE]] += one * inverse * three
            conductance[updates[update + _ONE + _ONE]] += two * inverse * three
            pass_on(first, one * inverse, grounding, surplus)
            pass_on(second, two * inverse, grounding, surplus)
            pass_on(third, three * inverse, grounding, surplus)
            surpluses[node] = surplus * inverse
        else:
            total, end = grounding, first + pivot.degree
            for entry in range(first, end):
                total += conductance[entry]
            inverse = 1.0 / total
            for entry in range(first, end):
                share = conductance[entry] * inverse
                for later in range(entry + _ONE, end):
                    conductance[updates[update]] += share * conductance[later]
                    update += _ONE
                pass_on(entry, share, grounding, surplus)
            surpluses[node] = surplus * inverse


@kernel
def _eliminate_unsymmetric(plan: Elimination, system: System) -> None:
    """Eliminate the nodes whose conductances differ in the two directions, which takes twice the work."""
    keep_loops_rolled()
    conductance, neighbour = system.conductance, plan.neighbour
    outward, inward = system.outward, system.inward
    for pivot in plan.unsymmetric:
        node = pivot.node
        first, update = np.uint64(pivot.first_entry), np.uint64(pivot.first_update)
        grounding, surplus = system.grounding[node], system.surplus[node]
        total, end = grounding, first + pivot.degree
        for entry in range(first, end):
            outward[entry] += conductance[entry]
            inward[entry] += conductance[entry]
            total += outward[entry]
        inverse = 1.0 / total
        for entry in range(first, end):
            share_in, share_out = inward[entry] * inverse, outward[entry] * inverse
            other = neighbour[entry]
            system.grounding[other] += share_in * grounding
            system.surplus[other] += share_out * surplus
            for later in range(entry + _ONE, end):
                joined = plan.updates[update]
                onward, back = share_in * outward[later], share_out * inward[later]
                if neighbour[joined] == other:
                    onward, back = back, onward
                outward[joined] += onward
                inward[joined] += back
                update += _ONE
            conductance[entry] = share_in
            outward[entry] = inward[entry] = 0.0
        system.surplus[node] = surplus * inverse


@kernel
def _substitute(plan: Elimination, system: System, pivots: Any) -> None:
    """Back-substitute. Each entry's conductance is now the share of the neighbour's correction that its node takes."""
    keep_loops_rolled()
    shares, neighbour = system.conductance, plan.neighbour
    corrections = system.correction
    for pivot in pivots[::-1]:
        first, correction = np.uint64(pivot.first_entry), system.surplus[pivot.node]
        if pivot.degree == 1:
            correction += shares[first] * corrections[neighbour[first]]
        elif pivot.degree == 2:
            correction += shares[first] * corrections[neighbour[first]]
            correction += shares[first + _ONE] * corrections[neighbour[first + _ONE]]
        else:
            for entry in range(first, first + pivot.degree):
                correction += shares[entry] * corrections[neighbour[entry]]
        corrections[pivot.node] = correction
