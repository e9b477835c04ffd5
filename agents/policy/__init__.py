"""Players of the identification task: trained policies, and the rules to compare them with."""

from agents.policy.adapter import PolicyAgent
from agents.policy.baseline import RoundRobin
from agents.policy.greedy import Greedy

AGENTS = (RoundRobin, Greedy)

__all__ = ["AGENTS", "Greedy", "PolicyAgent", "RoundRobin"]
