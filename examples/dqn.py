"""DQN on a pump that is either off or at full speed: python examples/dqn.py [STEPS]"""

import sys

import gymnasium as gym
from stable_baselines3 import DQN

import qahc_env

env = qahc_env.OnOffActions(gym.make("QAHC-Net1-v0"))
model = DQN("MlpPolicy", env, learning_rate=1e-3, batch_size=128, target_update_interval=250, gamma=1.0, seed=0)
model.learn(int(sys.argv[1]) if sys.argv[1:] else 50_000)
results = qahc_env.evaluate(
    lambda env: lambda observation: model.predict(observation, deterministic=True)[0],
    "QAHC-Net1-v0",
    wrappers=[qahc_env.OnOffActions],
)
print(f"score {results.summary()['score']['mean']:.3f}")
