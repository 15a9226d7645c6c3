"""Bring your own algorithm: the cross-entropy method on a linear policy, in NumPy.

python examples/own_algorithm.py [GENERATIONS]
"""

import sys

import gymnasium as gym
import numpy as np

import qahc_baselines
import qahc_env

TASK = "QAHC-Net1-v0"
OBSERVE = ["level", "chlorine", "clock", "price"]
CANDIDATES, ELITE, DAYS = 48, 8, 4


def act(weights: np.ndarray, observation: np.ndarray) -> np.ndarray:
    """The last weight is the bias."""
    return np.tanh((weights[..., :-1] * observation).sum(axis=-1, keepdims=True) + weights[..., -1:])


def train(generations: int) -> np.ndarray:
    envs = gym.make_vec(TASK, num_envs=CANDIDATES * DAYS, observe=OBSERVE)
    random = np.random.default_rng(0)
    mean, spread = np.zeros(envs.single_observation_space.shape[0] + 1), 0.2
    for generation in range(generations):
        candidates = random.normal(mean, spread, (CANDIDATES, len(mean)))
        # Every candidate plays the same days, so that none wins by drawing cheap ones.
        observations, _ = envs.reset(seed=[generation * DAYS + day for day in range(DAYS)] * CANDIDATES)
        returns, ended = np.zeros(envs.num_envs), np.zeros(envs.num_envs, bool)
        while not ended.all():
            observations, rewards, ended, _, _ = envs.step(act(candidates.repeat(DAYS, axis=0), observations))
            returns += rewards
        elite = candidates[np.argsort(returns.reshape(CANDIDATES, DAYS).mean(axis=1))[-ELITE:]]
        mean, spread = elite.mean(axis=0), elite.std(axis=0) + 0.02
    return mean


if __name__ == "__main__":
    weights = train(int(sys.argv[1]) if sys.argv[1:] else 40)
    makers = {
        "mine": lambda env: lambda observation: act(weights, observation),
        "rules": lambda env: qahc_baselines.make("rules", env),
    }
    for name, make_policy in makers.items():
        observe = OBSERVE if name == "mine" else None
        summary = qahc_env.evaluate(make_policy, TASK, episodes=30, observe=observe).summary()
        print(f"{name}: score {summary['score']['mean']:.3f}, compliance {summary['compliance']['mean']:.3f}")
