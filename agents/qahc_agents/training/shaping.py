"""What the learner sees: normalised features, and rewards with less noise but the same best policy."""

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn, VecEnvWrapper

from qahc_agents.adapter import SB3VecEnv
from qahc_agents.features import Features, normalised
from qahc_env.contract.observations import ObservationTable
from qahc_env.scenario.scenario import Scenario


class Shaping:
    """Terms added to the reward. Over an episode they sum to an amount that no action changes.

    Stored water is valued hour by hour, and taken back at the end where the settlement stands in for it: a potential
    (Ng, Harada and Russell 1999). The usual cost of the hour's demand is refunded. Each needs its groups observed.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._observations = ObservationTable(scenario)
        self._at = {name: index for index, name in enumerate(self._observations.names)}
        per_cost = 1 / scenario.reference_cost if scenario.reference_cost > 0 else 0.0
        self._mean_price, self._per_demand = scenario.mean_price, per_cost * scenario.pumping_energy
        self._per_reading = np.zeros(len(self._at))
        for tank, per_metre in zip(
            scenario.network.tank_ids, per_cost * scenario.tank_energy * _tank_areas(scenario), strict=True
        ):
            if f"level:{tank}" in self._at:
                self._per_reading[[self._at[f"level:{tank}"], self._at[f"level:{tank} at start"]]] = (
                    per_metre,
                    -per_metre,
                )

    def __call__(self, before: np.ndarray, after: np.ndarray, ended: np.ndarray) -> np.ndarray:
        before, after = self._observations.decode(before), self._observations.decode(after)
        price = before[:, self._at["price:buy_back"]] if "price:buy_back" in self._at else self._mean_price
        demand = after[:, self._at["demand:last"]] if "demand:last" in self._at else 0.0
        stored = ~ended * (after @ self._per_reading) - before @ self._per_reading
        return price * (stored + self._per_demand * demand)


class LearnerView(VecEnvWrapper):
    def __init__(self, envs: SB3VecEnv, mean: np.ndarray, spread: np.ndarray, reward_scale: float) -> None:
        super().__init__(envs, observation_space=Box(-np.inf, np.inf, mean.shape, np.float32))
        self._features = Features(envs.native.observation_names, envs.native.scenario.hours)
        self._shaping = Shaping(envs.native.scenario)
        self._mean, self._spread, self._reward_scale = mean, spread, reward_scale
        self.rewards: list[float] = []  # each step's mean, as the task gives it

    def reset(self) -> np.ndarray:
        self._last = np.asarray(self.venv.reset())
        return self._inputs(self._last)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        reached = np.array(observations)
        for copy in np.flatnonzero(ended):
            # Nothing is bootstrapped from the end of an episode, so the learner does not need it.
            reached[copy] = infos[copy].pop("terminal_observation")
        self.rewards.append(float(rewards.mean()))
        shaped = self._reward_scale * (rewards + self._shaping(self._last, reached, ended))
        self._last = np.asarray(observations)
        return self._inputs(self._last), shaped.astype(np.float32), ended, infos

    def _inputs(self, observations: np.ndarray) -> np.ndarray:
        return normalised(self._features(observations), self._mean, self._spread)


def _tank_areas(scenario: Scenario) -> np.ndarray:
    """The mean, for a tank with a volume curve."""
    tanks = scenario.network.tanks
    areas = np.pi * tanks.diameter**2 / 4
    for tank in np.flatnonzero(tanks.curve >= 0):
        levels, volumes = scenario.network.curves[tanks.curve[tank]].T
        areas[tank] = np.ptp(volumes) / max(np.ptp(levels), 1e-9)
    return areas
