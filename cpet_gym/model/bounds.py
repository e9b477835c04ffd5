"""Bounds that several instances share, so that none of them tells an agent about its own truth.

An instance's own bounds do. `theta_bound` is exactly ‖θ‖, Lemma 1's `noise_bound` follows from it,
and a yes/no outcome's `epsilon_bound` gives the distance from the best value to the worst.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cpet_gym.model.problem import Problem, problem_on_checked_geometry

UPPER_BOUNDS = ("theta_bound", "noise_bound", "eta_bound", "epsilon_bound", "level_range")
"""The fields of a `Problem` that stay true when they are raised."""

TAIL = 0.1
"""How far unseen draws may reach is judged from the spread of this share, the highest seen."""


@dataclass(frozen=True)
class Bounds:
    """What a `Problem` says in place of an instance's own bounds. None stands for no bound."""

    theta_bound: float | None
    noise_bound: float | None
    eta_bound: float | None
    epsilon_bound: float | None
    level_range: float | None
    outcome_range: tuple[float, float] | None

    @classmethod
    def covering(cls, problems: Sequence[Problem], headroom: float = 0.0) -> Bounds:
        """Bounds that hold for all of these problems.

        Args:
            headroom: Each bound is raised by this many times the spread of its highest values. So
                one that is the same in all the problems stays as it is.
        """

        def highest(values: Sequence[float | None]) -> float | None:
            known = [value for value in values if value is not None]
            if not known or len(known) < len(values):
                return None
            spread = max(known) - float(np.quantile(known, 1 - TAIL))
            return max(known) + headroom * spread

        def bound(name: str) -> float | None:
            # A level that does not move has no range, and needs none.
            having = [each for each in problems if each.drifts or name != "level_range"]
            return highest([getattr(each, name) for each in having])

        upper = {name: bound(name) for name in UPPER_BOUNDS}
        ranges = [each.outcome_range for each in problems]
        depth = highest([None if ends is None else -ends[0] for ends in ranges])
        height = highest([None if ends is None else ends[1] for ends in ranges])
        ends = None if depth is None or height is None else (0.0 - depth, height)
        return cls(**upper, outcome_range=ends)

    def given_to(self, own: Problem) -> Problem:
        """`own` with these bounds. Where it lies outside one, it gets a looser one that is true."""
        told = {name: _true(getattr(self, name), getattr(own, name)) for name in UPPER_BOUNDS}
        ends, inner = self.outcome_range, own.outcome_range
        if ends is None or inner is None or inner[0] < ends[0] or inner[1] > ends[1]:
            ends = None
        return problem_on_checked_geometry(**vars(own) | told | {"outcome_range": ends})


def _true(shared: float | None, own: float | None) -> float | None:
    """`shared` if it holds, and else the power of two above `own`, which says little about it."""
    if shared is None or own is None:
        return None
    return shared if own <= shared else 2.0 ** math.frexp(own)[1]
