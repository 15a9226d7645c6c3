"""What a trace does not show, of our run and of EPANET's: the details that locate an error and find its cause."""

import math
from typing import NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.physics.hydraulics import BETWEEN, HEAD_TOLERANCE
from qahc_env.physics.hydraulics.energy import lifting_and_idle_power
from qahc_env.physics.hydraulics.params_and_state import HydraulicState, HydraulicWork
from qahc_env.physics.run import NetworkRun
from qahc_env.physics.trace import Trace
from qahc_env.physics.transport.sources import LEAST_DOSED_FLOW


class Spell(NamedTuple):
    """A time for which a link was shut, in s."""

    start: float
    end: float


class History:
    """Our hydraulics run again, event by event. None of it is handed to EPANET."""

    def __init__(self, network: nw.Network, hours: int) -> None:
        self.network = network
        self.pump_kwh, self.pump_cost = np.zeros((2, hours, len(network.pumps)))
        self.closed: dict[int, list[Spell]] = {}  # by link: from a control or rule closing it to one opening it
        self.was_held = np.zeros(len(network.tanks), bool)  # a link was kept shut after the tank had left its limit
        self.ran_below_curve = np.zeros(len(network.pumps), bool)  # at less flow than its curve's first point has
        links, tanks = network.links, network.tanks
        self._is_closed = links.status == nw.CLOSED
        self._limits = network.nodes.elevation[tanks.node] + [tanks.min_level, tanks.max_level]
        self._first_flows = np.array([_first_flow(network, link) for link in network.pumps.link])
        self._run(hours)

    def _run(self, hours: int) -> None:
        pumps, run = self.network.pumps, NetworkRun(self.network)
        times, powers = [0.0], []
        for solution, end in run.solutions(hours):
            self._note_closings(solution)
            self._note_holds(solution, run.work)
            flows, speeds = solution.flow[pumps.link], solution.setting[pumps.link]
            self.ran_below_curve |= (flows > LEAST_DOSED_FLOW) & (flows < speeds * self._first_flows)
            times.append(end)
            powers.append([lifting_and_idle_power(run.params, solution, pump)[0] for pump in range(len(pumps))])
        self._meter(np.array(times), np.array(powers))

    def _note_closings(self, state: HydraulicState) -> None:
        is_closed = state.status == nw.CLOSED
        for link in np.flatnonzero(is_closed != self._is_closed).tolist():
            spells = self.closed.setdefault(link, [])
            if is_closed[link]:
                spells.append(Spell(state.time, math.inf))
            elif spells:
                spells[-1] = Spell(spells[-1].start, state.time)
        self._is_closed = is_closed

    def _note_holds(self, state: HydraulicState, work: HydraulicWork) -> None:
        nodes = self.network.tanks.node
        is_held = (work.limit != BETWEEN) & (np.abs(state.head[nodes] - self._limits) > HEAD_TOLERANCE).all(axis=0)
        if (is_held & ~self.was_held).any():
            links = self.network.links
            would_flow = ~self._is_closed & ~(links.check_valve & (state.head[links.start] <= state.head[links.end]))
            shut = links[would_flow & (state.flow[: len(links)] == 0)]
            self.was_held |= is_held & np.isin(nodes, [shut.start, shut.end])

    def _meter(self, times: np.ndarray, powers: np.ndarray) -> None:
        starts, hours = times[:-1], len(self.pump_kwh)
        hour = (starts // nw.HOUR).astype(int)
        for at, pump in enumerate(self.network.pumps):
            kwh = powers[:, at] * np.diff(times) / nw.HOUR
            prices = pump.price * self.network.pattern_at(pump.price_pattern, starts)
            self.pump_kwh[:, at] = np.bincount(hour, kwh, hours)
            self.pump_cost[:, at] = np.bincount(hour, kwh * prices, hours)


def _first_flow(network: nw.Network, pump_link: int) -> float:
    """The flow at the first point of a pump's curve, in m3/s. A curve of one point is extended to start from 0."""
    curve = network.links.curve[pump_link]
    return 0.0 if curve == nw.NONE or len(network.curves[curve]) == 1 else float(network.curves[curve][0, 0])


class EpanetTrace(Trace):
    """EPANET's trace, with the details that are set beside our `History`, and those by which a plan is judged.

    The arrays are by step. Those of moments have one more row, for the last moment, which EPANET solves too.
    """

    def __init__(self, network: nw.Network, steps: int) -> None:
        super().__init__(network)
        self.pump_kwh, self.pump_cost = np.zeros((2, steps, len(network.pumps)))
        self.demand_charge = np.zeros(steps)  # which falls due as the peak rises
        self.lowest_level = np.full((steps, len(network.tanks)), np.inf)  # after the step's first moment
        self.highest_level = np.full_like(self.lowest_level, -np.inf)
        self.lowest_flow = np.full((steps, len(network.links)), np.inf)
        self.highest_flow = np.full_like(self.lowest_flow, -np.inf)
        self.running_flow = np.full((steps, len(network.pumps)), np.inf)  # as in `Extremes`, as are the next three
        self.circulating = np.zeros_like(self.running_flow)
        self.supplied, self.power = np.zeros((steps, len(network.nodes))), np.zeros(steps)
        self.lowest_quality = np.full((steps, len(network.nodes)), np.inf)  # of chlorine or age, while water is drawn
        self.highest_quality = np.full_like(self.lowest_quality, -np.inf)
        self.lowest_pressure = np.full((steps + 1, len(network.nodes)), np.inf)
        self.unbalanced = np.zeros(steps + 1)  # solutions
        self.is_supplied: list[np.ndarray] = []  # by node, as each step of a quality run ends
        self.self_shut: dict[int, list[Spell]] = {}  # by link: it shut itself, and opened by itself
