"""Players of the identification task: trained policies, and the rules to compare them with."""

from agents.policy.adapter import PolicyAgent
from agents.policy.learned import LearnedIV
from agents.policy.players import Greedy, RoundRobin

AGENTS = (RoundRobin, Greedy, LearnedIV)

__all__ = ["AGENTS", "Greedy", "LearnedIV", "PolicyAgent", "RoundRobin"]
