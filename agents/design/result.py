"""A solved design, and the memory of recent solves.

Elimination meets the same few active sets in every trial.
"""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

from cpet_gym.support.arrays import Floats, ReadOnlyArrays

CERTIFIED_GAP = 1e-3
"""A design is certified when its value is within this share of its dual bound."""

SOLVER_GAP = CERTIFIED_GAP / 5
"""The gap that a solver aims for. It leaves room to drop tiny weights, and stay certified."""

CAPACITY = 1024
"""Designs kept. Keys are digests, so an entry costs only its weights: 16 MB in all at most."""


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


def cached(solve: Callable[..., Design], *arrays: Floats) -> Design:
    """`solve(*arrays)`, from memory if it is there. Warns if the design is not certified."""
    digest = hashlib.blake2b(solve.__qualname__.encode(), digest_size=20)
    for array in arrays:
        digest.update(str(array.shape).encode() + array.tobytes())
    slot = _slot(digest.digest())
    if not slot:
        slot.append(solve(*arrays))
    design = slot[0]
    if not design.certified:
        warnings.warn(
            f"a design is not certified: its value is {design.value:.6g}, and the dual bound "
            f"{design.lower_bound:.6g}",
            UncertifiedDesignWarning,
            stacklevel=3,
        )
    return design


@lru_cache(CAPACITY)
def _slot(key: bytes) -> list[Design]:
    """The place of one design in the memory. It is empty until that design is solved."""
    return []


def clear_cache() -> None:
    """Forget every solve."""
    _slot.cache_clear()
