"""Solve a network of conductances for its heads, by a sparse elimination that is ordered once.

Each pivot is summed from its node's conductances and never found by subtraction (Grassmann, Taksar and Heyman's
device). So it stays exact where a closed valve and an open one differ by twenty-one orders of magnitude.
"""

import heapq
import itertools

import numpy as np

from qahc_env import limits
from qahc_env.compiled.jit import kernel
from qahc_env.compiled.packed import Floats, Ints, Packed
from qahc_env.network import NONE


class Elimination(Packed):
    order: Ints
    first_entry: Ints
    neighbour: Ints  # of each entry
    updates: Ints  # the entry that each pair of a column's entries adds to


class System(Packed):
    conductance: Floats  # of each entry: the flow that the head of its node drives to its neighbour
    reverse_conductance: Floats  # the flow that the neighbour's head drives back, where that differs
    grounding: Floats  # each node's conductance to fixed heads
    surplus: Floats
    correction: Floats  # the solution; zero at fixed heads


def plan_elimination(name: str, unknowns: int, starts: np.ndarray, ends: np.ndarray) -> tuple[Elimination, list[int]]:
    """A minimum-degree plan for the nodes below `unknowns`, and the entry of each edge (NONE if an end is fixed)."""
    edges = list(zip(starts.tolist(), ends.tolist(), strict=True))
    columns = _minimum_degree(name, unknowns, [edge for edge in edges if max(edge) < unknowns])
    pairs = [(node, other) for node, others in columns.items() for other in others]
    entry = {pair: index for index, (node, other) in enumerate(pairs) for pair in ((node, other), (other, node))}
    plan = Elimination(
        order=list(columns),
        first_entry=np.cumsum([0, *map(len, columns.values())]),
        neighbour=[other for _, other in pairs],
        updates=np.fromiter((entry[pair] for row in columns.values() for pair in itertools.combinations(row, 2)), int),
    )
    return plan, [entry.get(edge, NONE) for edge in edges]


def empty_system(plan: Elimination, nodes: int) -> System:
    entries, zeros = np.zeros(len(plan.neighbour)), np.zeros(nodes)
    return System(conductance=entries, reverse_conductance=entries, grounding=zeros, surplus=zeros, correction=zeros)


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
    """Fill `system.correction`. The other fields are used up."""
    conductance, grounding, surplus = system.conductance, system.grounding, system.surplus
    update = 0
    for position, node in enumerate(plan.order):
        first, end = plan.first_entry[position], plan.first_entry[position + 1]
        pivot = grounding[node]
        for entry in range(first, end):
            pivot += conductance[entry]
        inverse = 1.0 / pivot
        for entry in range(first, end):
            share, other = conductance[entry] * inverse, plan.neighbour[entry]
            grounding[other] += share * grounding[node]
            surplus[other] += share * surplus[node]
            for later in range(entry + 1, end):
                conductance[plan.updates[update]] += share * conductance[later]
                update += 1
            conductance[entry] = share
        surplus[node] *= inverse
    _substitute(plan, system)


@kernel
def eliminate_unsymmetric(plan: Elimination, system: System) -> None:
    """The same with `system.reverse_conductance`, at twice the work."""
    outward, inward = system.conductance, system.reverse_conductance
    grounding, surplus = system.grounding, system.surplus
    update = 0
    for position, node in enumerate(plan.order):
        first, end = plan.first_entry[position], plan.first_entry[position + 1]
        pivot = grounding[node]
        for entry in range(first, end):
            pivot += outward[entry]
        inverse = 1.0 / pivot
        for entry in range(first, end):
            share_in, share_out, other = inward[entry] * inverse, outward[entry] * inverse, plan.neighbour[entry]
            grounding[other] += share_in * grounding[node]
            surplus[other] += share_out * surplus[node]
            for later in range(entry + 1, end):
                joined, onward, back = plan.updates[update], share_in * outward[later], share_out * inward[later]
                if plan.neighbour[joined] == other:
                    onward, back = back, onward
                outward[joined] += onward
                inward[joined] += back
                update += 1
            outward[entry] = share_in
        surplus[node] *= inverse
    _substitute(plan, system)


@kernel
def _substitute(plan: Elimination, system: System) -> None:
    """Each entry's conductance has become the share of the neighbour's correction that its node takes."""
    for position in range(len(plan.order) - 1, -1, -1):
        node = plan.order[position]
        correction = system.surplus[node]
        for entry in range(plan.first_entry[position], plan.first_entry[position + 1]):
            correction += system.conductance[entry] * system.correction[plan.neighbour[entry]]
        system.correction[node] = correction
