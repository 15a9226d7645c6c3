"""Chlorine everywhere, and its rate of decay, from a few sensors: an ensemble Kalman filter on the controller's model.

The update is the deterministic one of Sakov and Oke (2008), taken one sensor at a time.
"""

import numpy as np

from qahc_baselines.belief import Belief
from qahc_env.prediction import TaskState

_DECAY_SD, _DECAY_DRIFT = 0.25, 0.01  # standard deviations of log decay: at first, and added each hour
_MOST_DECAY = 2.0  # the bound on log decay, either way
# mg/L, beside the sensors' own noise: the model blurs the fronts that pass a junction.
_START_SD, _TANK_SD, _JUNCTION_SD = 1e-3, 3e-3, 0.05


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
        self._members = np.column_stack(
            [*_contents(states), np.vstack([half, -half]), draws[:, 0] * _DECAY_SD * 12**0.5]
        )
        self._is_new = True

    def advance(self, before: TaskState, action: np.ndarray) -> None:
        """Run each member through the hour that began at `before`."""
        members, count = self._members, len(self._members)
        states = before.repeat(count)
        self._write(members, states)
        ends = self._belief.model.roll_out(states, np.tile(action, (count, 1, 1)), np.arange(count)).ends
        drift = self._generator.normal(0, _DECAY_DRIFT, count)
        self._members = np.column_stack(
            [*_contents(ends), members[:, self._biases], members[:, -1] + drift - drift.mean()]
        )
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

    def _write(self, rows: np.ndarray, state: TaskState) -> None:
        contents = _contents(state)
        ends = np.cumsum([part.shape[-1] for part in contents])
        for part, end in zip(contents, ends, strict=True):
            part[...] = np.maximum(rows[..., end - part.shape[-1] : end], 0.0)
        state.mean_flows.decay_factor = np.exp(np.clip(rows[..., -1], -_MOST_DECAY, _MOST_DECAY))
