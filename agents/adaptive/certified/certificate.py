"""All that `certified-iv` can prove about θ from the pulls so far."""

from __future__ import annotations

import math

import numpy as np

from agents.adaptive.certified.levels import MovingLevel, SteppingLevel
from agents.adaptive.certified.pairs import PairTests
from agents.adaptive.certified.standings import Standings
from agents.adaptive.certified.sums import Assumed, squares_bound
from agents.adaptive.confidence_set import Ellipsoid, fixed_level, rounding
from agents.inference.model import Model
from cpet_gym.model.goals import Answer
from cpet_gym.model.problem import Problem
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats, Ints

ELLIPSOID_SHARE = 0.04
SPARE_SHARE = 0.005
"""The share of δ for each of two bounds on sums of squared noise."""

PAIRS_SHARE = 1 - ELLIPSOID_SHARE - 2 * SPARE_SHARE

MOST_PAIRS = 8128
MOST_ENTRIES = 2_000_000
"""Pairs are followed once they are this few, and keep their scatter in this many numbers."""

OBSERVED_COST = 1.5
"""Reading the variance from the data costs about this factor over knowing it."""


class Certificate:
    """The ellipsoid, the pairs' half-spaces, and the targets that they have settled.

    Args:
        ball: An upper bound on `‖θ‖`. A fixed level needs none.

    Attributes:
        seen: Every block so far.
        within: `(d + 1, d + 1)` their scatter within blocks and instruments.
    """

    def __init__(self, problem: Problem, model: Model, noise: Assumed, ball: float) -> None:
        self.delta, self.model, self.noise = problem.delta, model, noise
        self.proxy, self.level = noise.proxy, noise.level
        self.ball = max(ball, math.sqrt(noise.proxy), 1e-30)
        d = problem.dimension
        self.standings = Standings(problem)
        self.pair_delta = PAIRS_SHARE * self.delta / self.standings.comparisons
        self.seen, self.within = Batch.empty(model.size, d), np.zeros((d + 1, d + 1))
        self.ellipsoid = Ellipsoid(np.zeros(d))
        self.pairs: PairTests | None = None
        self.coarse: SteppingLevel | MovingLevel | None = None
        if self.level == "steps":
            self.coarse = SteppingLevel(model.size, d, self.proxy, self.ball, self._share)

    @property
    def _share(self) -> float:
        return ELLIPSOID_SHARE * self.delta

    @property
    def allowance(self) -> float:
        """For floating-point error, per unit of `√Σa²`."""
        lost = 0 if self.level == "fixed" else 2e-15 * self.ball * math.sqrt(self.seen.total)
        return rounding(self.seen) + lost

    def variance(self) -> float:
        """What the margins are expected to charge for a pull. No proof rests on it."""
        at_centre = Ellipsoid(self.ellipsoid.centre, np.zeros((len(self.within) - 1, 1)))
        own = float(at_centre.most(self.within[None])[0]) / max(self.seen.total, 1)
        if self.level == "moving":
            return max(own + 2 / math.e * self.proxy, self.allowance**2, 1e-100)
        # Rare outcomes may not have shown themselves yet.
        return min(OBSERVED_COST * own + 10 * self.proxy / max(self.seen.total, 1), self.proxy)

    def aim(self, planned: Ints) -> None:
        """Fix all that the proof needs to be fixed before a batch."""
        size, d = self.seen.x_means.shape
        variance = self.variance()
        if self.level == "moving" and self.coarse is None and self.seen.total:
            scale = math.sqrt(10 * variance)
            self.coarse = MovingLevel(
                (size, d), self.proxy, self.ball, self._share, scale, self.noise.level_range
            )
        if self.ellipsoid.root is None:
            return
        if self.pairs is None:
            first, second = self.standings.pairs()
            if len(first) > MOST_PAIRS or (self.level == "moving" and not _fits(len(first), d)):
                return
            self.pairs = PairTests(self.standings.targets, first, second, self.noise)
        if not _fits(len(self.pairs.first), d):
            variance = self.proxy
        self.pairs.aim(self.model.arms(self.seen), self.seen, planned, variance)

    def add(self, block: Batch) -> None:
        """Take a block: some or all of the batch that was aimed."""
        self.seen += block
        self.within += block.scatter.sum(axis=0)
        for part in (self.coarse, self.pairs):
            if part is not None:
                part.add(block)

    def enclose(self, seen: Batch) -> Ellipsoid:
        """The ellipsoid from these pulls, for a fixed level."""
        return fixed_level(self.model.features, seen, self.proxy, self._share)

    def narrow(self) -> None:
        """Bring the ellipsoid up to date with the blocks so far."""
        if self.level == "fixed":
            self.ellipsoid = self.enclose(self.seen)
        elif self.coarse is not None:
            self.ellipsoid = self.coarse.enclose(self.allowance)

    def close(self, tolerance: float) -> Answer | None:
        """End the batch, and settle what can be settled. Returns the answer once it is certain."""
        self.narrow()
        answer = None
        if self.ellipsoid.root is not None:
            answer = self.standings.settle(self.leads(), tolerance)
        if (pairs := self.pairs) is not None:
            active = self.standings.active
            pairs.keep(np.isin(pairs.first, active) & np.isin(pairs.second, active))
        return answer

    def margins(self) -> Floats:
        """`(P,)` the margin of each pair's half-space."""
        assert self.pairs is not None
        assert self.pairs.sums is not None
        most = (self.coarse if isinstance(self.coarse, MovingLevel) else self.ellipsoid).most
        margins = self.pairs.sums.margins(most, self.pair_delta, SPARE_SHARE * self.delta)
        return margins + self.allowance * np.sqrt(self.pairs.sums.squares)

    def leads(self) -> Floats:
        """Entry `[i, j]` is the least that active target `i` leads active target `j` by."""
        ellipsoid, standings, active = self.ellipsoid, self.standings, self.standings.active
        targets = standings.targets[active]
        leads = np.array([ellipsoid.bounds(target - targets)[:, 0] for target in targets])
        if (pairs := self.pairs) and pairs.sums and ellipsoid.root is not None:
            i, j = active.searchsorted(pairs.first), active.searchsorted(pairs.second)
            leads[i, j], leads[j, i] = pairs.lower_bounds(ellipsoid, self.margins())
        return leads + np.subtract.outer(*[standings.constants[active]] * 2)

    def too_scattered(self) -> bool:
        """Whether the scatter within blocks is more than the proxy allows, whatever θ is."""
        sizes = np.sqrt(np.maximum(np.diag(self.within), 1e-300))
        unit = self.within / np.outer(sizes, sizes)
        explained = unit[-1, :-1] @ np.linalg.pinv(unit[:-1, :-1], 1e-10) @ unit[:-1, -1]
        least = (unit[-1, -1] - explained - 1e-6) * sizes[-1] ** 2
        allowed = self.proxy * squares_bound(self.seen.total, SPARE_SHARE * self.delta, 0.2)
        return bool(least > allowed + self.allowance**2)


def _fits(pairs: int, dimension: int) -> bool:
    return pairs * (dimension + 1) ** 2 <= MOST_ENTRIES
