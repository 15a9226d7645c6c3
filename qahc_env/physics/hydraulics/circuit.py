"""What the solvers work on: branches between nodes. It is the whole network, or its core (see `folding`).

A *branch* is a link, or an outlet (a demand, an emitter or a leak) from a junction to the ground: one more node, the
last, whose head is zero. Every branch has a law of head loss and bounds on its flow.
"""

from typing import Annotated, Any

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.blocks import Indices, blocks_with
from qahc_env.compiled.packed import Floats, Ints, Packed, record, table
from qahc_env.physics.hydraulics.elimination import Elimination, System, empty_system, plan_elimination
from qahc_env.physics.hydraulics.laws import CONSTANT_POWER_LAW, DARCY_LAW, POWER_LAW, Laws, Losses, no_losses
from qahc_env.physics.hydraulics.tables import Curves

BRANCH = record(
    start=int,
    end=int,
    kind=int,  # of a link, or NONE
    is_bounded=bool,  # its flow has a bound, or may get one, or its law can change
    in_series=int,  # the links that it stands for: itself, and the rest of a chain that it leads
)
BARRIER = record(weight=float, gap=float, force=float, gap_step=float, force_step=float)


class Branches(Packed):
    """The links, then the demands, then the other outlets."""

    start: Indices
    end: Indices
    entry: Indices  # of a link, in the elimination's system
    regulated: Ints  # the node whose pressure a PRV or a PSV keeps, or NONE
    is_plain: Ints  # neither one of the `guarded` links nor padding
    in_series: Floats


class Circuit(Packed):
    branches: Branches
    links: int
    junctions: int  # the first nodes. The others have fixed heads
    at_fixed_heads: Indices  # the links with a tank or a reservoir at an end
    regulators: Indices  # PRVs and PSVs
    other_laws: Indices  # the branches whose loss `find_losses` may not know
    guarded: Indices  # the links whose Newton steps need care: regulators, pumps of constant power and laws that jump
    bounded_blocks: Indices  # the first branch of each block in which a flow may be held or regulated
    curves: Curves
    elimination: Elimination


class FoldedPipes(Packed):
    """Pipes that are folded out of a circuit. Their flows count away from it."""

    laws: Laws
    losses: Losses
    flow: Floats
    drawn: Floats  # the part of that flow which the consumers further on take
    is_pipe: Ints  # and not padding
    leads: Indices  # of chains: for each block, the first of the eight links whose flows its pipes carry too


class CircuitWork(Packed):
    """A circuit's laws of the moment, its solution so far, and scratch space."""

    laws: Laws
    head: Floats
    draw: Floats  # by node: what the consumers take that are folded into it
    flow: Floats  # by branch, as are the next six
    regime: Ints
    losses: Losses
    conductance: Floats
    excess_head: Floats
    openness: Floats  # 1, but towards 0 for a regulator that throttles
    flow_step: Floats
    barriers: Annotated[Any, BARRIER, 1]  # three for each branch
    system: System
    chains: FoldedPipes
    total_requested: float  # by all consumers that draw water
    folded_flow: float  # the sum of the flows of the trees' pipes and of the folded demands
    is_solved: bool  # by Newton's method


def build_circuit(name: str, junctions: int, branches: Any, laws: Laws, curves: Curves) -> Circuit:
    """`branches` is a table of `BRANCH`."""
    links = branches[branches.kind != nw.NONE]
    regulated = np.select([branches.kind == nw.PRV, branches.kind == nw.PSV], [branches.end, branches.start], nw.NONE)
    regulators = np.flatnonzero(regulated != nw.NONE)
    elimination, entries = plan_elimination(name, junctions, links.start, links.end, regulators)
    can_jump = (laws.jump > 0) | (branches.kind == nw.PBV)
    is_guarded = (regulated != nw.NONE) | can_jump | (laws.form == CONSTANT_POWER_LAW)
    return Circuit(
        branches=Branches(
            start=branches.start,
            end=branches.end,
            entry=entries,
            regulated=regulated,
            is_plain=~is_guarded,
            in_series=branches.in_series,
        ),
        links=len(links),
        junctions=junctions,
        at_fixed_heads=np.flatnonzero(np.maximum(links.start, links.end) >= junctions),
        regulators=regulators,
        other_laws=np.flatnonzero(can_jump | ~np.isin(laws.form, (POWER_LAW, DARCY_LAW))),
        guarded=np.flatnonzero(is_guarded),
        bounded_blocks=blocks_with(branches.is_bounded),
        curves=curves,
        elimination=elimination,
    )


def circuit_work(circuit: Circuit, laws: Laws, nodes: int, chains: FoldedPipes) -> CircuitWork:
    """The ground is one of the `nodes`."""
    by_branch = np.zeros(len(circuit.branches.start))
    return CircuitWork(
        laws=laws,
        head=np.zeros(nodes),
        draw=np.zeros(nodes),
        flow=by_branch,
        regime=by_branch,
        losses=no_losses(laws),
        conductance=by_branch,
        excess_head=by_branch,
        openness=by_branch + 1,
        flow_step=by_branch,
        barriers=table(BARRIER, 3 * len(by_branch)),
        system=empty_system(circuit.elimination, nodes),
        chains=chains,
    )
