"""A solved design."""

from __future__ import annotations

from dataclasses import dataclass

from cpet_gym.support.arrays import Floats, ReadOnlyArrays

CERTIFIED_GAP = 1e-3
"""A design is certified when its value is within this share of its dual bound."""

SOLVER_GAP = CERTIFIED_GAP / 5
"""The gap that a solver aims for. It leaves room to drop tiny weights, and stay certified."""


class UncertifiedDesignWarning(UserWarning):
    """A solve ended further than 0.1% from its dual bound."""


@dataclass(frozen=True, eq=False)
class Design(ReadOnlyArrays):
    """Sampling proportions λ, with a certificate of how near to optimal they are.

    Attributes:
        weights: `(K,)` read-only proportions that sum to one.
        value: The objective at `weights`. Smaller is better.
        lower_bound: No design does better than this, by weak duality.
    """

    weights: Floats
    value: float
    lower_bound: float

    @property
    def certified(self) -> bool:
        """Whether `value` is provably within 0.1% of the optimum."""
        return self.value <= self.lower_bound * (1 + CERTIFIED_GAP)
