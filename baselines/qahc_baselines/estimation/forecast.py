"""Demand over the horizon, from the hours measured so far; and the prices that are not yet known.

The observed demand forecast is for one step. Held for a whole day, it would carry this hour's noise into all others.
"""

import numpy as np

from qahc_env.network import HOUR
from qahc_env.network.clock import PRICE_HOURS
from qahc_env.prediction import Scenario, TaskState

_MEMORY = 48  # hours
_MEASUREMENT_VARIANCE = 1e-6


def fill_with_forecasts(scenario: Scenario, state: TaskState, step: int, steps: int) -> None:
    """Replace the episode's demand and prices in these steps by what can be known of them at the first."""
    demand, prices = state.episode.demand_factors, state.episode.price_factors
    unseen, end = scenario.clock.hours_begun(step), scenario.clock.hours_begun(step + steps)
    demand[unseen:end] = forecast_demand(scenario, demand, unseen, end - unseen)
    priced = slice(step // scenario.clock.steps_per_hour, end)
    if scenario.is_continuing:  # the prices in view at the end value its water
        priced = slice(priced.start, end + PRICE_HOURS)
    tariff = state.episode.tariff  # 1 where a reset has given the prices
    to_this_tariff = np.divide(scenario.tariff, tariff, np.ones_like(tariff), where=tariff != 0)
    usual = scenario.usual(scenario.prices) * to_this_tariff
    prices[priced] = _forecast_prices(scenario, prices[priced], usual[priced])


def forecast_demand(scenario: Scenario, factors: np.ndarray, hour: int, hours: int) -> np.ndarray:
    """The next factors, given those before `hour`: their mean under the scenario's daily and hourly noise."""
    usual, keys = scenario.usual(scenario.demand), scenario.settings.demand
    past, ahead = np.arange(max(hour - _MEMORY, 0), hour), np.arange(hour, hour + hours)
    past = past[scenario.nominal_demand[past] > 0]

    hourly_variance = keys.hourly_sd**2 + keys.district_sd**2 * np.sum(scenario.district_shares**2)

    def covariance(times: np.ndarray) -> np.ndarray:
        day, past_day = ((at + scenario.network.options.clock_start // HOUR) // 24 for at in (times, past))
        daily = keys.daily_sd**2 * keys.daily_correlation ** np.abs(day[:, None] - past_day)
        return daily + hourly_variance * keys.hourly_correlation ** np.abs(times[:, None] - past)

    measured = covariance(past) + _MEASUREMENT_VARIANCE * np.eye(len(past))
    weights = np.linalg.solve(measured, factors[past] / usual[past] - 1)
    return usual[ahead] * np.maximum(1 + covariance(ahead) @ weights, 0.0)


def _forecast_prices(scenario: Scenario, factors: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """As many factors as `usual` has. The first day's are known, and then their level decays towards the usual."""
    known = factors[: min(len(usual), PRICE_HOURS)]
    days_on = np.arange(len(usual) - len(known)) // 24 + 1
    level = np.mean(known - usual[: len(known)]) * scenario.settings.prices.daily_correlation**days_on
    return np.append(known, usual[len(known) :] + level)
