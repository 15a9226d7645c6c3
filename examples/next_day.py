"""Three days in a row, each starting from the end of the day before."""

import gymnasium as gym

import qahc_agents

env = gym.make("QAHC-Net1-v0")
policy, options = qahc_agents.load("ppo", env), {"tank_levels": {"2": 41.5}}
for day in range(3):
    observation, _ = env.reset(seed=day, options=options)
    start = env.unwrapped.physics()
    for _ in range(24):
        observation, *_ = env.step(policy(observation))
    end = env.unwrapped.physics()
    print(f"day {day}: from {start.levels[0]:.3f} m to {end.levels[0]:.3f} m")
    options = {"start_from": end}
