"""For each pair of targets, a weighted sum of pulls that aims at their difference alone."""

from __future__ import annotations

import math

import numpy as np

from agents.adaptive.certified.sums import Assumed, WeightedSums
from agents.adaptive.confidence_set import Ellipsoid
from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Bools, Floats, Ints

MIXTURE_PULLS = 1200
"""A pair's mixture is scaled to this many pulls. Its margin is tightest at ten times as many."""

RIDGE = 0.01
"""This share of past pulls keeps the weights tame where a batch alone says next to nothing."""

DAMPING = 0.4
"""How much of the past resists a correction, per unit of `miss_size`."""


class PairTests:
    """One half-space `bᵀθ ≥ g − margin` for each ordered pair.

    The ellipsoid pays for all `d` dimensions. These sums pay for one, and leave to the ellipsoid
    only the small part by which `b` misses a multiple of the pair's difference. Any weights are
    valid, so `aim` is free to serve speed.

    Attributes:
        first, second: `(P,)` the targets of each pair.
        directions: `(P, d)` their differences `v`.
        sums: Their sums. None until the first weights are fixed.
    """

    def __init__(self, targets: Floats, first: Ints, second: Ints, noise: Assumed) -> None:
        self.first, self.second, self.noise = first, second, noise
        self.directions = targets[first] - targets[second]
        self.sums: WeightedSums | None = None
        self._weights: Floats | None = None
        self._variance = math.inf

    def aim(self, arms: Floats, seen: Batch, planned: Ints, variance: float) -> None:
        """Fix the weights `a(z)` of the next batch. They depend on the past alone.

        Args:
            arms: `(K, d)` the mean treatments to expect.
            variance: What a pull is expected to be charged. Below the proxy, it is charged its
                own scatter.
        """
        units = iv.column_sizes(arms)
        if self.noise.level != "fixed":
            arms = iv.centre(planned, arms)

        if not iv.solve(arms, units).identifies(self.directions).all():
            return

        def root(counts: Floats | Ints) -> Floats:
            return iv.solve(iv.weigh(counts / counts.sum(), arms), units).root / counts.sum() ** 0.5

        # The best linear estimate of each gap, weighted by its precision.
        fresh = root(planned + RIDGE * seen.counts)
        towards = self.directions @ fresh
        information = _over(1.0, (towards**2).sum(axis=1))
        self._weights = information[:, None] * towards @ (arms @ fresh).T
        self._variance = variance
        if self.sums is None:
            pulls = MIXTURE_PULLS / planned.sum()
            scales = np.maximum(np.sqrt(variance * information * pulls), 1e-60)
            self.sums = WeightedSums(scales, arms.shape[1], self.noise)
            return
        # Correcting the past's miss makes a new one, through the noise in x. Where that noise is
        # large against the data, a full correction would overshoot and grow.
        miss = miss_size(seen, root(seen.counts))
        damped = root(planned + miss * (DAMPING + miss) * seen.counts)
        towards, reached = self.directions @ damped, self.sums.sums[:, :-1] @ damped
        along = _over((towards * reached).sum(axis=1), (towards**2).sum(axis=1))
        self._weights += (along[:, None] * towards - reached) @ (arms @ damped).T

    def add(self, block: Batch) -> None:
        """Take a block of the batch that the weights were fixed for."""
        if self.sums is not None and self._weights is not None:
            self.sums.add(self._weights, block, self._variance)

    def lower_bounds(self, ellipsoid: Ellipsoid, margins: Floats) -> Floats:
        """`(2, P)` the least lead of the first target over the second, and the reverse."""
        assert self.sums is not None
        normals, outcomes = self.sums.sums[:, :-1], self.sums.sums[:, -1]
        return ellipsoid.least_within(
            np.vstack([self.directions, -self.directions]),
            np.vstack([normals, -normals]),
            np.concatenate([outcomes - margins, -outcomes - margins]),
        ).reshape(2, -1)

    def keep(self, kept: Bools) -> None:
        """Forget the other pairs, and the weights of the batch that has ended."""
        self.first, self.second = self.first[kept], self.second[kept]
        self.directions, self._weights = self.directions[kept], None
        if self.sums is not None:
            self.sums.keep(kept)


def miss_size(seen: Batch, root: Floats) -> float:
    """How far the noise in one pull's `x` moves `xᵀθ̂`, where θ̂ has the covariance `root·rootᵀ`."""
    spread = seen.scatter.sum(axis=0)[:-1, :-1] / seen.total
    return math.sqrt(max(float((spread @ root * root).sum()), 0.0))


def _over(values: Floats | float, sizes: Floats) -> Floats:
    return values / np.where(sizes > 0, sizes, np.inf)
