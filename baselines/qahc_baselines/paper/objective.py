"""The coupled problems, as functions of the pump speeds alone: the simulator stands for the hydraulic constraints."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qahc_baselines.estimation.belief import NO_RESPONSE
from qahc_baselines.paper.controller import UNSERVED_WEIGHT, PaperController, reference_energy
from qahc_baselines.paper.stages import Stage
from qahc_env.prediction import COVERED, GramianProbe, Rollouts, Scenario, TaskState, load_scenario

_ENERGY_LEVELS = (1.0, 0.75, 0.5, 0.25)  # of the level asked for
_NEARLY_LEAST, _ROUNDING = 1.02, 1e-4  # of the water that is missing: a factor, and m3
_IDLING = 1e-6  # so that a pump which delivers nothing is stopped: the paper's pseudo speed
_BATCH_BYTES = 2**26


class TargetSet:
    """The Gramian of the nodes `ids`, or of the scenario's own targets. `names` lists them and any cells."""

    def __init__(self, scenario: Scenario, ids: list[str], stage: Stage) -> None:
        if ids:
            scenario = load_scenario(scenario, settings={"gramian": {"targets": ids}})
        network, cells = scenario.network, scenario.gramian_cells
        links, self.nodes = network.links, scenario.targets
        traced = np.full(len(links), stage.path is None)
        traced[scenario.inputs.document.indices("path", stage.path or [], network.link_ids, "link")] = True
        connects = np.isin(links.start, self.nodes) | np.isin(links.end, self.nodes)
        pipes = np.flatnonzero(connects & traced & (cells > 0) & stage.pipe_ends)
        after = len(network.nodes) + np.cumsum(cells)[pipes]
        ends = np.column_stack([after - cells[pipes], after - 1]).ravel()
        self.names = scenario.node_ids(self.nodes)
        self.names += [f"{network.link_ids[pipe]}:{end}" for pipe in pipes for end in ("first", "last")]
        outputs, weights = np.append(self.nodes, ends), np.append(scenario.target_weights, np.ones(len(ends)))
        self.probe, self._network = GramianProbe(scenario, outputs, weights, traced), network

    def in_force(self, link_flows: np.ndarray) -> list[str]:
        """A tank is a target while it takes in water. At other times its row of the Gramian is zero."""
        links = self._network.links
        fed = np.concatenate([links.end[link_flows > 0], links.start[link_flows < 0]])
        idle = {self._network.node_ids[node] for node in np.setdiff1d(self._network.tanks.node, fed)}
        return [name for name in self.names if name not in idle]


class Candidates(NamedTuple):
    """Each field has a row for each choice of speeds."""

    speeds: np.ndarray
    missing: np.ndarray  # m3 missing from the reserves after the step, and weighted m3 not served in it
    value: np.ndarray  # of the objective
    attained: np.ndarray  # the rank, or the least of the traces over their references

    @classmethod
    def joined(cls, parts: Sequence["Candidates"]) -> "Candidates":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def is_admissible(missing: np.ndarray, least: float = np.inf) -> np.ndarray:
    """The hydraulic bounds are hard where some speeds meet them. Elsewhere they are to be missed by the least."""
    return missing <= _NEARLY_LEAST * min(least, missing.min()) + _ROUNDING


class Objective:
    """energy / reference - sum over the sets of (theta trace / reference + theta_2 lambda_min / reference).

    The nuclear norm of a Gramian is its trace, so the two proxies differ in their `levels` alone.
    """

    def __init__(self, policy: PaperController, stage: Stage) -> None:
        self._policy, self.stage = policy, stage
        self.model, scenario = policy.belief.model, policy.scenario
        self._reference_energy = reference_energy(scenario)
        self.sets = [TargetSet(scenario, ids, stage) for ids in stage.targets or [[]]]
        self.references = self._at_full_speed()
        self.levels = self._levels()

    def evaluate(self, state: TaskState, speeds: np.ndarray, least_missing: float = np.inf) -> Candidates:
        """Try each row of `speeds` for a step. To save time, only admissible rows have their Gramians measured."""
        size = max(_BATCH_BYTES // state.nbytes, 1)
        batches = [speeds[first : first + size] for first in range(0, len(speeds), size)]
        return Candidates.joined([self._evaluate(state, batch, least_missing) for batch in batches])

    def targets(self, state: TaskState, speeds: np.ndarray) -> tuple[str, ...]:
        flows = self._roll_out(state, speeds[None]).ends.mean_flows.link[0]
        return tuple(dict.fromkeys(name for targets in self.sets for name in targets.in_force(flows)))

    def _evaluate(self, state: TaskState, speeds: np.ndarray, least_missing: float) -> Candidates:
        outcomes, ends = self._roll_out(state, speeds)
        unserved = (outcomes["requested_m3"] * (1 - outcomes["served"]))[:, 0]
        below_reserves = np.maximum(self._policy.reserves - ends.tank_volumes, 0).sum(axis=1)
        missing = UNSERVED_WEIGHT * unserved + below_reserves
        value, attained = outcomes["energy_kwh"][:, 0] / self._reference_energy, np.full(len(speeds), np.inf)
        value += _IDLING * (speeds > 0).sum(axis=1)
        if (stage := self.stage).uses_gramian:
            rows = np.flatnonzero(is_admissible(missing, least_missing))
            weights = np.resize(stage.weight, len(self.sets))
            for targets, weight, (trace, smallest) in zip(self.sets, weights, self.references, strict=True):
                proxies = targets.probe.measure(ends, rows)
                value -= weight * proxies.trace / trace + stage.eigenvalue_weight * proxies.smallest / smallest
                reached = proxies.trace / trace if stage.proxy == "energy" else _rank(proxies, stage.rank_by)
                attained = np.minimum(attained, reached)
        return Candidates(speeds, missing, value, attained)

    def _roll_out(self, state: TaskState, speeds: np.ndarray, origins: np.ndarray | None = None) -> Rollouts:
        return self.model.roll_out(state, self._policy.actions(speeds)[:, None], origins)

    def _levels(self) -> list[float]:
        """The levels to try, from the one asked for down to the last before the decoupled problem takes over."""
        if self.stage.level == 0:
            return [0.0]
        if self.stage.proxy == "energy":
            return [self.stage.level * share for share in _ENERGY_LEVELS] if self.stage.level else [0.0]
        count = len(self.sets[0].names)
        highest = max(min(self.stage.level or count - 1, count), 1.0)
        return np.arange(highest, 1 - 1e-9, -1.0).tolist()

    def _at_full_speed(self) -> np.ndarray:
        """Each set's mean trace and smallest eigenvalue over the usual day, with the tanks half full.

        Where there is no response the reference is infinite, which leaves the term out.
        """
        ends = self._policy.belief.at_full_speed().ends
        measured = [targets.probe.measure(ends, np.arange(len(ends.tank_volumes))) for targets in self.sets]
        means = np.array([[proxies.trace.mean(), proxies.smallest.mean()] for proxies in measured])
        return np.where(means > NO_RESPONSE, means, np.inf)


def _rank(proxies: Any, rank_by: str) -> np.ndarray:
    """The rank of each Gramian in a stack of proxies, by the definition that `rank_by` names."""
    if rank_by == "stable":  # l_r |W|_2 <= trace W, as printed
        stable = np.divide(proxies.trace, proxies.largest, out=np.zeros(len(proxies.trace)), where=proxies.rank > 0)
        return stable + 1e-9
    return proxies.rank if rank_by == "eigenvalues" else (proxies.reach > COVERED).sum(axis=1)
