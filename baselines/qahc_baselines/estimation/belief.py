"""A controller's own model of the network, kept in step with what it observes and with nothing else."""

from typing import Any

import numpy as np

from qahc_env.errors import InputError
from qahc_env.network.clock import PRICE_HOURS
from qahc_env.prediction import ObservationTable, PredictionModel, Rollouts, Scenario, TaskState, load_scenario

_HOURS_BEYOND = 72  # how far the model reaches past the end of a continuing episode
NO_RESPONSE = 1e-9  # a trace so small is that of targets which no dose reaches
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
        self.model = PredictionModel(load_scenario(scenario, settings=changes), tracks_chlorine)
        self._observations = ObservationTable(scenario)
        self.readings: dict[str, np.ndarray] = {}
        self.reset()

    def reset(self) -> None:
        self.state = self.model.start()
        self._last_readings: dict[str, np.ndarray] = {}

    def update(self, observation: np.ndarray, last_action: np.ndarray | None, may_end: bool = False) -> TaskState:
        """Replay the last step at its measured demand, which moves on what is not observed; then take the readings.

        Unless it `may_end`, the observation after an episode's last step is taken for the first of the next.
        """
        if np.ndim(observation) != 1:
            raise InputError(f"this policy takes one observation at a time, not shape {np.shape(observation)}")
        readings = self._observations.quantities(observation)
        clock = self.scenario.clock
        count = clock.steps + 1 if may_end else clock.steps
        step = 0 if last_action is None else (self.state.step + 1) % count
        if "hours_left" in readings:
            step = clock.steps - round(readings["hours_left"][0] * clock.steps_per_hour)
        if not 0 <= step < count:
            cause = f"this observation is not of an episode of {clock.hours} hours under way"
            raise InputError(f"{self.scenario.name}: {cause}")
        if step == 0:
            self.reset()
            for kind in ("speed", "valve"):  # an episode that goes on from another does not start as the file does
                if f"{kind}s" in readings:
                    self.model.set_commands(self.state, kind, readings[f"{kind}s"])
        elif last_action is not None and step == self.state.step + 1:
            if "last_demand" in readings and (base := self.scenario.demand_rates[step - 1]) > 0:
                self.state.episode.demand_factors[self.state.hour] = readings["last_demand"][0] / base
            self._note_outage(readings, last_action)
            self.state = self.model.roll_out(self.state, last_action[None, None]).ends.at(0)
        self.readings, self._last_readings = self._without_stuck(readings), readings
        self._take(self.readings, step)
        return self.state

    def tank_fed_by_each_pump(self) -> np.ndarray:
        return fed_tanks(self.gains_by_command()[: len(self.scenario.pumps)])

    def gains_by_command(self) -> np.ndarray:
        """With the tanks half full."""
        tanks, start = self.scenario.network.tanks, self.state.copy()
        self.model.set_levels(start, (tanks.min_level + tanks.max_level) / 2)
        return self.model.gains_by_command(start)

    def at_full_speed(self, measures_gramian: bool = False) -> Rollouts:
        """A step from each hour of the usual day, with the tanks half full. It gives the scale of the Gramian."""
        scenario, commands = self.scenario, self.model.commands
        start, hours = self.model.start(), np.arange(min(scenario.hours, 24))
        self.model.set_levels(start, (scenario.safe_levels + scenario.network.tanks.max_level) / 2)
        starts = start.repeat(len(hours))
        self.model.set_step(starts, hours * scenario.clock.steps_per_hour)
        action = commands.with_usual(np.where(commands.kinds == "speed", 1.0, -1.0))
        return self.model.roll_out(starts, np.tile(action, (len(hours), 1, 1)), hours, measures_gramian)

    def _note_outage(self, readings: dict[str, np.ndarray], action: np.ndarray) -> None:
        """If a pump was told to run and did not, assume that it is out. The model holds one such outage."""
        if "speeds" in readings:
            pumps, hour = len(self.scenario.pumps), self.state.hour
            was_told = action[:pumps] >= self.model.commands.entries.on_from[:pumps]
            if len(failed := np.flatnonzero(was_told & (readings["speeds"] < self.scenario.min_speed / 2))):
                self.model.set_outage(self.state, failed[0], range(hour, hour + 1 + _OUTAGE_HOURS))

    def _without_stuck(self, readings: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        noise, last = self.scenario.settings.sensor_noise, self._last_readings
        noisy = [name for name, sd in (("levels", noise.level), ("chlorine", noise.chlorine)) if sd and name in last]
        return readings | {name: np.where(readings[name] == last[name], np.nan, readings[name]) for name in noisy}

    def _take(self, readings: dict[str, np.ndarray], step: int) -> None:
        scenario, state = self.model.scenario, self.state
        self.model.set_step(state, step)
        levels = readings.get("levels", np.zeros(0))
        self.model.set_levels(state, np.where(np.isnan(levels), self.model.levels(state), levels))
        if "start_levels" in readings:
            state.episode.levels = readings["start_levels"]
        if "prices" in readings:
            ahead = slice(state.hour, state.hour + PRICE_HOURS)
            tariff, factors = scenario.tariff[ahead], state.episode.price_factors[ahead]
            np.divide(readings["prices"], tariff, out=factors, where=tariff != 0)
        if "buy_back_price" in readings:
            state.buy_back_price, state.credit_price = readings["buy_back_price"][0], readings["credit_price"][0]
        usual = scenario.usual(scenario.demand)
        if "demand_forecast" in readings and (nominal := scenario.demand_rates[step] * usual[state.hour]) > 0:
            unseen = slice(scenario.clock.hours_begun(step), scenario.hours)
            state.episode.demand_factors[unseen] = usual[unseen] * readings["demand_forecast"][0] / nominal
