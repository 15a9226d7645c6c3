"""Demand over the horizon, from the hours measured so far.

The observed forecast is for one hour. Held for a whole day, it would carry that hour's noise into all of them.
"""

import numpy as np

from qahc_env.prediction import (
    HOUR,
    Scenario,
)

_MEMORY = 48  # hours
_MEASUREMENT_VARIANCE = 1e-6


def forecast_demand(scenario: Scenario, factors: np.ndarray, hour: int, hours: int) -> np.ndarray:
    """The next factors, given those before `hour`: their mean under the scenario's daily and hourly noise."""
    usual, keys = scenario.usual(scenario.demand), scenario.settings.demand
    past, ahead = np.arange(max(hour - _MEMORY, 0), hour), np.arange(hour, hour + hours)
    past = past[scenario.nominal_demand[past] > 0]

    def covariance(times: np.ndarray) -> np.ndarray:
        day, past_day = ((at + scenario.network.options.clock_start // HOUR) // 24 for at in (times, past))
        daily = keys.daily_sd**2 * keys.daily_correlation ** np.abs(day[:, None] - past_day)
        return daily + keys.hourly_sd**2 * keys.hourly_correlation ** np.abs(times[:, None] - past)

    weights = np.linalg.solve(
        covariance(past) + _MEASUREMENT_VARIANCE * np.eye(len(past)), factors[past] / usual[past] - 1
    )
    return usual[ahead] * np.maximum(1 + covariance(ahead) @ weights, 0.0)
