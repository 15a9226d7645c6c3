"""What the learner sees: normalised features, and rewards with less noise but the same best policy."""

from typing import NamedTuple

import numpy as np

from qahc_agents.archive import Arrays
from qahc_agents.features import Features, normalised
from qahc_agents.training.budgets import Multipliers
from qahc_env.physics.hydraulics.build import volume_curve
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.observations import ObservationTable
from qahc_env.vector import QAHCVectorEnv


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

    def __call__(self, before: np.ndarray, after: np.ndarray, has_ended: bool) -> np.ndarray:
        before, after = self._observations.decode(before), self._observations.decode(after)
        at_price = self._at.get("price:buy_back", self._at.get("price:+0h"))
        price = self._mean_price if at_price is None else before[:, at_price]
        demand = after[:, self._at["demand:last"]] if "demand:last" in self._at else 0.0
        stored = (0.0 if has_ended else after @ self._per_reading) - before @ self._per_reading
        return price * (stored + self._per_demand * demand)


class Transition(NamedTuple):
    """One step of all copies, which end together."""

    rewards: np.ndarray
    reached: np.ndarray  # the inputs at the step's end
    inputs: np.ndarray  # the same or, where the episodes have ended, those at the start of the next
    has_ended: bool
    is_final: bool  # the episodes were not just cut short, so nothing that follows has a value


class LearnerView:
    """Gives normalised features for observations, and shaped rewards. `envs` must reset in the step that ends them."""

    def __init__(
        self,
        envs: QAHCVectorEnv,
        shaping: Shaping,
        features: Features,
        scaling: Arrays,
        reward_scale: float,
        multipliers: Multipliers | None = None,
    ) -> None:
        """`scaling` has the `mean` and the `spread` of the features."""
        self.envs, self.width = envs, features.size
        self._features, self._shaping = features, shaping
        self._scaling, self._reward_scale = scaling, reward_scale
        self.multipliers = multipliers
        self.rewards: list[float] = []  # each step's mean, before any shaping

    def reset(self, seed: int) -> np.ndarray:
        return self._begin(self.envs.reset(seed=seed)[0])

    def step(self, actions: np.ndarray) -> Transition:
        observations, rewards, terminated, truncated, info = self.envs.step(actions)
        after, has_ended = observations, bool(terminated[0] or truncated[0])
        if has_ended:
            after, info = np.stack(info["final_obs"]), info["final_info"]
        if self.multipliers:
            rewards = self.multipliers.weighed(rewards, info, has_ended)
        self.rewards.append(rewards.sum() / len(rewards))
        shaped = self._reward_scale * (rewards + self._shaping(self._last, after, has_ended))
        reached = self._see(after)
        inputs = self._begin(observations) if has_ended else reached
        return Transition(shaped.astype(np.float32), reached, inputs, has_ended, bool(terminated[0]))

    def _begin(self, observations: np.ndarray) -> np.ndarray:
        self._features.reset()
        return self._see(observations)

    def _see(self, observations: np.ndarray) -> np.ndarray:
        self._last = observations
        return normalised(self._features(observations), **self._scaling)
