"""Which encouragement is best, and whether that is settled."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from evaluation.analysis.comparison import Comparison


class Rollout:
    """Intent to treat, judged by the same bar and burn-in as the treatments.

    Attributes:
        best: The best encouragement's label; None if there is nothing to compare.
        leads: Where `estimates.arms` holds its lead over each other one.
        bounds: Intervals for `estimates.arms`.
        gaps, margins: Those leads, and the least that their intervals allow.
    """

    def __init__(self, comparison: Comparison) -> None:
        found, settings, log = comparison.estimates, comparison.settings, comparison.log
        size = len(found.arm_ranking)
        compared = size > 1 and not found.constant
        self.best = log.encouragements[found.arm_ranking[0]] if compared else None
        self.leads = slice(size, None)
        self.bounds = found.arm_bounds(replace(settings, tolerance=0).level(log.rows, size))
        self.gaps = np.abs(found.arms.estimate[self.leads])
        self.margins = (settings.sign * self.bounds[self.leads]).min(axis=1)
        self.decided = False
        if log.counts.shape == (2, 2) and comparison.won and not settings.tolerance:
            self.decided = compared  # With two of each, the two questions are one.
        elif compared and size == len(log.encouragements) and (self.margins > 0).all():
            scores = self.gaps / np.sqrt(found.arms.variance[self.leads])
            self.decided = not comparison.burn_in(found.arms.directions[self.leads], scores).any()
