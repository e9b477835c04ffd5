"""The ellipsoid under drift, from comparisons within blocks alone."""

from __future__ import annotations

import math

import numpy as np

from agents.adaptive.certified.sums import Assumed, WeightedSums
from agents.adaptive.confidence_set import Ellipsoid, prior_pulls, radius_of, whiten
from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats


class SteppingLevel:
    """The same bound with each block centred, for a level that moves only between blocks.

    Args:
        ball: An upper bound on `‖θ‖`.
    """

    def __init__(self, size: int, dimension: int, proxy: float, ball: float, delta: float) -> None:
        self.proxy, self.ball, self.delta = proxy, ball, delta
        self.gram, self.sums = np.zeros((size, size)), np.zeros((size, dimension + 1))

    def add(self, block: Batch) -> None:
        counts = block.counts
        self.gram += np.diag(counts) - np.outer(counts, counts / block.total)
        self.sums += counts[:, None] * iv.centre(counts, block.means - block.means[counts.argmax()])

    def enclose(self, allowance: float) -> Ellipsoid:
        """The ellipsoid from the blocks so far, given an allowance for rounding."""
        rows, log_volume = whiten(self.gram, self.sums, prior_pulls(len(self.gram)))
        radius = radius_of(log_volume, self.proxy, self.delta) + allowance
        return Ellipsoid.within_ball(rows / radius, self.ball)


class MovingLevel:
    """One sum for each instrument against the rest, for a level that may move at any time.

    Their margins rest on the scatter of `y − xᵀθ`, and so on a set that holds θ. The ball starts
    that off, and each ellipsoid then narrows the next.

    Args:
        scale: The size of noise at which each sum's margin should be tightest.
    """

    def __init__(
        self, size: int, dimension: int, proxy: float, ball: float, delta: float, scale: float
    ) -> None:
        self.radius, self.delta = ball, delta
        self.sums = WeightedSums(np.full(size, scale), dimension, Assumed(proxy, level="moving"))
        self.ball = self.ellipsoid = Ellipsoid(np.zeros(dimension), ball * np.eye(dimension))

    def add(self, block: Batch) -> None:
        self.sums.add(np.eye(len(block.counts)), block)

    def enclose(self, allowance: float) -> Ellipsoid:
        """The ellipsoid from the blocks so far, given an allowance for rounding."""
        sums, size = self.sums, len(self.sums.scales)
        for _ in range(2):
            margins = sums.margins(self.most, self.delta / (2 * size), 1.0)
            margins += allowance * np.sqrt(sums.squares)
            rows = sums.sums / (math.sqrt(size) * margins[:, None])
            self.ellipsoid = Ellipsoid.within_ball(rows, self.radius)
        return self.ellipsoid

    def most(self, forms: Floats) -> Floats:
        """`Ellipsoid.most`, over the ball or the last ellipsoid, whichever gives less."""
        return np.minimum(self.ball.most(forms), self.ellipsoid.most(forms))
