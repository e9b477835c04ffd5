"""The paper's figures and claims, from fresh runs. docs/results/paper.md shows them."""

from evaluation.reproduce.claims import Claim
from evaluation.reproduce.folder import Reproduction, reproduce

__all__ = ["Claim", "Reproduction", "reproduce"]
