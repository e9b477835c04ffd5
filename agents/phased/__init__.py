"""The loop of agents that eliminate targets in rounds of growing size."""

from agents.phased.loop import PhasedAgent
from cpet_gym.support import moved

__all__ = ["PhasedAgent"]

__getattr__ = moved.forward(__name__)
