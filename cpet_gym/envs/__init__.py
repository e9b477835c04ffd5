"""The base environments, and their registration with Gymnasium."""

import gymnasium as gym

from cpet_gym.envs.base import CPETEnv
from cpet_gym.envs.catalogue import ENVIRONMENTS
from cpet_gym.envs.vector import CPETVectorEnv

__all__ = ["ENVIRONMENTS", "CPETEnv", "CPETVectorEnv"]

for _id, _env in ENVIRONMENTS.items():
    _path = f"{_env.__module__}:{_env.__name__}"
    gym.register(_id, _path, max_episode_steps=1000, vector_entry_point=f"{_path}_vector")
