"""What the learner sees: normalised features, and rewards with less noise but the same best policy."""

import numpy as np
from gymnasium.spaces import Box, MultiDiscrete
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvObs, VecEnvStepReturn, VecEnvWrapper

from qahc_agents.archive import Arrays
from qahc_agents.choices import Choices, chosen
from qahc_agents.features import Features, normalised
from qahc_env.physics.hydraulics.build import volume_curve
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.observations import ObservationTable


class Shaping:
    """Terms added to the reward. Over an episode they sum to an amount that no action changes.

    Stored water is valued step by step, and taken back at the end where the settlement stands in for it: a potential
    (Ng, Harada and Russell 1999). The usual cost of the step's demand is refunded. Each needs its groups observed.
    A continuing task values its water itself, and there the refund is at the hour's own price. It removes most noise
    if `refunded` is about the share of the reference cost that the policy pays.
    """

    def __init__(self, scenario: Scenario, refunded: float = 1.0) -> None:
        self._observations = ObservationTable(scenario)
        self._at = {name: index for index, name in enumerate(self._observations.names)}
        per_cost = 1 / scenario.reference_cost if scenario.reference_cost > 0 else 0.0
        self._mean_price = scenario.mean_price
        self._per_demand = refunded * per_cost * scenario.pumping_energy / scenario.clock.steps_per_hour
        self._per_reading = np.zeros(len(self._at))
        curves = [volume_curve(scenario.network, tank) for tank in scenario.network.tanks]
        mean_areas = [np.ptp(curve[:, 1]) / np.ptp(curve[:, 0]) for curve in curves]
        values_per_metre = per_cost * scenario.tank_energy * mean_areas
        for tank, per_metre in zip(scenario.network.tank_ids, values_per_metre, strict=True):
            if f"level:{tank} at start" in self._at:
                self._per_reading[self._at[f"level:{tank}"]] = per_metre
                self._per_reading[self._at[f"level:{tank} at start"]] = -per_metre

    def __call__(self, before: np.ndarray, after: np.ndarray, ended: np.ndarray) -> np.ndarray:
        before, after = self._observations.decode(before), self._observations.decode(after)
        at_price = self._at.get("price:buy_back", self._at.get("price:+0h"))
        price = self._mean_price if at_price is None else before[:, at_price]
        demand = after[:, self._at["demand:last"]] if "demand:last" in self._at else 0.0
        stored = ~ended * (after @ self._per_reading) - before @ self._per_reading
        return price * (stored + self._per_demand * demand)


class Choosing(VecEnvWrapper):
    """An action is the index of a choice for each entry."""

    def __init__(self, envs: VecEnv, choices: Choices) -> None:
        super().__init__(envs, action_space=MultiDiscrete([len(values) for values in choices]))
        self._choices = choices

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_async(self, actions: np.ndarray) -> None:
        self.venv.step_async(chosen(self._choices, actions))

    def step_wait(self) -> VecEnvStepReturn:
        return self.venv.step_wait()


class LearnerView(VecEnvWrapper):
    """Gives normalised features for observations, and shaped rewards. All copies must end together."""

    def __init__(
        self, envs: VecEnv, shaping: Shaping, features: Features, scaling: Arrays, reward_scale: float
    ) -> None:
        """`scaling` has the `mean` and the `spread` of the features."""
        super().__init__(envs, observation_space=Box(-np.inf, np.inf, (features.size,), np.float32))
        self._features, self._shaping = features, shaping
        self._scaling, self._reward_scale = scaling, reward_scale
        self.rewards: list[float] = []  # each step's mean, before any shaping

    def reset(self) -> np.ndarray:
        self._last = np.asarray(self.venv.reset())
        self._features.reset()
        return self._inputs(self._last)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        reached = observations = np.asarray(observations)
        if ended.all():
            reached = np.array([info["terminal_observation"] for info in infos])
            for info, inputs in zip(infos, self._inputs(reached), strict=True):
                info["terminal_observation"] = inputs
            self._features.reset()
        self.rewards.append(float(rewards.mean()))
        shaped = self._reward_scale * (rewards + self._shaping(self._last, reached, ended))
        self._last = observations
        return self._inputs(observations), shaped.astype(np.float32), ended, infos

    def _inputs(self, observations: np.ndarray) -> np.ndarray:
        return normalised(self._features(observations), **self._scaling)
