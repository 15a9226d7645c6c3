"""Kalman filters for what the sensors do not show.

An ensemble one estimates chlorine everywhere, and its rate of decay. Its update is the deterministic one of Sakov and
Oke (2008), taken one sensor at a time. An extended one finds the pipes' roughness and each district's share of the
demand, from how the tanks move.
"""

import numpy as np

from qahc_baselines.estimation.belief import Belief
from qahc_env.prediction import PredictionModel, Scenario, TaskState

_DECAY_SD, _DECAY_DRIFT = 0.25, 0.01  # standard deviations of log decay: at first, and added each hour
_MOST_DECAY = 2.0  # the bound on log decay, either way
# mg/L, beside the sensors' own noise: the model blurs the fronts that pass a junction.
_TANK_SD, _JUNCTION_SD = 3e-3, 0.05
_START_SD = 1e-3
_NUDGE = 0.01
_LEAST_FACTOR = 0.01  # of a draw
_MODEL_SD = 0.002  # m in a step
_OUTLIER = 2.5  # standard deviations. A larger error is likelier a tank at its limit, or a burst


def _contents(state: TaskState) -> list[np.ndarray]:
    """Views of all that the water holds. Plug positions are left out, as all members share the flows."""
    return [part for reactant in state.reactants for part in (reactant.node, reactant.cell, reactant.stored)]


class ChlorineEstimator:
    """Each member is a row: chlorine at the nodes, the rest of `_contents`, the sensors' biases, and log decay."""

    def __init__(self, belief: Belief, members: int) -> None:
        self._belief, self._count = belief, members
        network, self._sensors = belief.scenario.network, belief.scenario.sensors
        self._nodes = len(network.nodes)
        self._is_tank = np.isin(self._sensors, network.tanks.node)
        settings = belief.scenario.settings
        self._noise, self._bias = settings.sensor_noise.chlorine, settings.sensor_bias.chlorine
        self._biases = slice(-1 - len(self._sensors), -1)
        self.reset()

    def reset(self) -> None:
        self._generator = np.random.default_rng(0)
        low, high = self._belief.scenario.start_chlorine.T
        half = self._generator.uniform(-0.5, 0.5, (self._count // 2, self._nodes + 1))
        draws = np.vstack([half, -half])  # in opposite pairs, so that the mean is exact
        model = self._belief.model
        states = model.start().repeat(len(draws))
        for member, chlorine in enumerate((low + high) / 2 + (high - low) * draws[:, 1:]):
            model.set_chlorine(states.at(member), chlorine)
        half = np.random.default_rng(1).uniform(-self._bias, self._bias, (len(half), len(self._sensors)))
        biases, log_decay = np.vstack([half, -half]), draws[:, 0] * _DECAY_SD * 12**0.5
        self._members = np.column_stack([*_contents(states), biases, log_decay])
        self._is_new = True

    def advance(self, before: TaskState, action: np.ndarray) -> None:
        """Run each member through the step that began at `before`."""
        members, count = self._members, len(self._members)
        states = before.repeat(count)
        self._write(members, states)
        ends = self._belief.model.roll_out(states, np.tile(action, (count, 1, 1)), np.arange(count)).ends
        drift = self._generator.normal(0, _DECAY_DRIFT / self._belief.scenario.clock.steps_per_hour**0.5, count)
        log_decay = members[:, -1] + drift - drift.mean()
        self._members = np.column_stack([*_contents(ends), members[:, self._biases], log_decay])
        self._is_new = False

    def correct(self, readings: np.ndarray) -> None:
        """A reading that is NaN is passed over."""
        members = self._members
        for sensor in np.flatnonzero(~np.isnan(readings)):
            blur = _START_SD if self._is_new else _TANK_SD if self._is_tank[sensor] else _JUNCTION_SD
            expected = members[:, self._sensors[sensor]] + members[:, self._biases][:, sensor]
            spread, error = expected - expected.mean(), readings[sensor] - expected.mean()
            covariance = spread @ (members - members.mean(axis=0)) / (len(members) - 1)
            members += np.outer(error - spread / 2, covariance / (expected.var(ddof=1) + blur**2 + self._noise**2))
        if not (self._noise or self._bias):
            members[:, self._sensors[self._is_tank]] = readings[self._is_tank]

    def fill(self, state: TaskState) -> None:
        self._write(self._members.mean(axis=0), state)

    def fill_with_draws(self, states: TaskState, generator: np.random.Generator) -> None:
        """Give each of a stack of states the chlorine of one member."""
        self._write(generator.choice(self._members, np.size(states.step), replace=False), states)

    def _write(self, rows: np.ndarray, state: TaskState) -> None:
        contents = _contents(state)
        ends = np.cumsum([part.shape[-1] for part in contents])
        for part, end in zip(contents, ends, strict=True):
            part[...] = np.maximum(rows[..., end - part.shape[-1] : end], 0.0)
        state.mean_flows.decay_factor = np.exp(np.clip(rows[..., -1], -_MOST_DECAY, _MOST_DECAY))


class Calibration:
    """`factors` is the estimate: the factor on roughness, and then one on each district's demand."""

    def __init__(self, scenario: Scenario, model: PredictionModel) -> None:
        self._model, self._shares = model, scenario.district_shares
        physics = scenario.settings.physics
        self._ranges = np.array([physics.roughness, *[physics.district_demand] * scenario.district_count])
        self._level_variance = 2 * scenario.settings.sensor_noise.level**2 + _MODEL_SD**2
        # Noise that lasts for hours tells no more than white noise of this variance would.
        demand = scenario.settings.demand
        lasting = (1 + demand.hourly_correlation) / max(1 - demand.hourly_correlation, 0.01)
        self._district_sd = demand.district_sd
        self._district_variance = demand.district_sd**2 * lasting * scenario.clock.steps_per_hour
        self.reset()

    def reset(self) -> None:
        self.factors = self._ranges.mean(axis=1)
        self._covariance = np.diag(np.ptp(self._ranges, axis=1) ** 2 / 12)

    def correct(self, before: TaskState, action: np.ndarray, levels: np.ndarray) -> None:
        """`levels` were read a step after `before`, and are NaN where a sensor is stuck."""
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

    def fill_with_draws(self, states: TaskState, generator: np.random.Generator) -> None:
        """Give each of a stack of states its own likely factors, with an hour's noise on those of the districts."""
        covariance = self._covariance + np.diag([0.0, *[self._district_sd**2] * (len(self.factors) - 1)])
        half = generator.multivariate_normal(
            np.zeros(len(covariance)), covariance, np.size(states.step) // 2, check_valid="ignore"
        )
        self._write((self.factors + np.vstack([half, -half])).clip(min=_LEAST_FACTOR), states)

    def _write(self, factors: np.ndarray, state: TaskState) -> None:
        """The total demand is metered, so the districts only share it out."""
        districts = factors[..., 1:]
        total = (districts @ self._shares)[..., None] if self._shares.any() else 1.0
        self._model.set_hidden(state, factors[..., 0], districts / total)
