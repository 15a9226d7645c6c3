"""A controller's own model of the network, kept in step with what it observes and with nothing else."""

from typing import Any

import numpy as np

from qahc_env.errors import InputError
from qahc_env.prediction import PRICE_HOURS, ObservationTable, PredictionModel, Scenario, TaskState

_HOURS_BEYOND = 72  # how far the model reaches past the end of a continuing episode
_OUTAGE_HOURS = 2  # how long a failed pump is assumed to stay out


def fed_tanks(gains: np.ndarray) -> np.ndarray:
    """By pump: the tank that gains most by it, or NONE if none gains a litre."""
    return np.pad(gains, ((0, 0), (1, 0)), constant_values=1e-3).argmax(axis=1) - 1


class Belief:
    """`state` is the best guess at the episode: the levels and prices observed, and the demand forecast.

    Where the price or demand group is not observed, the usual day stands in. `changes` are scenario keys for the
    model alone, such as a coarser chlorine grid. Without `tracks_chlorine` the model is hydraulic only. A noisy sensor
    that repeats itself to the last digit is stuck, and its reading is NaN.
    """

    def __init__(self, scenario: Scenario, tracks_chlorine: bool = False, **changes: Any) -> None:
        if "level" not in scenario.settings.observe and len(scenario.network.tanks):
            raise InputError(f"{scenario.name}: this policy needs the 'level' group among the observations")
        self.scenario = scenario
        if scenario.is_continuing:
            changes["hours"] = scenario.hours + _HOURS_BEYOND
        self.model = PredictionModel(scenario, tracks_chlorine, **changes)
        self._observations = ObservationTable(scenario)
        self.readings: dict[str, np.ndarray] = {}
        self.reset()

    def reset(self) -> None:
        self.state = self.model.start()
        self._last_readings: dict[str, np.ndarray] = {}

    def update(self, observation: np.ndarray, last_action: np.ndarray | None) -> TaskState:
        """Replay the last hour at its measured demand, which moves on what is not observed; then take the readings."""
        if np.ndim(observation) != 1:
            raise InputError(f"this policy takes one observation at a time, not shape {np.shape(observation)}")
        readings = self._observations.quantities(observation)
        hours, hour = self.scenario.hours, self.state.hour + (last_action is not None)
        hour = hours - round(readings["hours_left"][0]) if "hours_left" in readings else hour % hours
        if not 0 <= hour < hours:
            raise InputError(f"{self.scenario.name}: this observation is not of an episode of {hours} hours under way")
        if hour == 0:
            self.reset()
        elif last_action is not None and hour == self.state.hour + 1:
            if "last_demand" in readings and (base := self.scenario.base_demand[hour - 1]) > 0:
                self.state.episode.demand_factors[hour - 1] = readings["last_demand"][0] / base
            self._note_outage(readings, last_action)
            self.state = self.model.roll_out(self.state, last_action[None, None]).ends.at(0)
        self.readings, self._last_readings = self._without_stuck(readings), readings
        self._take(self.readings, hour)
        return self.state

    def tank_fed_by_each_pump(self) -> np.ndarray:
        return fed_tanks(self.gains_by_pump())

    def gains_by_pump(self) -> np.ndarray:
        """Pumps x tanks: the m3 that a tank loses in an hour when that pump alone stops, from half full."""
        tanks, start, pumps = self.scenario.network.tanks, self.state.copy(), len(self.scenario.pumps)
        self.model.set_levels(start, (tanks.min_level + tanks.max_level) / 2)
        actions = 1 - 2 * np.eye(pumps + 1, len(self.model.actions.names), -1)  # all on, then each pump off in turn
        volumes = self.model.roll_out(start, actions[:, None]).ends.tank_volumes
        return volumes[0] - volumes[1:]

    def _note_outage(self, readings: dict[str, np.ndarray], action: np.ndarray) -> None:
        """If a pump was told to run and did not, assume that it is out. The model holds one such outage."""
        if "speeds" in readings:
            pumps, hour = len(self.scenario.pumps), self.state.hour
            was_told = action[:pumps] >= self.model.actions.entries.on_from[:pumps]
            for pump in np.flatnonzero(was_told & (readings["speeds"] < self.scenario.min_speed / 2))[:1]:
                self.model.set_outage(self.state, pump, range(hour, hour + 1 + _OUTAGE_HOURS))

    def _without_stuck(self, readings: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        noise, last = self.scenario.settings.sensor_noise, self._last_readings
        noisy = [name for name, sd in (("levels", noise.level), ("chlorine", noise.chlorine)) if sd and name in last]
        return readings | {name: np.where(readings[name] == last[name], np.nan, readings[name]) for name in noisy}

    def _take(self, readings: dict[str, np.ndarray], hour: int) -> None:
        scenario, state = self.model.scenario, self.state
        self.model.set_hour(state, hour)
        levels = readings.get("levels", np.zeros(0))
        self.model.set_levels(state, np.where(np.isnan(levels), self.model.levels(state), levels))
        if "start_levels" in readings:
            state.episode.levels = readings["start_levels"]
        if "prices" in readings:
            ahead = slice(hour, hour + PRICE_HOURS)
            tariff, factors = scenario.tariff[ahead], state.episode.price_factors[ahead]
            np.divide(readings["prices"], tariff, out=factors, where=tariff != 0)
        if "buy_back_price" in readings:
            state.buy_back_price, state.credit_price = readings["buy_back_price"][0], readings["credit_price"][0]
        if "demand_forecast" in readings and (nominal := scenario.nominal_demand[hour]) > 0:
            usual = scenario.usual(scenario.demand)[hour : scenario.hours]
            state.episode.demand_factors[hour : scenario.hours] = usual * readings["demand_forecast"][0] / nominal
