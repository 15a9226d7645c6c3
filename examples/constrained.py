"""Constrained RL: PPO spends as little as it can, while a Lagrange multiplier holds `info["cost"]` to a budget.

python examples/constrained.py [STEPS]
"""

import sys

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn, VecEnvWrapper

import qahc_env
from qahc_agents import SB3VecEnv

TASK, HOURS, COPIES = "QAHC-Net1-v0", 24, 64
BUDGET = 0.02  # of an episode's penalties: what 1 % of non-compliant water comes to
MULTIPLIER_RATE = 0.05


class Lagrangian(VecEnvWrapper):
    multiplier, spent = 1.0, 0.0

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        costs = np.array([info["cost"] for info in infos])
        rewards = (rewards + costs) - self.multiplier * costs  # the task's reward has the cost in it once
        self.spent += costs.mean()
        if ended.all():
            excess = np.clip(self.spent / BUDGET - 1, -1, 1)
            self.multiplier, self.spent = self.multiplier * np.exp(MULTIPLIER_RATE * excess), 0.0
        return observations, rewards, ended, infos


if __name__ == "__main__":
    torch.set_num_threads(1)
    envs = Lagrangian(SB3VecEnv(TASK, COPIES))
    settings = {"gamma": 1.0, "gae_lambda": 0.9, "n_epochs": 5, "policy_kwargs": {"log_std_init": -1.0}}
    model = PPO(
        "MlpPolicy", envs, learning_rate=lambda left: 2e-3 * left, n_steps=HOURS, batch_size=512, seed=0, **settings
    )
    model.learn(int(sys.argv[1]) if sys.argv[1:] else 300_000)

    def policy(observation: np.ndarray) -> np.ndarray:
        return model.predict(observation, deterministic=True)[0]

    summary = qahc_env.evaluate(lambda env: policy, TASK, episodes=30).summary()
    print(f"multiplier: {envs.multiplier:.3f}")
    print(f"energy cost: {summary['energy_cost']['mean']:.1f}, compliance {summary['compliance']['mean']:.3f}")
