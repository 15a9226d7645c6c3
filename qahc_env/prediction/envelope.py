"""The flows and heads that the coming step can have, and the true laws that a controller may approximate over them."""

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.jit import kernel
from qahc_env.compiled.packed import record
from qahc_env.errors import InputError
from qahc_env.physics.hydraulics.build import hydraulic_work
from qahc_env.physics.hydraulics.controls import set_speed
from qahc_env.physics.hydraulics.energy import pump_power
from qahc_env.physics.hydraulics.laws import head_loss
from qahc_env.physics.hydraulics.params_and_state import HydraulicState
from qahc_env.physics.hydraulics.stepping import solve
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.model import PredictionModel
from qahc_env.task.params_and_state import TaskState

_head_loss = kernel(head_loss)  # for Python to call


class Envelope:
    """The network solved at each row of `speeds`. A pump that runs in any row must run in the first.

    `flows` and `losses` have a row for each row of `speeds`.

    A branch is a link, or an outlet from a junction to the ground, which is one more node. `branches` has the `start`
    and `end` of each, `laws` its `lowest` and `highest` flow, and `consumers` the `node` and `branch` of each demand.
    """

    def __init__(self, model: PredictionModel, state: TaskState, speeds: np.ndarray) -> None:
        scenario, params = model.scenario, model.hydraulics
        self.scenario, self.speeds = scenario, speeds
        self._params = params
        self.consumers, self.junctions = params.consumers, params.junctions
        branches = params.whole.branches
        self.branches = np.rec.fromarrays([branches.start, branches.end], record(start=int, end=int))
        self._work, self._links = hydraulic_work(params), scenario.pump_links
        start = self._start(state)
        self._laws = laws = self._work.whole.laws.copy()
        self.laws = list(np.rec.fromarrays([laws.lowest, laws.highest], record(lowest=float, highest=float)))
        self.requested, self.heads = self._work.requested.copy(), start.head
        solved = start.repeat(len(speeds))
        for at, row in enumerate(speeds):
            self._solve(solved.at(at), row)
        self.flows = solved.flow
        self.losses = solved.head[:, branches.start] - solved.head[:, branches.end]
        self._probe = start.copy()

    @staticmethod
    def check(scenario: Scenario, where: str) -> None:
        """Refuse a network with a branch that has no law of head loss."""
        network = scenario.network
        if len(regulators := np.flatnonzero(np.isin(network.links.kind, (nw.PRV, nw.PSV)))):
            link = regulators[0]
            valve = f"{nw.LINK_KIND_NAMES[network.links.kind[link]]} {network.link_ids[link]}"
            raise InputError(f"{where} cannot model {valve}, whose head loss is not a function of its flow")

    def head_loss(self, branch: int, flow: float) -> float:
        return _head_loss(self._params.curves, self._laws, branch, flow)[0]

    def head_gain(self, pump: int, flow: float, speed: float) -> float:
        """In m, by the affinity laws from the pump's curve at the speed of the first row."""
        ratio = speed / self.speeds[0, pump]
        return -(ratio**2) * self.head_loss(self._links[pump], flow / ratio)

    def power(self, pump: int, flow: float, speed: float) -> float:
        link, probe = self._links[pump], self._probe
        row = self._params.links[link]
        probe.flow[link], probe.setting[link] = flow, speed
        probe.head[row.end] = probe.head[row.start] + self.head_gain(pump, flow, speed)
        return pump_power(self._params, probe, self.scenario.pumps[pump])

    def _start(self, state: TaskState) -> HydraulicState:
        """The hydraulics at the step's mean demand. Under patterns of short steps, its first moment has another."""
        start = state.simulator.hydraulics.copy()
        start.demand_factor = factor = state.episode.demand_factors[state.hour]
        self._solve(start, self.speeds[0])
        if (requested := np.maximum(self._work.requested, 0).sum() * nw.HOUR) > 0:
            start.demand_factor *= factor * self.scenario.demand_rates[state.step] / requested
            self._solve(start, self.speeds[0])
        return start

    def _solve(self, state: HydraulicState, speeds: np.ndarray) -> None:
        for link, speed in zip(self._links, speeds, strict=True):
            set_speed(state, link, speed)
        solve(self._params, state, self._work)
