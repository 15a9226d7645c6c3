"""What the planned hours come to, under a schedule or under the file's own controls."""

import math
from dataclasses import dataclass

import numpy as np

from qahc_env import network as nw
from qahc_env.physics.hydraulics.build import build_hydraulics, hydraulic_work, initial_state
from qahc_env.physics.hydraulics.stepping import advance, solve
from qahc_env.plans.case import Case
from qahc_env.plans.model import PlanModel

_EXTREMES = ("pressure", "lowest_chlorine", "highest_chlorine", "age", "thm", "level", "was_full")


@dataclass(frozen=True, eq=False)
class Outcome:
    """Each array is by hour first, except `speeds`. The fields from `pressure` on are those of `Extremes`."""

    case: Case
    speeds: np.ndarray  # by minute and planned pump
    energy: np.ndarray
    cost: np.ndarray
    levels: np.ndarray  # at the start, and at the end of each hour
    unconverged: np.ndarray
    no_flow: np.ndarray  # pump-hours run without flow
    pressure: np.ndarray
    lowest_chlorine: np.ndarray
    highest_chlorine: np.ndarray
    age: np.ndarray
    thm: np.ndarray
    level: np.ndarray
    was_full: np.ndarray

    @property
    def hourly_speeds(self) -> np.ndarray:
        """The mean speed by hour and pump. A speed that holds all hour is given exactly, without a mean's rounding."""
        by_hour = self.speeds.reshape(len(self.cost), 60, -1)
        return np.where(np.ptp(by_hour, axis=1) > 0, by_hour.mean(axis=1), by_hour[:, 0])

    @property
    def starts(self) -> np.ndarray:
        """The number of starts, by pump."""
        return self.case.switching.by_the_minute().starts(self.speeds > 0).sum(axis=0)


def outcome_of(model: PlanModel, speeds: np.ndarray | None) -> Outcome:
    """`speeds` is by hour and planned pump, or None for the file's controls."""
    case, state = model.case, model.start.copy()
    levels, extremes, meters = [model.levels(state)], [], []
    for hour in range(case.clock.hours):
        extremes.append(model.run_hour(state, None if speeds is None else speeds[hour]))
        levels.append(model.levels(state))
        meters.append(
            (state.meters.energy, state.meters.energy_cost, state.meters.unconverged, state.meters.low_flow_hours)
        )
    energy, cost, unconverged, no_flow = np.transpose(meters)
    by_minute = _speeds_under_controls(case) if speeds is None else speeds.repeat(60, axis=0)
    stacked = {name: np.array([getattr(hour, name) for hour in extremes]) for name in _EXTREMES}
    return Outcome(case, by_minute, energy, cost, np.array(levels), unconverged, no_flow, **stacked)


def _speeds_under_controls(case: Case) -> np.ndarray:
    """The planned pumps' speeds under the file's own controls, at the start of each minute."""
    params, links = build_hydraulics(case.network), case.pump_links
    state, work = initial_state(case.network, params), hydraulic_work(params)
    speeds = np.zeros((60 * case.clock.hours, len(links)))
    while (start := state.time) < case.clock.hours * nw.HOUR:
        solve(params, state, work)
        now = state.setting[links] * (state.status[links] != nw.CLOSED)
        advance(params, state, work)
        speeds[math.ceil(start / 60) : math.ceil(state.time / 60)] = now
    return speeds
