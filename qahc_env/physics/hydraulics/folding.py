"""Fold a network's trees and chains of plain pipes away, to leave the core that Newton's method has to solve.

While its consumers are fully served, a tree's flows are sums of demands. A chain's pipes all carry the flow of its
last, the *lead*, and what the consumers on the way take. So the lead alone stays, and is moved to span the chain.
Each pipe that is folded takes one junction with it, the one further from the core.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.blocks import WIDTH, Indices
from qahc_env.compiled.packed import Floats, Ints, Packed, record, table
from qahc_env.physics.hydraulics.circuit import Circuit, FoldedPipes, build_circuit
from qahc_env.physics.hydraulics.laws import Laws, law_table, no_losses, pack_laws
from qahc_env.physics.hydraulics.tables import Curves

FOLD = record(
    link=np.uint32,
    near=np.uint32,  # the node at its end towards the core
    far=np.uint32,
    slot=np.uint32,  # among its `FoldedPipes`
    sign=float,  # 1 if the link starts at `near`, or -1
)
# Fewer pipes than this in a block are quicker as links of the core. So no chain is left longer than the fourth longest.
_FEWEST_IN_A_BLOCK = 4
_FEWEST_FOLDED = 40  # pipes. With fewer, folding and unfolding take longer than they save


class Core(Packed):
    circuit: Circuit
    laws: Laws  # as built
    nodes: Indices  # of the network, for each of the core's
    branches: Indices  # likewise
    signs: Floats  # by branch: -1 for a lead that is turned round, or 1
    bounded: Indices  # the branches that are not plain pipes
    has_own_demand: Ints  # by node of the network: its outlets are branches of the core
    is_folded_demand: Ints  # by branch of the network
    trees: FoldedPipes
    chains: FoldedPipes
    tree_folds: Annotated[Any, FOLD, 1]  # from the far ends inwards, as are the next
    chain_folds: Annotated[Any, FOLD, 1]
    is_used: bool


class _Leg(NamedTuple):
    link: int
    near: int
    far: int


def fold(name: str, junctions: int, branches: Any, laws: Any, keeps_demand: np.ndarray, curves: Curves) -> Core:
    """The network is given as tables of `BRANCH` and `LAW`.

    By node, `keeps_demand` marks those whose outlets stay branches. Any other's demand is taken as met in full.
    """
    can_fold, is_outlet = ~branches.is_bounded, branches.kind == nw.NONE
    stays, is_other = keeps_demand.copy(), ~can_fold & ~is_outlet
    stays[branches.start[is_other]] = stays[branches.end[is_other]] = stays[junctions:] = True
    neighbours: list[dict[int, int]] = [{} for _ in stays]  # the node at the other end of each plain link
    for link, start, end in np.column_stack([range(len(branches)), branches.start, branches.end])[can_fold].tolist():
        neighbours[start][link], neighbours[end][link] = end, start
    twigs = _cut_trees(neighbours, stays)
    chains = _cut_short(_runs(neighbours, stays))
    longest = len(chains[0]) if chains else 0
    # The pipes that are equally far behind their leads lie side by side, and so in the same lanes as those leads.
    ranks = [[chain[-1 - behind] for chain in chains if len(chain) > behind] for behind in range(1, longest)]
    folded = np.array([*twigs, *(leg for rank in ranks for leg in rank)], int).reshape(-1, 3)
    nodes = np.setdiff1d(range(len(stays)), folded[:, 2])
    is_folded_demand = is_outlet & ~keeps_demand[branches.start]

    leads = np.array([chain[-1].link for chain in chains], int)
    others = np.setdiff1d(np.flatnonzero(~is_folded_demand), [*leads, *folded[:, 0]])
    kept = np.append(leads, others[np.argsort(~can_fold[others], kind="stable")])
    core, signs = branches[kept], np.ones(len(kept))
    for at, chain in enumerate(chains):
        signs[at] = 1 if core.end[at] == chain[-1].far else -1
        core.start[at], core.end[at] = chain[0].near, chain[-1].far
        core.in_series[at] = len(chain)
    core.start, core.end = np.searchsorted(nodes, [core.start, core.end])
    core_laws = pack_laws(laws[kept])
    trees, tree_folds = _pipes([twigs], branches, laws)
    in_chains, chain_folds = _pipes(ranks, branches, laws)
    return Core(
        circuit=build_circuit(name, int(np.sum(nodes < junctions)), core, core_laws, curves),
        laws=core_laws,
        nodes=nodes,
        branches=kept,
        signs=signs,
        bounded=np.flatnonzero(core.is_bounded),
        has_own_demand=keeps_demand,
        is_folded_demand=is_folded_demand,
        trees=trees,
        chains=in_chains,
        tree_folds=tree_folds,
        chain_folds=chain_folds,
        is_used=len(folded) >= _FEWEST_FOLDED,
    )


def _cut_trees(neighbours: list[dict[int, int]], stays: np.ndarray) -> list[_Leg]:
    """Take dead ends out of `neighbours` until none is left, and return their links in that order."""
    twigs = []
    ends = [node for node, links in enumerate(neighbours) if len(links) == 1]
    for node in ends:  # the list grows
        if len(neighbours[node]) == 1 and not stays[node]:
            link, near = _take_link(neighbours, node)
            twigs.append(_Leg(link, near, node))
            ends.append(near)
    return twigs


def _runs(neighbours: list[dict[int, int]], stays: np.ndarray) -> list[list[_Leg]]:
    """Take each run of links between two branching or staying nodes out of `neighbours`, and return them."""
    is_passed = [len(links) == 2 and not stays[node] for node, links in enumerate(neighbours)]
    runs = []
    for start, links in enumerate(neighbours):
        while links and not is_passed[start]:
            run: list[_Leg] = []
            node = start
            while not run or is_passed[node]:
                link, far = _take_link(neighbours, node)
                run.append(_Leg(link, node, far))
                node = far
            runs.append(run[:-1] if node == start else run)  # a link cannot end where it starts
    return runs


def _take_link(neighbours: list[dict[int, int]], node: int) -> tuple[int, int]:
    """Take one of the node's links out at both of its ends. Returns it, and the node at its other end."""
    link, other = neighbours[node].popitem()
    del neighbours[other][link]
    return link, other


def _cut_short(runs: list[list[_Leg]]) -> list[list[_Leg]]:
    """The chains of two or more links that these runs are cut into, the longest first."""
    lengths = sorted(map(len, runs), reverse=True)
    longest = lengths[_FEWEST_IN_A_BLOCK - 1] if len(runs) >= _FEWEST_IN_A_BLOCK else 1
    chains = [run[first : first + longest] for run in runs for first in range(0, len(run), longest)]
    return sorted((chain for chain in chains if len(chain) > 1), key=len, reverse=True)


def _pipes(groups: list[list[_Leg]], branches: Any, laws: Any) -> tuple[FoldedPipes, Any]:
    """Each group starts a new block."""
    slots: list[int] = []
    leads: list[int] = []
    for group in groups:
        slots += range(WIDTH * len(leads), WIDTH * len(leads) + len(group))
        leads += range(0, len(group), WIDTH)
    link, near, far = np.array([leg for group in groups for leg in group], int).reshape(-1, 3).T
    signs = np.where(branches.start[link] == near, 1, -1)
    rows, zeros = law_table(WIDTH * len(leads)), np.zeros(WIDTH * len(leads))
    rows[slots] = laws[link]
    packed, is_pipe = pack_laws(rows), np.isin(range(len(rows)), slots)
    pipes = FoldedPipes(laws=packed, losses=no_losses(packed), flow=zeros, drawn=zeros, is_pipe=is_pipe, leads=leads)
    return pipes, table(FOLD, len(link), link=link, near=near, far=far, slot=slots, sign=signs)
