"""A case on the simulator: what many schedules cost, and by how much they miss its limits."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.jit import kernel
from qahc_env.compiled.packed import Floats, Packed, assign, copy_at
from qahc_env.network.chemistry import Chemistry
from qahc_env.physics.hydraulics.build import tank_volumes
from qahc_env.physics.hydraulics.controls import set_speed
from qahc_env.physics.params_and_state import (
    SimulatorParams,
    SimulatorState,
    build_simulator,
    simulator_state,
    simulator_work,
)
from qahc_env.physics.snapshot import empty_snapshot
from qahc_env.physics.trace import tank_levels
from qahc_env.plans.case import Case
from qahc_env.plans.extremes import Extremes, PlanWork, run_metered_hour
from qahc_env.plans.limits import Limits

# A breach is counted in m of tank level. These are as bad as 1 m:
_PRESSURE_AS_BAD, _CHLORINE_AS_BAD, _SHARE_AS_BAD = 5.0, 0.2, 0.2  # m; mg/L; of the limit on age or THM
_AMPLE = 4.0  # slacks of pressure and quality are clipped to plus or minus this
_SOLVES_IN_A_FALLBACK = 40
_NO_FLOW = 1e-6  # m3/s


class Bounds(Packed):
    """`Limits` for the kernels."""

    pressure: Floats
    reserve: Floats
    may_fill: bool
    lowest_chlorine: float
    highest_chlorine: float
    age: float
    thm: float


class Totals(NamedTuple):
    """The results of a roll-out, each by sequence of speeds."""

    cost: np.ndarray
    breach: np.ndarray
    doubt: np.ndarray  # hours in which a tank filled that should not, or was held shut, or a pump ran without flow
    solves: np.ndarray
    slacks: np.ndarray  # of the last hour, in the units of a breach: pressure, quality, and each tank's reserve


class PlanModel:
    """Its states are `SimulatorState`s. Without `has_quality`, only the water moves."""

    def __init__(self, case: Case, has_quality: bool) -> None:
        self.case = case
        network = case.network if has_quality else dataclasses.replace(case.network, chemistry=Chemistry())
        cells, step = (case.cells, case.quality_step) if has_quality else (0 * case.cells, nw.HOUR)
        least_flows = _NO_FLOW * np.isin(range(len(network.pumps)), case.pumps)
        self.params = build_simulator(network, cells, quality_step=step, plug_flow=has_quality, least_flows=least_flows)
        self.start = simulator_state(network, self.params)
        self.start.tracks_chlorine = has_quality
        self.start.hydraulics.commanded[case.pump_links] = True
        nodes, tanks = np.zeros(len(network.nodes)), np.zeros(len(network.tanks))
        by_node = dict.fromkeys(("pressure", "lowest_chlorine", "highest_chlorine", "age", "thm"), nodes)
        self.work = PlanWork(
            simulator=simulator_work(self.params),
            extremes=Extremes(**by_node, level=tanks, was_full=tanks),
            at_the_end=empty_snapshot(self.params.hydraulics, self.start.hydraulics),
            end=-1.0 if case.switching.cycle else case.clock.hours * nw.HOUR,
        )
        self._roomy = self.params.copy()
        self._links = np.array(case.pump_links, np.int64)

    def bounds(self, limits: Limits, may_fill: bool) -> Bounds:
        given = {name: value for name, value in vars(limits).items() if name != "final_level"}
        return Bounds(**given, may_fill=may_fill)

    def roll_out(
        self,
        bounds: Bounds,
        start: SimulatorState,
        speeds: np.ndarray,
        origins: np.ndarray | None = None,
        topless: np.ndarray | None = None,
    ) -> tuple[Totals, SimulatorState]:
        """`speeds` is sequences x hours x pumps. From a stack of states, `origins` picks each sequence's start.

        With `topless`, every tank is extended below its floor by its own range, and those marked above their tops too.
        """
        origins = np.zeros(len(speeds), np.int64) if origins is None else np.array(origins, np.int64)
        ends = (start.at(0) if np.ndim(start.tracks_chlorine) else start).repeat(max(len(speeds), 1))
        totals, speeds = np.zeros((4, len(speeds))), np.array(speeds, float, order="C")
        slacks = np.zeros((len(speeds), 2 + len(bounds.reserve)))
        params = self.params if topless is None else self._with_room(topless)
        _roll_out(params, self.work, bounds, self._links, start, origins, speeds, ends, totals, slacks)
        cost, breach, doubt, solves = totals
        return Totals(cost, breach, doubt, solves, slacks), ends

    def _with_room(self, topless: np.ndarray) -> SimulatorParams:
        real, roomy = self.params.hydraulics.tanks, self._roomy.hydraulics.tanks
        for low, high in (("min_level", "max_level"), ("min_volume", "max_volume")):
            room = real[high] - real[low]
            roomy[low], roomy[high] = real[low] - room, real[high] + room * topless
        return self._roomy

    def run_hour(self, state: SimulatorState, speeds: np.ndarray | None) -> Extremes:
        """With None, the pumps are left to the file's controls."""
        state.hydraulics.commanded[self._links] = speeds is not None
        for link, speed in zip(self._links, () if speeds is None else speeds, strict=False):
            set_speed(state.hydraulics, link, speed)
        run_metered_hour(self.params, state, self.work)
        return self.work.extremes.copy()

    def volumes_at(self, levels: np.ndarray) -> np.ndarray:
        return tank_volumes(self.case.network, levels)

    def hour(self, states: SimulatorState) -> float:
        return states.hydraulics.time / nw.HOUR

    def volumes(self, states: SimulatorState) -> np.ndarray:
        return states.hydraulics.volume

    def levels(self, states: SimulatorState) -> np.ndarray:
        return tank_levels(self.case.network, states)


@kernel
def _roll_out(
    simulator: SimulatorParams,
    work: PlanWork,
    bounds: Bounds,
    links: np.ndarray,
    starts: SimulatorState,
    origins: np.ndarray,
    speeds: np.ndarray,
    ends: SimulatorState,
    totals: np.ndarray,
    slacks: np.ndarray,
) -> None:
    costs, breaches, doubts, solves = totals[0], totals[1], totals[2], totals[3]
    for sequence, origin in enumerate(origins):
        state = copy_at(ends, sequence)
        assign(state, copy_at(starts, origin))
        state.hydraulics.solves = state.hydraulics.fallbacks = 0
        for hour in range(speeds.shape[1]):
            for pump, link in enumerate(links):
                set_speed(state.hydraulics, link, speeds[sequence, hour, pump])
            run_metered_hour(simulator, state, work)
            costs[sequence] += state.meters.energy_cost
            breaches[sequence] += (
                _breach(bounds, work.extremes, state.tracks_chlorine, slacks[sequence]) + state.meters.unconverged
            )
            doubts[sequence] += _is_doubtful(bounds, work.extremes) or state.meters.low_flow_hours > 0
        solves[sequence] = state.hydraulics.solves + _SOLVES_IN_A_FALLBACK * state.hydraulics.fallbacks


@kernel
def _breach(bounds: Bounds, extremes: Extremes, has_quality: bool, slacks: np.ndarray) -> float:
    """How far an hour misses the limits, in m of tank level. It also fills `slacks`.

    Pressure and quality count by their logarithms, so that many nodes, or one that is cut off, do not swamp the rest.
    """
    level = pressure = quality = 0.0
    least_pressure = least_quality = _AMPLE
    for tank, reserve in enumerate(bounds.reserve):
        slacks[2 + tank] = extremes.level[tank] - reserve
        level += max(-slacks[2 + tank], 0.0)
    for node, lowest in enumerate(bounds.pressure):
        slack = (extremes.pressure[node] - lowest) / _PRESSURE_AS_BAD
        pressure, least_pressure = pressure + max(-slack, 0.0), min(least_pressure, slack)
    for node in range(len(bounds.pressure) * has_quality):
        if extremes.lowest_chlorine[node] < math.inf:
            for slack in (
                (extremes.lowest_chlorine[node] - bounds.lowest_chlorine) / _CHLORINE_AS_BAD,
                (bounds.highest_chlorine - extremes.highest_chlorine[node]) / _CHLORINE_AS_BAD,
                (1 - max(extremes.age[node], 0.0) / bounds.age) / _SHARE_AS_BAD,
                (1 - max(extremes.thm[node], 0.0) / bounds.thm) / _SHARE_AS_BAD,
            ):
                quality, least_quality = quality + max(-slack, 0.0), min(least_quality, slack)
    slacks[0], slacks[1] = max(least_pressure, -_AMPLE), max(least_quality, -_AMPLE)
    return level + math.log1p(pressure) + math.log1p(quality)


@kernel
def _is_doubtful(bounds: Bounds, extremes: Extremes) -> bool:
    is_doubtful = extremes.was_held
    for was_full in extremes.was_full:
        is_doubtful |= was_full > bounds.may_fill
    return is_doubtful
