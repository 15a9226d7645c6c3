"""A short rule that pumps when power is cheap or its tank is low. It never reads chlorine."""

from typing import NamedTuple

import numpy as np

from qahc_baselines.belief import Belief
from qahc_env.errors import InputError
from qahc_env.prediction import NONE, ObservationTable, Scenario


class Tuning(NamedTuple):
    """The rule's parameters. The last axis of each is by pump."""

    eagerness: np.ndarray
    price_weight: np.ndarray
    fill_weight: np.ndarray
    inertia: np.ndarray  # that keeps a running pump on
    lowest_fill: np.ndarray  # below which it runs at any price
    highest_fill: np.ndarray  # and above which it stops
    speed: np.ndarray  # with no urge, as a share of its range
    speed_weight: np.ndarray


class Rule:
    """Gives the speeds for one observation or a batch of them."""

    def __init__(self, scenario: Scenario) -> None:
        for group in sorted({"price", "speed"} - set(scenario.settings.observe)):
            raise InputError(f"{scenario.name}: this policy needs the {group!r} group among the observations")
        self._scenario, self._observations = scenario, ObservationTable(scenario)
        self._fed_tanks = Belief(scenario).tank_fed_by_each_pump()

    def speeds(self, tuning: Tuning, observation: np.ndarray) -> np.ndarray:
        scenario, seen = self._scenario, self._observations.quantities(observation)
        prices, was_on = seen["prices"], seen["speeds"] > scenario.min_speed / 2
        excess_price = (prices[..., :1] - prices.mean(axis=-1, keepdims=True)) / (scenario.mean_price or 1.0)
        fill = self._fills(seen)
        urge = tuning.eagerness - tuning.price_weight * excess_price - tuning.fill_weight * (fill - 0.5)
        may_start = was_on | (seen.get("recent_starts", 0) < scenario.switching.max_starts - 0.5)
        is_wanted = (urge + tuning.inertia * was_on > 0) & may_start
        is_on = (fill < tuning.lowest_fill) | (is_wanted & (fill < tuning.highest_fill))
        share = np.clip(tuning.speed + tuning.speed_weight * urge, 0, 1)
        return is_on * (scenario.min_speed + share * (scenario.max_speed - scenario.min_speed))

    def _fills(self, seen: dict[str, np.ndarray]) -> np.ndarray:
        """How full each pump's tank is, from 0 at its safe level to 1 at its top. Without a tank it is 0."""
        scenario, fed = self._scenario, self._fed_tanks
        if "levels" not in seen:
            return np.zeros(len(fed))
        depth = np.maximum(scenario.network.tanks.max_level - scenario.safe_levels, 1e-9)
        return np.where(fed == NONE, 0.0, ((seen["levels"] - scenario.safe_levels) / depth)[..., fed])
