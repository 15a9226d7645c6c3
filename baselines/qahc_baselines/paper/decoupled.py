"""The paper's decoupled problem: the least pump power for one step, as a MIQCQP."""

import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from qahc_baselines.paper.controller import UNSERVED_WEIGHT, reference_energy
from qahc_baselines.paper.events import ENERGY, SPARE, UNSERVED, Corrections, consumers_at_risk, corrections
from qahc_baselines.paper.pieces import CENTRE, HEAD_MARGIN, TRICKLE, HeadLosses, Pieces
from qahc_baselines.paper.pump_fit import PumpFit, fit_pump
from qahc_baselines.paper.reduction import into_tanks, placed, reduced
from qahc_env.network import HOUR
from qahc_env.prediction import Envelope, Scenario

_LITRES = 1000.0  # flows are in L/s here, which suits the solver's tolerances
_NEGLIGIBLE = 1e-5  # L/s or m, over an unknown's whole range
_PLAY = 1e-3  # m, where two constraints meet at the centre. Without it, rounding can cut the centre off
_NEARLY_SERVED = 0.99  # of a demand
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
    """The paper's z is `flow`, and its l and w are `head`. Both are affine in the unknowns that the reduction leaves.

    The model is exact at the envelope's last row, the centre, where the solver starts. `simulated` is as for
    `corrections`. The pumps of `held_on` may not stop.
    """

    def __init__(self, envelope: Envelope, simulated: np.ndarray, held_on: np.ndarray) -> None:
        self.envelope, self._held_on = envelope, held_on
        fits = {pump: fit for pump, held in enumerate(held_on) if (fit := fit_pump(envelope, pump, held))}
        self.pumps = list(fits)  # those that can deliver
        if not fits:
            return
        self._links = envelope.scenario.pump_links[self.pumps]
        fit = PumpFit._make(map(np.array, zip(*fits.values(), strict=True)))
        running = envelope.flows[:, self._links] > TRICKLE
        losses = HeadLosses(envelope, running)
        self.running = cp.Variable(len(fits), boolean=True)
        self._z = cp.Variable((len(fits), 2), bounds=[0, 1])  # of a pump's fit while it runs, and 0 otherwise
        self.constraints: list[Any] = []
        self._reduce(losses, fit)
        self.power = self._run_pumps(fit)
        if losses.pieces:
            self._follow_pieces(losses.pieces)
        unserved = self._lost_for_pressure() + self._balance_zones()
        self.cost = self._cost(unserved, simulated[CENTRE], corrections(envelope, simulated, running))

    def flow(self, branches: Any) -> Any:
        """In L/s."""
        at_centre = self.envelope.flows[CENTRE, branches]
        return self._affine(_LITRES * at_centre, _LITRES * self._response.flows[branches])

    def head(self, nodes: Any) -> Any:
        return self._affine(self.envelope.heads[CENTRE, nodes], self._response.heads[nodes])

    def gain(self, branches: np.ndarray) -> Any:
        """The head at each branch's end, less that at its start."""
        start, end = self.envelope.branches.start[branches], self.envelope.branches.end[branches]
        heads, changes = self.envelope.heads[CENTRE], self._response.heads
        return self._affine(heads[end] - heads[start], changes[end] - changes[start])

    def solve(self, time_limit: float, excluded: Sequence[np.ndarray] = ()) -> np.ndarray | None:
        """The speeds, or None if the solver stopped without any. `excluded` has sets of pumps, as flags."""
        scenario = self.envelope.scenario
        speeds = self._held_on * scenario.min_speed
        if not self.pumps:
            return speeds
        cuts = [self._switched_from(is_on[self.pumps].astype(int)) >= 1 for is_on in excluded]
        problem = cp.Problem(cp.Minimize(self.cost), self.constraints + cuts)
        try:
            with warnings.catch_warnings(action="ignore"):  # that it stopped at a limit
                problem.solve(solver=cp.SCIP, warm_start=True, scip_params=_SCIP | {"limits/time": time_limit})
        except (cp.SolverError, KeyError):  # cvxpy raises the second at a node limit with no solution
            return None
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return None
        flows, gains = self.flow(self._links).value / _LITRES, self.gain(self._links).value
        for at in np.flatnonzero(self.running.value > 0.5):
            speeds[self.pumps[at]] = self._true_speed(self.pumps[at], flows[at], gains[at])
        return speeds

    def _switched_from(self, running: np.ndarray) -> Any:
        """How many pumps differ from these, among those that may stop."""
        signs = np.where(running, -1, 1)  # so that a start and a stop both count 1
        return (signs * ~self._held_on[self.pumps]) @ (self.running - running)

    def _affine(self, at_centre: np.ndarray, changes: np.ndarray) -> Any:
        """`changes` has a column for each unknown, as in a `Response`."""
        matrix = sparse.csr_array(np.where(np.abs(changes) > _NEGLIGIBLE, changes, 0))
        return matrix @ self._unknowns + (at_centre - matrix @ self._start)

    def _reduce(self, losses: HeadLosses, fit: PumpFit) -> None:
        """The unknowns are which pumps run, the pieces' zeta, the pumps' flows, and the heads of floating zones."""
        spans = [(pieces.branch, span) for pieces in losses.pieces for span in np.diff(pieces.corners[:, 0])]
        lowest, highest = fit.flows.T
        branches = [*self._links, *(branch for branch, _ in spans), *self._links]
        driven = -losses.conductance[:, None] * np.pad(losses.bends, ((0, len(self._links)), (0, 0))).T
        driven[branches, range(len(branches))] = [*lowest, *(span for _, span in spans), *(highest - lowest)]
        self._response = reduced(self.envelope, losses.conductance, driven)
        zones = len(self._response.inflows)
        filled = [pieces.filled[CENTRE] for pieces in losses.pieces]
        self._start = np.concatenate([fit.centre[:, 0], *filled, fit.centre[:, 1], np.zeros(zones)])
        self._zeta = cp.Variable(len(spans), bounds=[0, 1])
        swing = (np.ptp(self.envelope.heads, axis=0)[:, None] * self._response.is_in_zone).max(axis=0) + HEAD_MARGIN
        parts = [self.running, self._zeta, self._z[:, 0], cp.Variable(zones, bounds=[-swing, swing])]
        self._unknowns = cp.hstack([part for part in parts if part.size])

    def _follow_pieces(self, laws: list[Pieces]) -> None:
        """Each branch fills its pieces in order: zeta is how much of one, and omega whether it has been reached."""
        branches, zeta = np.array([law.branch for law in laws]), self._zeta
        rises = np.concatenate([np.diff(law.corners[:, 1]) for law in laws])
        owners = np.repeat(range(len(laws)), [len(law.corners) - 1 for law in laws])
        filled = np.concatenate([law.filled[CENTRE] for law in laws])
        loss = self.envelope.losses[CENTRE, branches] + (placed(owners, len(laws)) * rises) @ (zeta - filled)
        if len(regulators := self.envelope.regulators):
            loss += (branches[:, None] == regulators.branch).astype(float) @ self._regulate()
        self.constraints.append(self.gain(branches) == -loss)
        if len(later := np.flatnonzero(np.diff(owners) == 0) + 1):
            omega = cp.Variable(len(later), boolean=True)
            self.constraints += [zeta[later] <= omega, omega <= zeta[later - 1]]
            omega.value = filled[later] > 0

    def _regulate(self) -> Any:
        """Add the constraints of PRVs and PSVs, and return their throttles.

        A valve throttles only if its node is at the setting or past it, and passes water only if it is not past it.
        A state that no row of the envelope has gets no room, so the solver drops its binary.
        """
        envelope, valves = self.envelope, self.envelope.regulators
        flows, throttles = _LITRES * envelope.flows[:, valves.branch], envelope.throttles
        past = valves.sign * (envelope.heads[:, valves.node] - valves.target)

        def room(sampled: np.ndarray) -> np.ndarray:
            most = sampled.max(axis=0)
            return np.where(most > _PLAY, most + HEAD_MARGIN, 0)

        throttle = cp.Variable(len(valves), nonneg=True)
        is_throttling, is_passing = cp.Variable(len(valves), boolean=True), cp.Variable(len(valves), boolean=True)
        is_throttling.value, is_passing.value = throttles[CENTRE] > _PLAY, flows[CENTRE] > 0
        excess = cp.multiply(valves.sign, self.head(valves.node) - valves.target)
        self.constraints += [
            throttle <= _PLAY + cp.multiply(room(throttles), is_throttling),
            excess >= -_PLAY - cp.multiply(room(-past), 1 - is_throttling),
            excess <= _PLAY + cp.multiply(room(past), 1 - is_passing),
            self.flow(valves.branch) <= cp.multiply(2 * flows.max(axis=0), is_passing),
        ]
        return throttle

    def _run_pumps(self, fit: PumpFit) -> Any:
        """Add the pumps' constraints, and return their power. A head gain lies between its fit and two chords.

        Each field of `fit` has a row for each pump.
        """
        scenario = self.envelope.scenario
        running, z = self.running, self._z
        running.value = fit.centre[:, 0]
        flow, stopped = z[:, 0], 1 - running

        def linear(weights: np.ndarray) -> Any:
            return cp.multiply(weights[:, 0], running) + cp.sum(cp.multiply(weights[:, 1:], z), axis=1)

        # Where the fit is convex, the signs are turned, so that the constraints stay convex.
        sign, bend = np.where(fit.gain_bend < 0, -1, 1), np.abs(fit.gain_bend)
        excess = cp.multiply(sign, self.gain(self._links) - linear(fit.gain_plane))
        least, most = np.where(sign > 0, fit.lifts.T, -fit.lifts.T[::-1])
        # One chord would let the solver throttle a pump that runs at its lowest speed. Two meet the fit at the knee.
        is_past, past = cp.Variable(len(sign), boolean=True), cp.Variable(len(sign), nonneg=True)
        is_past.value = np.zeros(len(sign))
        chords = cp.multiply(fit.knee, flow) + past
        self.constraints += [
            flow <= running,
            z[:, 1] <= cp.multiply((scenario.max_speed > scenario.min_speed)[self.pumps], running),
            excess + cp.multiply(bend, cp.square(flow)) <= _PLAY + cp.multiply(most, stopped),
            excess + cp.multiply(bend, chords) >= cp.multiply(least, stopped),
            past <= flow - cp.multiply(fit.knee, is_past),
            past <= cp.multiply(1 - fit.knee, is_past),
        ]
        roots = np.pad(fit.power_root, ((0, 0), (0, 0), (1, 0)))
        power = linear(fit.power_plane) + cp.square(linear(roots[:, 0])) + cp.square(linear(roots[:, 1]))
        return cp.sum(cp.maximum(power, cp.multiply(fit.least_power, running))) + fit.idle_power @ stopped

    def _balance_zones(self) -> Any:
        """A floating zone takes in what it did at the centre, less any demand that is cut off. Returns that, in m3."""
        envelope, response = self.envelope, self._response
        if not (zones := len(response.inflows)):
            return 0.0
        consumers = consumers_at_risk(envelope)
        at_risk = _LITRES * envelope.flows[CENTRE, consumers.branch] @ response.is_in_zone[consumers.node]
        cut_off = cp.Variable(zones, bounds=[0, at_risk])
        self.constraints.append(self._affine(np.zeros(zones), _LITRES * response.inflows) == -cut_off)
        return envelope.scenario.clock.step / _LITRES * cp.sum(cut_off)

    def _lost_for_pressure(self) -> Any:
        """The soft bounds on pressure, in m3. A consumer loses water in proportion to the head that it lacks."""
        if not len(consumers := consumers_at_risk(self.envelope)):
            return 0.0
        needed, loss_rates = np.array(list(map(self._supply, consumers.node, consumers.branch))).T
        return self.envelope.scenario.clock.step * loss_rates @ cp.pos(needed - self.head(consumers.node))

    def _supply(self, node: int, branch: int) -> tuple[float, float]:
        """The head that serves a demand in full, and the m3/s lost for each m below it: a chord to the centre."""
        envelope, demand = self.envelope, self.envelope.requested[node]
        flow, head = envelope.flows[CENTRE, branch], envelope.heads[CENTRE, node]
        if flow >= _NEARLY_SERVED * demand:
            flow = _NEARLY_SERVED * demand
            head = envelope.head_loss(branch, flow)
        needed = envelope.head_loss(branch, demand)
        return needed, (demand - flow) / max(needed - head, _PLAY)

    def _cost(self, unserved: Any, at_centre: np.ndarray, events: Corrections) -> Any:
        """With the soft bounds on the next tank volumes. `at_centre` has the simulator's figures there."""
        scenario, started = self.envelope.scenario, self.running - self._start[: len(self.pumps)]
        energy = self.power * scenario.clock.step / HOUR + events.at_centre[ENERGY] + events.by_pump[ENERGY] @ started
        unserved += events.at_centre[UNSERVED] + events.by_pump[UNSERVED] @ started
        gained = scenario.clock.step * into_tanks(self.envelope) @ self._response.flows
        if len(dry := np.flatnonzero(events.dry_shares)):
            unserved += events.dry_shares[dry] @ cp.pos(-self._affine(events.left[dry], gained[dry]))
        missing = UNSERVED_WEIGHT * cp.pos(unserved)
        if len(gained):
            gained[:, : len(self.pumps)] += events.by_pump[SPARE]
            missing += cp.sum(cp.pos(-self._affine(at_centre[SPARE], gained)))
        return cost(scenario, energy, missing)

    def _true_speed(self, pump: int, flow: float, gain: float) -> float:
        """The speed at which the pump's own curve passes through the solved flow and head."""
        low, high = self.envelope.scenario.min_speed[pump], self.envelope.scenario.max_speed[pump]

        def excess(speed: float) -> float:
            return self.envelope.head_gain(pump, flow, speed) - gain

        return low if excess(low) >= 0 else high if excess(high) <= 0 else brentq(excess, low, high)


def cost(scenario: Scenario, energy: Any, missing: Any) -> Any:
    """The objective, from the step's kWh and its m3 of water missing. An average step's pumping costs 1."""
    step_volume = scenario.nominal_volume / scenario.clock.steps or 1.0
    price = _ON_OFF_SHORTFALL_PRICE if (scenario.min_speed == scenario.max_speed).any() else _SHORTFALL_PRICE
    return energy / reference_energy(scenario) + price / step_volume * missing
