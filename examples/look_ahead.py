"""Plan 20 hours ahead on the public model, by random changes to the last plan. It beats `ppo` on Net3-Week."""

import sys

import numpy as np

import qahc_baselines
import qahc_env

HOURS, CHANGES = 20, 28


class Planner:
    def __init__(self, env):
        self.model, self.pumps = qahc_baselines.Model(env), env.action_space.shape[0]

    def reset(self):
        self.model.reset()
        self.random = np.random.default_rng(0)
        self.plan, self.action = np.ones((HOURS, self.pumps)), None

    def __call__(self, observation):
        self.model.update(observation, self.action)
        plans = np.tile(np.vstack([self.plan[1:], self.plan[-1]]), (1 + CHANGES, 1, 1))
        for plan in plans[1:]:
            first, pump = self.random.integers(-3, HOURS), self.random.integers(self.pumps)
            hours = slice(max(first, 0), max(first + self.random.integers(1, 8), 1))
            plan[hours, pump] = -plan[hours.start, pump]
        self.plan = plans[self.model.roll_out(plans)["reward"].sum(axis=1).argmax()]
        self.action = self.plan[0]
        return self.action


if __name__ == "__main__":
    results = qahc_env.evaluate(Planner, "QAHC-Net3-Week-v0", episodes=int(sys.argv[1]) if sys.argv[1:] else 10)
    print(f"score {results.summary()['score']['mean']:.3f}")
