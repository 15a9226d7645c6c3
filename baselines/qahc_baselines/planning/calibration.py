"""The pipes' roughness and each district's share of the demand, from how the tanks move: an extended Kalman filter."""

import numpy as np

from qahc_env.prediction import PredictionModel, Scenario, TaskState

_NUDGE = 0.01
_MODEL_SD = 0.002  # m in an hour
_OUTLIER = 2.5  # standard deviations. A larger error is likelier a tank at its limit, or a burst


class Calibration:
    """`factors` is the estimate: the factor on roughness, and then one on each district's demand."""

    def __init__(self, scenario: Scenario, model: PredictionModel) -> None:
        physics, self._model, self._shares = scenario.settings.physics, model, scenario.district_shares
        self._ranges = np.array([physics.roughness, *[physics.district_demand] * scenario.district_count])
        self._level_variance = 2 * scenario.settings.sensor_noise.level**2 + _MODEL_SD**2
        # Noise that lasts for hours tells no more than white noise of this variance would.
        demand = scenario.settings.demand
        lasting = (1 + demand.hourly_correlation) / max(1 - demand.hourly_correlation, 0.01)
        self._district_variance = demand.district_sd**2 * lasting
        self.reset()

    def reset(self) -> None:
        self.factors = self._ranges.mean(axis=1)
        self._covariance = np.diag(np.ptp(self._ranges, axis=1) ** 2 / 12)

    def correct(self, before: TaskState, action: np.ndarray, levels: np.ndarray) -> None:
        """`levels` were read an hour after `before`, and are NaN where a sensor is stuck."""
        is_read = ~np.isnan(levels)
        if not (self._covariance.any() and is_read.any()):
            return
        tried = self.factors + _NUDGE * np.eye(len(self.factors) + 1, len(self.factors), -1)
        states = before.repeat(len(tried))
        self._write(tried, states)
        ends = self._model.roll_out(states, np.tile(action, (len(tried), 1, 1)), np.arange(len(tried))).ends
        expected = self._model.levels(ends)[:, is_read]
        slopes, errors = (expected[1:] - expected[0]).T / _NUDGE, levels[is_read] - expected[0]
        noise = self._level_variance * np.eye(len(errors)) + self._district_variance * slopes[:, 1:] @ slopes[:, 1:].T
        variance = slopes @ self._covariance @ slopes.T + noise
        variance += np.diag(np.maximum((errors / _OUTLIER) ** 2 - variance.diagonal(), 0))
        gain = np.linalg.solve(variance, slopes @ self._covariance).T
        self.factors = np.clip(self.factors + gain @ errors, *self._ranges.T)
        self._covariance -= gain @ slopes @ self._covariance

    def fill(self, state: TaskState) -> None:
        self._write(self.factors, state)

    def _write(self, factors: np.ndarray, state: TaskState) -> None:
        """The total demand is metered, so the districts only share it out."""
        districts = factors[..., 1:]
        total = (districts @ self._shares)[..., None] if self._shares.any() else 1.0
        self._model.set_hidden(state, factors[..., 0], districts / total)
