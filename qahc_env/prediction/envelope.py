"""The flows and heads that the coming step can have, and the true laws that a controller may approximate over them."""

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.jit import kernel
from qahc_env.compiled.packed import record
from qahc_env.physics.hydraulics import FLOW_TOLERANCE
from qahc_env.physics.hydraulics.build import hydraulic_work
from qahc_env.physics.hydraulics.controls import set_speed
from qahc_env.physics.hydraulics.energy import pump_power
from qahc_env.physics.hydraulics.laws import head_loss
from qahc_env.physics.hydraulics.params_and_state import HydraulicParams, HydraulicState
from qahc_env.physics.hydraulics.stepping import solve
from qahc_env.task.model import PredictionModel
from qahc_env.task.params_and_state import TaskState

_head_loss = kernel(head_loss)  # for Python to call


@kernel
def _power_of(params: HydraulicParams, state: HydraulicState, pumps: np.ndarray) -> float:
    power = 0.0
    for pump in pumps:
        power += pump_power(params, state, pump)
    return power


class Envelope:
    """The network solved at each row of `speeds`. A pump that runs in any row must run in the first.

    A branch is a link, or an outlet from a junction to the ground, which is one more node. `branches` has the `start`
    and `end` of each, and its `lowest` and `highest` flow. `consumers` has the `node` and `branch` of each demand.
    `stored` is the m3 that each tank has above its floor.

    `regulators` are the PRVs and PSVs that follow their settings: each `branch` keeps the head of a `node` at a
    `target`, from above where its `sign` is 1, and from below where it is -1.

    `heads`, `flows`, `losses`, `throttles` and the controlled pumps' `powers` have a row for each row of `speeds`. A
    throttle is the head that a regulator takes beyond its loss when it is fully open, and is no part of `losses`.
    """

    def __init__(self, model: PredictionModel, state: TaskState, speeds: np.ndarray) -> None:
        scenario, params = model.scenario, model.hydraulics
        self.scenario, self.speeds = scenario, speeds
        self._params = params
        self.consumers, self.junctions = params.consumers, params.junctions
        self._work, self._links = hydraulic_work(params), scenario.pump_links
        self._probe = self._start(state)
        self._laws = self._work.whole.laws.copy()
        self.requested = self._work.requested.copy()
        self.stored = state.tank_volumes - params.tanks["min_volume"]
        solved, laws = self._probe.repeat(len(speeds)), self._work.whole.laws
        lowest, highest = laws.lowest.copy(), laws.highest.copy()
        self.powers = np.zeros(len(speeds))
        for at, row in enumerate(speeds):
            self._solve(moment := solved.at(at), row)
            self.powers[at] = _power_of(params, moment, scenario.pumps)
            # A control on a pressure may open a link in some rows only.
            lowest, highest = np.minimum(lowest, laws.lowest), np.maximum(highest, laws.highest)
        start, end = params.whole.branches.start, params.whole.branches.end
        fields = record(start=int, end=int, lowest=float, highest=float)
        self.branches = np.rec.fromarrays([start, end, lowest, highest], fields)
        self.heads, self.flows = solved.head, solved.flow
        for bound in (lowest, highest):
            self.flows = np.where(np.abs(self.flows - bound) <= FLOW_TOLERANCE, bound, self.flows)
        self.losses = self.heads[:, start] - self.heads[:, end]
        self.regulators = self._regulators()
        valves = self.regulators.branch
        fully_open = [[self.head_loss(valve, row[valve]) for valve in valves] for row in self.flows]
        self.throttles = np.maximum(self.losses[:, valves] - fully_open, 0)
        self.losses[:, valves] -= self.throttles

    def head_loss(self, branch: int, flow: float) -> float:
        return _head_loss(self._params.curves, self._laws, branch, flow)[0]

    def head_gain(self, pump: int, flow: float, speed: float) -> float:
        """In m, by the affinity laws from the pump's curve at the speed of the first row."""
        ratio = speed / self.speeds[0, pump]
        return -(ratio**2) * self.head_loss(self._links[pump], flow / ratio)

    def power(self, pump: int, flow: float, speed: float) -> float:
        link, probe = self._links[pump], self._probe
        row = self._params.links[link]
        set_speed(probe, link, speed)
        probe.flow[link] = flow
        probe.head[row.end] = probe.head[row.start] + self.head_gain(pump, flow, speed)
        return pump_power(self._params, probe, self.scenario.pumps[pump])

    def _regulators(self) -> np.recarray:
        valves = np.flatnonzero(np.isfinite(self._laws.target) & (self.flows > 0).any(axis=0))
        nodes = self._params.whole.branches.regulated[valves]
        signs = np.where(nodes == self.branches.end[valves], 1, -1)
        fields = record(branch=int, node=int, target=float, sign=int)
        return np.rec.fromarrays([valves, nodes, self._laws.target[valves], signs], fields)

    def _start(self, state: TaskState) -> HydraulicState:
        """The hydraulics at the step's mean demand. Under patterns of short steps, its first moment has another."""
        before = state.simulator.hydraulics
        start = before.copy()
        start.demand_factor = factor = state.episode.demand_factors[state.hour]
        self._solve(start, self.speeds[0])
        if (requested := np.maximum(self._work.requested, 0).sum() * nw.HOUR) > 0:
            start.demand_factor *= factor * self.scenario.demand_rates[state.step] / requested
            self._solve(start, self.speeds[0])
        start.status, start.setting = before.status, before.setting  # or other rows inherit what its pressures switched
        return start

    def _solve(self, state: HydraulicState, speeds: np.ndarray) -> None:
        for link, speed in zip(self._links, speeds, strict=True):
            set_speed(state, link, speed)
        solve(self._params, state, self._work)
