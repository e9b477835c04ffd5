"""The base environments, and their registration with Gymnasium."""

from cpet_gym.envs.base import CPETEnv
from cpet_gym.envs.catalogue import ENVIRONMENTS
from cpet_gym.envs.vector import CPETVectorEnv

__all__ = ["ENVIRONMENTS", "CPETEnv", "CPETVectorEnv"]
