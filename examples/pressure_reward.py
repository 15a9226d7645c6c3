"""A reward with a term of your own: pressure above 80 m drives leaks, so charge for it."""

import gymnasium as gym


class PressurePenalty(gym.RewardWrapper):
    def reward(self, reward: float) -> float:
        physics = self.unwrapped.physics()
        excess_m = (physics.pressure - 80).clip(min=0)[physics.requested > 0]
        return reward - 0.001 * excess_m.sum()


env = PressurePenalty(gym.make("qahc_env:QAHC-Net1-v0"))
env.reset(seed=0)
_, reward, _, _, info = env.step(env.unwrapped.action_for([1.0]))
print(f"reward {reward:.4f}, of which energy {-info['score_energy']:.4f}")
