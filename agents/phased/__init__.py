"""The loop of agents that eliminate targets in rounds of growing size."""

from agents.phased.loop import PhasedAgent

__all__ = ["PhasedAgent"]
