"""What PPO learns from a base environment's reward."""

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

from evaluation import describe

TRAP, TRAP_STEPS, SEEDS = "CPETLB-Membership-v0", 40_960, (0, 1, 2)


def reward_trap() -> None:
    """What a policy learns from the base reward, on an instance where that misleads."""
    torch.set_num_threads(1)
    facts, env = describe(TRAP), gym.make(TRAP)
    print("mean reward of each action:", np.round(facts["instrument_means"], 3).tolist())
    print("value of each treatment:", facts["values"])
    for seed in SEEDS:
        # One pull does not affect the next, so there is no future to discount.
        model = PPO("MlpPolicy", TRAP, gamma=0.0, seed=seed, device="cpu").learn(TRAP_STEPS)
        observation, pulls = env.reset(seed=seed)[0], np.zeros(env.action_space.n)
        for _ in range(1000):
            action = model.predict(observation, deterministic=True)[0]
            observation = env.step(action)[0]
            pulls[action] += 1
        print(f"PPO on the base reward, seed {seed}, % of pulls:", (pulls / 10).tolist())


if __name__ == "__main__":
    reward_trap()
