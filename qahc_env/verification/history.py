"""Our hydraulics run again step by step, for what an hourly trace does not show. None of it is handed to EPANET."""

import math
from typing import NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.physics.hydraulics.build import build_hydraulics, hydraulic_work, initial_state
from qahc_env.physics.hydraulics.energy import lifting_and_idle_power
from qahc_env.physics.hydraulics.params_and_state import BETWEEN, HEAD_TOLERANCE, HydraulicState, HydraulicWork
from qahc_env.physics.hydraulics.stepping import advance, solve
from qahc_env.physics.transport.sources import LEAST_DOSED_FLOW


class Spell(NamedTuple):
    """A time for which a link was shut, in s."""

    start: float
    end: float


class History:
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
        network, params = self.network, build_hydraulics(self.network)
        state, work = initial_state(network, params), hydraulic_work(params)
        starts, powers = [], []
        while state.time < hours * nw.HOUR:
            solve(params, state, work)
            self._note_closings(state)
            self._note_holds(state, work)
            flows, speeds = state.flow[network.pumps.link], state.setting[network.pumps.link]
            self.ran_below_curve |= (flows > LEAST_DOSED_FLOW) & (flows < speeds * self._first_flows)
            starts.append(state.time)
            powers.append([lifting_and_idle_power(params, state, pump)[0] for pump in range(len(network.pumps))])
            advance(params, state, work)
        self._meter(np.array([*starts, state.time]), np.array(powers))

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
