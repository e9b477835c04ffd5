"""From what a user typed to environments, agents and seeds."""

from cpet_gym.support import moved

__getattr__ = moved.forward(__name__)
