"""Two sampling rules that work on one leader and one challenger at a time.

Both take `track-iv`'s estimate, stopping rule, forced pulls and options, so a comparison with it
measures the sampling rule alone.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from agents.adaptive.track_iv import TrackIV
from agents.adaptive.tracker import Steering
from agents.inference.allocation import hardness_shares, split
from agents.inference.evidence import Look
from cpet_gym.support.arrays import Floats, Ints, ratio, times

STEPS = 8
"""`top-two` plans a batch in this many steps, so that each sees the pulls planned before it."""

DRAWS = 64
"""Draws from the posterior in each step. They stand in for one draw for each pull."""


class _LinGapESteering(Steering):
    def allocate(self, look: Look, samples: Ints) -> Ints:
        hopes = np.sqrt(look.thresholds) * look.errors - look.gaps
        challenged = look.directions[np.arange(len(samples)), hopes.argmax(axis=-1)]
        money = hardness_shares(look.priced_arms(), challenged[:, None, :])
        return look.next_batch(samples, look.or_even(look.data.model.in_pulls(money)))


class _TopTwoSteering(Steering):
    def __init__(self, agents: Sequence[TrackIV]) -> None:
        super().__init__(agents)
        self._rngs = [agent.rng for agent in agents]

    def keep(self, rows: Ints) -> None:
        self._rngs = [self._rngs[row] for row in rows]

    def allocate(self, look: Look, samples: Ints) -> Ints:
        fit, targets = look.data.fit, look.data.model.targets
        # In these coordinates, θ̂'s covariance is the identity.
        arms, places = fit.arms @ fit.root, (targets - targets[:, :1]) @ fit.root
        values = look.data.values()
        shape = (STEPS, fit.root.shape[-1], DRAWS)
        noise = np.array([rng.standard_normal(shape) for rng in self._rngs])

        free = np.maximum(samples - look.owed.sum(axis=-1), 0)
        # The extra pull lets an instrument that was never tried earn a share.
        counts = look.data.batch.counts + look.owed + 1.0
        added = np.zeros(counts.shape)
        for step in range(STEPS):
            leaders = (values[..., None] + places @ noise[:, step]).argmax(axis=-2)
            precisions = (counts + added) / look.noise
            money = self._selection(look, arms, places, precisions, leaders)
            added += look.data.model.in_pulls(money) * (free / STEPS)[:, None]

        ready = look.informative & (free > 0) & added.any(axis=-1)
        fallback = look.next_batch(samples, look.or_even(added, ready))
        if look.data.model.within:
            return fallback
        return np.where(ready[:, None], look.owed + split(added, free), fallback)

    @staticmethod
    def _selection(
        look: Look, arms: Floats, places: Floats, precisions: Floats, leaders: Ints
    ) -> Floats:
        """`(n, K)` each instrument's share of the variance of a leader's closest gap, averaged over
        `(n, DRAWS)` leaders."""
        trials, values = np.arange(len(leaders)), look.data.values()
        information = (arms.mT * precisions[:, None, :]) @ arms
        identity = np.eye(arms.shape[-1])
        covariance = np.linalg.inv(np.where(look.informative[:, None, None], information, identity))

        total, left = np.zeros(precisions.shape), np.ones(leaders.shape, dtype=bool)
        while left.any():
            # Each round takes one more of every trial's distinct leaders.
            leader = leaders[trials, left.argmax(axis=-1)]
            same = left & (leaders == leader[:, None])
            left &= ~same
            contrasts = places[trials, leader][:, None, :] - places
            solved = contrasts @ covariance
            errors = np.sqrt(np.maximum(np.vecdot(solved, contrasts), 0.0))
            gaps = values[trials, leader][:, None] - values + look.rule.tolerance
            challenger = ratio(np.maximum(gaps, 0.0), errors, np.inf).argmin(axis=-1)
            parts = times(arms, solved[trials, challenger]) ** 2 * precisions
            shares = ratio(parts, parts.sum(axis=-1, keepdims=True))
            total += shares * same.mean(axis=-1, keepdims=True)
        return total


class LinGapE(TrackIV):
    """Works on the leader's most ambiguous gap (Xu, Honda and Sugiyama, 2018).

    The challenger has the largest upper bound on its lead over the leader. Pulls then track the
    design that estimates that one gap best: the paper's ratio rule.

    Departures from the paper: it chooses once for each batch, not for each pull; the bounds use
    estimated variances and `track-iv`'s threshold, not the self-normalised width; no ridge.
    """

    name = "lingape"
    _steering = _LinGapESteering


class TopTwo(TrackIV):
    """Top-two Thompson sampling, with information-directed selection (You et al., 2023).

    A draw from the posterior names the leader, and the challenger is the target that costs least
    to put ahead of it. Each instrument is pulled in proportion to its share of that gap's variance.

    Departures from the paper: the posterior is the normal approximation around the IV estimate; the
    challenger is chosen by cost (as in T3C), not by redrawing; the selection spreads over all
    instruments, not two arms; a batch is planned in a few steps, with the estimate held fixed.
    """

    name = "top-two"
    goals = ("best",)
    _steering = _TopTwoSteering
