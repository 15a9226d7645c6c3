"""The paper's decoupled problem: the least pump power for one step, as a MIQCQP."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from qahc_baselines.paper.approximation import TRICKLE, PumpFit, corners, fit_pump
from qahc_baselines.paper.controller import UNSERVED_WEIGHT, reference_energy
from qahc_env.prediction import Envelope, Scenario

_LITRES = 1000.0  # flows are in L/s here, which suits the solver's tolerances
_SHORTFALL_PRICE = 50.0  # a m3 missing from a tank's reserve costs as much as pumping this many
_ON_OFF_SHORTFALL_PRICE = 2000.0  # such a pump cannot make up just what is missing, so a low price would drain the tank
_SCIP = {
    "limits/absgap": 1e-4,  # of an average step's energy
    "limits/totalnodes": 1000,  # unlike a time limit, it gives the same answer on a busy machine
    "misc/catchctrlc": False,  # or SCIP takes Ctrl-C for itself, and it passes for a failed solve
    # The problems are small, and SCIP's usual preparations take longer than the search.
    "branching/pscost/priority": 10**6,
    "constraints/components/maxprerounds": 0,  # it would solve the problem apart, without the start or the limits
    "heuristics/completesol/maxunknownrate": 1.0,  # the start gives only the binaries
    "heuristics/completesol/solutions": 1,
    "misc/usesymmetry": 0,
    "nlp/disable": True,
    "presolving/maxrestarts": 0,
    "presolving/maxrounds": 2,
    "propagating/probing/maxprerounds": 0,
    "separating/maxrounds": 0,
    "separating/maxroundsroot": 0,
} | {f"heuristics/{name}/freq": -1 for name in ("alns", "crossover", "feaspump", "gins", "rens", "rins")}


class DecoupledProblem:
    """The paper's z is `flow`, by branch, and its l and w are `head`, by node.

    The model is exact at the envelope's row `centre`, where the solver starts. `spare` is what each tank has above
    its reserve after a step at those speeds, in m3.
    """

    def __init__(self, envelope: Envelope, centre: int, spare: np.ndarray) -> None:
        self.envelope, self._centre = envelope, centre
        scenario = envelope.scenario
        branches, nodes = envelope.branches, len(envelope.heads)
        incidence = _placed(branches.end, nodes) - _placed(branches.start, nodes)
        self.flow, self.head = cp.Variable(len(branches)), cp.Variable(envelope.junctions)
        at_junctions, at_fixed_heads = incidence[: envelope.junctions], incidence[envelope.junctions :]
        self.gain = at_junctions.T @ self.head + at_fixed_heads.T @ envelope.heads[envelope.junctions :]
        self.constraints: list[Any] = [at_junctions @ self.flow == 0]
        fits = {pump: fit for pump in range(len(scenario.pumps)) if (fit := fit_pump(envelope, pump, centre))}
        self.pumps = list(fits)  # those that can deliver
        if not fits:
            return
        self._follow_pieces(np.setdiff1d(range(len(branches)), scenario.pump_links[self.pumps]))
        self.running = cp.Variable(len(fits), boolean=True)
        self.power = self._run_pumps(PumpFit._make(map(np.array, zip(*fits.values(), strict=True))))
        self._missing = self._water_missing(incidence[scenario.network.tanks.node], spare)

    def solve(self, time_limit: float) -> np.ndarray | None:
        """The speeds, or None if the solver stopped without any."""
        speeds = np.zeros(len(self.envelope.scenario.pumps))
        if not self.pumps:
            return speeds
        problem = cp.Problem(cp.Minimize(cost(self.envelope.scenario, self.power, self._missing)), self.constraints)
        try:
            with warnings.catch_warnings(action="ignore"):  # that it stopped at a limit
                problem.solve(solver=cp.SCIP, warm_start=True, scip_params=_SCIP | {"limits/time": time_limit})
        except (cp.SolverError, KeyError):  # cvxpy raises the second at a node limit with no solution
            return None
        if self.flow.value is None:
            return None
        for pump in np.compress(self.running.value > 0.5, self.pumps):
            speeds[pump] = self._true_speed(pump)
        return speeds

    def _follow_pieces(self, branches: np.ndarray) -> None:
        """Each branch fills its pieces in order: zeta is how much of one, and omega whether it has been reached."""
        envelope, points = self.envelope, [corners(self.envelope, branch, self._centre) for branch in branches]
        starts, spans = np.vstack([row[:-1] for row in points]), np.vstack([np.diff(row, axis=0) for row in points])
        owners = np.repeat(range(len(points)), [len(row) - 1 for row in points])
        first, by_branch = np.array([row[0] for row in points]), _placed(owners, len(points))
        zeta = cp.Variable(len(starts), bounds=[0, 1])
        self.constraints += [
            self.flow[branches] == _LITRES * first[:, 0] + (by_branch * (_LITRES * spans[:, 0])) @ zeta,
            self.gain[branches] == -first[:, 1] - (by_branch * spans[:, 1]) @ zeta,
        ]
        if len(later := np.flatnonzero(np.diff(owners) == 0) + 1):
            omega = cp.Variable(len(later), boolean=True)
            self.constraints += [zeta[later] <= omega, omega <= zeta[later - 1]]
            at = self._centre, branches[owners[later]]
            beyond = np.column_stack([envelope.flows[at], envelope.losses[at]]) - starts[later]
            is_upright = spans[:, 0] == 0
            omega.value = np.where(is_upright[later], beyond[:, 1] > 0, beyond[:, 0] > 0)

    def _run_pumps(self, fit: PumpFit) -> Any:
        """Add the pumps' constraints, and return their power. A head gain lies between the concave fit and two chords.

        Each field of `fit` has a row for each pump.
        """
        links, running = self.envelope.scenario.pump_links[self.pumps], self.running
        running.value = self.envelope.flows[self._centre, links] > TRICKLE
        terms = cp.Variable((len(links), 3), bounds=[0, 1])  # (1, z) while the pump runs, and 0 otherwise
        flow, stopped = terms[:, 1], 1 - running

        def linear(weights: np.ndarray) -> Any:
            return cp.sum(cp.multiply(weights, terms), axis=1)

        excess = self.gain[links] - linear(fit.gain_plane)
        lowest, highest = fit.flows.T
        # One chord would let the solver throttle a pump that runs at its lowest speed. Two meet the fit at the knee.
        is_past, past = cp.Variable(len(links), boolean=True), cp.Variable(len(links), nonneg=True)
        is_past.value = np.zeros(len(links))
        chords = cp.multiply(fit.knee, flow) + past
        roots = np.pad(fit.power_root, ((0, 0), (0, 0), (1, 0)))
        self.constraints += [
            terms[:, 0] == running,
            terms <= terms[:, :1],
            self.flow[links] == linear(_LITRES * np.column_stack([lowest, highest - lowest, 0 * lowest])),
            excess + cp.multiply(fit.gain_bend, cp.square(flow)) <= cp.multiply(fit.lifts[:, 1], stopped),
            excess + cp.multiply(fit.gain_bend, chords) >= cp.multiply(fit.lifts[:, 0], stopped),
            past <= flow - cp.multiply(fit.knee, is_past),
            past <= cp.multiply(1 - fit.knee, is_past),
        ]
        power = linear(fit.power_plane) + cp.square(linear(roots[:, 0])) + cp.square(linear(roots[:, 1]))
        return cp.sum(cp.maximum(power, cp.multiply(fit.least_power, running)))

    def _water_missing(self, into_tanks: sparse.csr_array, spare: np.ndarray) -> Any:
        """The soft bounds on pressure and on the next tank volumes, in m3."""
        envelope, step = self.envelope, self.envelope.scenario.clock.step
        consumers = envelope.consumers[envelope.requested[envelope.consumers.node] > 0]
        is_demand = np.isin(range(len(envelope.branches)), consumers.branch)
        unserved = step * envelope.requested[consumers.node].sum() - (step / _LITRES * is_demand) @ self.flow
        if not len(spare):
            return UNSERVED_WEIGHT * unserved
        without_flows = spare - step * into_tanks @ envelope.flows[self._centre]
        return UNSERVED_WEIGHT * unserved + cp.sum(cp.pos(-without_flows - (step / _LITRES * into_tanks) @ self.flow))

    def _true_speed(self, pump: int) -> float:
        """The speed at which the pump's own curve passes through the solved flow and head."""
        scenario = self.envelope.scenario
        link = scenario.pump_links[pump]
        low, high = scenario.min_speed[pump], scenario.max_speed[pump]
        flow, gain = self.flow.value[link] / _LITRES, self.gain.value[link]

        def excess(speed: float) -> float:
            return self.envelope.head_gain(pump, flow, speed) - gain

        return low if excess(low) >= 0 else high if excess(high) <= 0 else brentq(excess, low, high)


def cost(scenario: Scenario, energy: Any, missing: Any) -> Any:
    """The objective, from the step's kWh and its m3 of water missing. An average step's pumping costs 1."""
    step_volume = scenario.nominal_volume / scenario.clock.steps or 1.0
    price = _ON_OFF_SHORTFALL_PRICE if (scenario.min_speed == scenario.max_speed).any() else _SHORTFALL_PRICE
    return energy / reference_energy(scenario) + price / step_volume * missing


def _placed(rows: np.ndarray, height: int) -> sparse.csr_array:
    """A 1 in each column, at its row."""
    return sparse.csr_array((np.ones(len(rows)), (rows, range(len(rows)))), shape=(height, len(rows)))
