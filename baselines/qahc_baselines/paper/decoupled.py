"""The paper's decoupled problem: the least pump power for one hour, as a MIQCQP."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from qahc_baselines.paper.approximation import PumpFit, corners, fit_pump
from qahc_baselines.paper.controller import UNSERVED_WEIGHT, reference_energy
from qahc_env.prediction import HOUR, Envelope

_LITRES = 1000.0  # flows are in L/s here, which suits the solver's tolerances
_SHORTFALL_PRICE = 50.0  # a m3 missing from a tank's reserve costs as much as pumping this many
_SCIP = {
    "limits/absgap": 1e-3,  # of an average hour's energy
    "limits/totalnodes": 1000,  # unlike a time limit, it gives the same answer on a busy machine
    # The problems are small, and SCIP's usual preparations take longer than the search.
    "branching/pscost/priority": 10**6,
    "misc/usesymmetry": 0,
    "nlp/disable": True,
    "presolving/maxrestarts": 0,
    "presolving/maxrounds": 2,
    "propagating/probing/maxprerounds": 0,
    "separating/maxrounds": 0,
    "separating/maxroundsroot": 0,
} | {f"heuristics/{name}/freq": -1 for name in ("alns", "crossover", "feaspump", "gins", "rens", "rins")}


class DecoupledProblem:
    """The paper's z is `flow`, by branch, and its l and w are `head`, by node."""

    def __init__(self, envelope: Envelope, reserves: np.ndarray) -> None:
        self._spare = envelope.volumes - reserves
        self.envelope, scenario = envelope, envelope.scenario
        branches, count = envelope.branches, len(envelope.branches)
        self._incidence = _placed(branches.end, len(envelope.heads)) - _placed(branches.start, len(envelope.heads))
        self.flow = cp.Variable(count)
        self.head = cp.hstack([cp.Variable(envelope.junctions), envelope.heads[envelope.junctions :]])
        self.gain = self._incidence.T @ self.head
        fits = {pump: fit_pump(envelope, pump) for pump in range(len(scenario.pumps))}
        self._fits = {pump: fit for pump, fit in fits.items() if fit is not None}
        self._running = {pump: cp.Variable(boolean=True) for pump in self._fits}
        self._constraints: list[Any] = []
        self._balance_junctions()
        self._follow_pieces(np.setdiff1d(range(count), scenario.pump_links[list(self._fits)]))
        self.power = sum((self._run_pump(pump, fit) for pump, fit in self._fits.items()), cp.Constant(0))

    def solve(self, time_limit: float) -> np.ndarray | None:
        """The speeds, or None if the solver stopped without any."""
        speeds = np.zeros(len(self.envelope.scenario.pumps))
        if not self._fits:
            return speeds
        objective = self._objective(self.power, self.flow / _LITRES, cp.pos)
        problem = cp.Problem(cp.Minimize(objective), self._constraints)
        try:
            with warnings.catch_warnings(action="ignore"):  # that it stopped at a limit
                problem.solve(solver=cp.SCIP, scip_params=_SCIP | {"limits/time": time_limit})
        except (cp.SolverError, KeyError):  # cvxpy raises the second at a node limit with no solution
            return None
        if self.flow.value is None:
            return None
        for pump, running in self._running.items():
            speeds[pump] = self._true_speed(pump) if running.value > 0.5 else 0.0
        return speeds

    def best_sample(self) -> np.ndarray:
        """The speeds of the envelope that do best by the same objective."""
        envelope = self.envelope
        values = self._objective(envelope.powers, envelope.flows.T, lambda amount: np.maximum(amount, 0))
        return envelope.speeds[values.argmin()]

    def _balance_junctions(self) -> None:
        self._constraints.append(self._incidence[: self.envelope.junctions] @ self.flow == 0)

    def _follow_pieces(self, branches: np.ndarray) -> None:
        """Each branch is on one of its pieces: omega says which, and zeta how far along it."""
        points = [corners(self.envelope, branch) for branch in branches]
        starts, spans = np.vstack([row[:-1] for row in points]), np.vstack([np.diff(row, axis=0) for row in points])
        owner = _placed(np.repeat(range(len(points)), [len(row) - 1 for row in points]), len(points))
        # Branching on "this piece or a later one" halves a flow's range, where branching on omega would not.
        reached, zeta = cp.Variable(len(starts), boolean=True), cp.Variable(len(starts), nonneg=True)
        omega = reached - (owner.T @ owner).multiply(sparse.eye_array(len(starts), k=1)) @ reached
        flow, loss = (owner * starts[:, axis] @ omega + owner * spans[:, axis] @ zeta for axis in range(2))
        self._constraints += [
            self.flow[branches] == _LITRES * flow,
            self.gain[branches] == -loss,
            owner @ omega == 1,
            zeta <= omega,
        ]

    def _run_pump(self, pump: int, fit: PumpFit) -> Any:
        """Add a pump's constraints, and return its power. Its head gain lies between the concave fit and its chord."""
        link, running, z = self.envelope.scenario.pump_links[pump], self._running[pump], cp.Variable(2, nonneg=True)
        terms, gain = cp.hstack([running, z]), self.gain[link]
        plane = fit.gain_plane @ terms
        self._constraints += [
            z <= running,
            self.flow[link] == _LITRES * (fit.flows[0] * running + np.ptp(fit.flows) * z[0]),
            gain <= plane - fit.gain_bend * cp.square(z[0]) + fit.lifts[1] * (1 - running),
            gain >= plane - fit.gain_bend * z[0] + fit.lifts[0] * (1 - running),
        ]
        return cp.maximum(fit.power_plane @ terms + cp.sum_squares(fit.power_root @ z), fit.least_power * running)

    def _objective(self, power: Any, flow: Any, positive_part: Any) -> Any:
        """Power, and the soft bounds on the next tank volumes and on pressure. `flow` may have a column per case."""
        envelope, scenario = self.envelope, self.envelope.scenario
        consumers = envelope.consumers[envelope.requested[envelope.consumers.node] > 0]
        served = np.isin(range(len(envelope.branches)), consumers.branch) * 1.0 @ flow
        missing = UNSERVED_WEIGHT * HOUR * (envelope.requested[consumers.node].sum() - served)
        for node, spare in zip(scenario.network.tanks.node, self._spare, strict=True):
            missing += positive_part(-spare - HOUR * self._incidence[[node]].toarray()[0] @ flow)
        hourly_volume = scenario.nominal_volume / scenario.hours or 1.0
        return power / reference_energy(scenario) + _SHORTFALL_PRICE * missing / hourly_volume

    def _true_speed(self, pump: int) -> float:
        """The speed at which the pump's own curve passes through the solved flow and head."""
        scenario = self.envelope.scenario
        link, low, high = scenario.pump_links[pump], scenario.min_speed[pump], scenario.max_speed[pump]
        flow, gain = self.flow.value[link] / _LITRES, self.gain.value[link]

        def excess(speed: float) -> float:
            return self.envelope.head_gain(pump, flow, speed) - gain

        return low if excess(low) >= 0 else high if excess(high) <= 0 else brentq(excess, low, high)


def _placed(rows: np.ndarray, height: int) -> sparse.csr_array:
    """A 1 in each column, at its row."""
    return sparse.csr_array((np.ones(len(rows)), (rows, range(len(rows)))), shape=(height, len(rows)))
