"""Score the shipped agent with noise of 0.1 mg/L on its chlorine sensors, and without."""

import gymnasium as gym
import numpy as np

import qahc_agents
import qahc_env


def noisy_chlorine(env: gym.Env) -> gym.Env:
    spread = 0.2 * np.char.startswith(env.unwrapped.observation_names, "chlorine:")  # -1 to 1 spans 1 mg/L
    return gym.wrappers.TransformObservation(env, lambda seen: np.float32(env.np_random.normal(seen, spread)), None)


for wrappers in ([], [noisy_chlorine]):
    results = qahc_env.evaluate(lambda env: qahc_agents.load("ppo", env), "QAHC-Net1-v0", 30, wrappers=wrappers)
    print(f"{results.wrappers}: score {results.summary()['score']['mean']:.4f}")
