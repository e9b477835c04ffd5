"""Players of the identification task: trained policies, and the rules to compare them with."""

from agents.policy.adapter import PolicyAgent
from agents.policy.baseline import RoundRobin
from agents.policy.greedy import Greedy
from agents.policy.learned import LearnedIV

AGENTS = (RoundRobin, Greedy, LearnedIV)

__all__ = ["AGENTS", "Greedy", "LearnedIV", "PolicyAgent", "RoundRobin"]
