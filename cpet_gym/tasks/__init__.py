"""The identification tasks: their rules, observations and environments."""

from cpet_gym.support import moved

__getattr__ = moved.forward(__name__)
