"""How long a real experiment will take, worked out before it starts."""

from evaluation.planning.forecast import plan
from evaluation.planning.result import Plan

__all__ = ["Plan", "plan"]
