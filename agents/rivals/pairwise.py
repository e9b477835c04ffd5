"""Two sampling rules that work on one leader and one challenger at a time.

Both take `track-iv`'s estimate, stopping rule, forced pulls and options, so a comparison with it
measures the sampling rule alone.
"""

from __future__ import annotations

import numpy as np

from agents.adaptive.sampling_rule import SamplingRule
from agents.adaptive.steering import Seen
from agents.inference.allocation import hardness_shares
from cpet_gym.support.arrays import Floats, Ints, ratio, times

STEPS = 8
"""`top-two` plans a batch in this many steps, so that each sees the pulls planned before it."""

DRAWS = 64
"""Draws from the posterior in each step. They stand in for one draw for each pull."""


class LinGapE(SamplingRule):
    """Works on the leader's most ambiguous gap (Xu, Honda and Sugiyama, 2018).

    The challenger has the largest upper bound on its lead over the leader. Pulls then track the
    design that estimates that one gap best: the paper's ratio rule.

    Departures from the paper: it chooses once for each batch, not for each pull; the bounds use
    estimated variances and `track-iv`'s threshold, not the self-normalised width; no ridge.
    """

    name = "lingape"
    revision = 7

    def split(self, seen: Seen) -> Floats:
        hopes = np.sqrt(seen.thresholds) * seen.errors - seen.gaps
        challenged = seen.contrasts[np.arange(len(hopes)), hopes.argmax(axis=-1)]
        # These arms tell as much in one pull as the true ones do for one unit of money.
        arms = seen.arms / np.sqrt(seen.variances * seen.prices)[..., None]
        money = hardness_shares(arms, challenged[:, None, :])
        return seen.towards(money / seen.prices)


class TopTwo(SamplingRule):
    """Top-two Thompson sampling, with information-directed selection (You et al., 2023).

    A draw from the posterior names the leader, and the challenger is the target that costs least
    to put ahead of it. Each instrument is pulled in proportion to its share of that gap's variance.

    Departures from the paper: the posterior is the normal approximation around the IV estimate; the
    challenger is chosen by cost (as in T3C), not by redrawing; the selection spreads over all
    instruments, not two arms; a batch is planned in a few steps, with the estimate held fixed.
    """

    name = "top-two"
    revision = 7
    goals = ("best", "each")

    def split(self, seen: Seen) -> Floats:
        leaders = seen.draw_values(STEPS * DRAWS).argmax(axis=-1).reshape(-1, STEPS, DRAWS)
        added = np.zeros(seen.counts.shape)
        for step in range(STEPS):
            # The extra pull lets an instrument that was never tried earn a share.
            precisions = (seen.counts + added + 1) / seen.variances
            pulls = self._selection(seen, precisions, leaders[:, step]) / seen.prices
            added += ratio(pulls, pulls.sum(axis=-1, keepdims=True)) * seen.pulls[:, None] / STEPS
        return added

    def _selection(self, seen: Seen, precisions: Floats, leaders: Ints) -> Floats:
        """`(n, K)` each instrument's share of the variance of a leader's closest gap, averaged over
        `(n, DRAWS)` leaders."""
        rows, values = np.arange(len(leaders)), seen.values
        # In these coordinates, θ̂'s covariance is the identity.
        arms, places = seen.arms @ seen.root, (seen.targets - seen.targets[:, :1]) @ seen.root
        covariance = np.linalg.inv((arms.mT * precisions[:, None, :]) @ arms)

        total, left = np.zeros(precisions.shape), np.ones(leaders.shape, dtype=bool)
        while left.any():
            # Each round takes one more of every row's distinct leaders.
            leader = leaders[rows, left.argmax(axis=-1)]
            same = left & (leaders == leader[:, None])
            left &= ~same
            contrasts = places[rows, leader][:, None, :] - places
            solved = contrasts @ covariance
            errors = np.sqrt(np.maximum(np.vecdot(solved, contrasts), 0.0))
            gaps = values[rows, leader][:, None] - values + self.tolerance
            challenger = ratio(np.maximum(gaps, 0.0), errors, np.inf).argmin(axis=-1)
            parts = times(arms, solved[rows, challenger]) ** 2 * precisions
            shares = ratio(parts, parts.sum(axis=-1, keepdims=True))
            total += shares * same.mean(axis=-1, keepdims=True)
        return total
