"""A critic that sees the chlorine at every node of a batch, where the actor has three sensors."""

import gymnasium as gym
import numpy as np

envs = gym.make_vec("qahc_env:QAHC-Net1-v0", num_envs=256)
observations, _ = envs.reset(seed=0)
inputs = np.column_stack([observations, envs.unwrapped.physics().chlorine, np.ones(256)])  # copies x features
actions = envs.unwrapped.action_for(np.full((256, 1), 0.8))
returns = sum(envs.step(actions)[1] for _ in range(24))
weights = np.linalg.lstsq(inputs, returns)[0]  # a linear critic of the first state
print(f"{inputs.shape[1]} features explain {1 - np.var(returns - inputs @ weights) / np.var(returns):.0%} of returns")
