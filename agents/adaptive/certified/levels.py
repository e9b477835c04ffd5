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
    that off, and each ellipsoid then narrows the next. That is slow among many instruments, so a
    known range of the level gives a second ellipsoid, with half of `delta`.

    Args:
        scale: The size of noise at which each sum's margin should be tightest.
        level_range: A bound on the highest level less the lowest, within any block.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        proxy: float,
        ball: float,
        delta: float,
        scale: float,
        level_range: float | None = None,
    ) -> None:
        size, dimension = shape
        self.radius, self.delta = ball, delta if level_range is None else delta / 2
        self.sums = WeightedSums(np.full(size, scale), dimension, Assumed(proxy, level="moving"))
        self.ranged = None
        if level_range is not None:
            self.ranged = SteppingLevel(size, dimension, proxy + level_range**2, ball, self.delta)
        self.ball = Ellipsoid(np.zeros(dimension), ball * np.eye(dimension))
        self._found: list[Ellipsoid] = []

    def add(self, block: Batch) -> None:
        self.sums.add(np.eye(len(block.counts)), block)
        if self.ranged is not None:
            self.ranged.add(block)

    def enclose(self, allowance: float) -> Ellipsoid:
        """The smaller ellipsoid from the blocks so far, given an allowance for rounding."""
        sums, size = self.sums, len(self.sums.scales)
        ranged = [] if self.ranged is None else [self.ranged.enclose(allowance)]
        self._found = self._found[:1] + ranged
        for _ in range(2):
            margins = sums.margins(self.most, self.delta / (2 * size), 1.0)
            margins += allowance * np.sqrt(sums.squares)
            rows = sums.sums / (math.sqrt(size) * margins[:, None])
            self._found = [Ellipsoid.within_ball(rows, self.radius), *ranged]
        return min(self._found, key=_log_volume)

    def most(self, forms: Floats) -> Floats:
        """`Ellipsoid.most`, over whichever of the sets that hold θ gives least."""
        return np.min([each.most(forms) for each in (self.ball, *self._found)], axis=0)


def _log_volume(ellipsoid: Ellipsoid) -> float:
    assert ellipsoid.root is not None
    return float(np.linalg.slogdet(ellipsoid.root)[1])
