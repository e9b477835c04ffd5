"""Elimination by a confidence set that holds at all times and at any instrument strength.

    repeat:
        choose the next batch from the design that attains ρ* for the estimates
        fix each pair's weights for it, then pull it
        drop each target that the confidence set puts behind another
        stop if one target is within the tolerance of all that remain

docs/certified-iv.md proves that it errs with chance at most δ.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from agents.adaptive.base import GrowingAgent
from agents.adaptive.confidence_set import Ellipsoid, PairTests
from agents.design import apportion
from agents.inference.allocation import hardness_shares, over_gaps
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats, Ints

ELLIPSOID_SHARE = 0.05
"""The share of δ that the ellipsoid gets. The pairs' half-spaces get the rest."""

MOST_PAIRED = 128
"""Pairs are followed once no more than this many targets remain."""

FIRST_PULLS = 10
EXPLORATION = 0.05
"""The share of each batch that is spread evenly, which keeps the ellipsoid small all round."""


@dataclass(eq=False)
class CertifiedIV(GrowingAgent):
    """Provably δ-correct with Γ hidden, given only a sub-Gaussian proxy for ε.

    Args:
        epsilon_bound: That variance proxy. By default, the problem's.
    """

    epsilon_bound: float | None = None

    name = "certified-iv"
    guarantee = "proved"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.optional_bound("epsilon_bound", self.epsilon_bound)

    def start(self) -> None:
        super().start()
        self.proxy = self.bound("epsilon_bound")
        self.pair_delta = (1 - ELLIPSOID_SHARE) * self.problem.delta / (self.problem.n_targets - 1)
        self.active = np.arange(self.problem.n_targets)
        self.pairs: PairTests | None = None
        self._ellipsoid = self._enclose(self.seen)
        self._winner = 0

    def plan(self) -> Ints:
        shares, score = self.model.even_shares(), 0.0
        arms, ellipsoid = self.model.arms(self.seen), self._ellipsoid
        if ellipsoid.root is not None:
            contrasts = self.problem.targets[self.recommend()] - self.problem.targets[self.active]
            gaps = contrasts @ ellipsoid.centre + self.tolerance
            errors = np.maximum(np.linalg.norm(contrasts @ ellipsoid.errors, axis=1), 1e-150)
            score = float(np.where(contrasts.any(axis=1), gaps / errors, np.inf).min())
            best = hardness_shares(arms, over_gaps(contrasts, gaps, errors))
            shares = (1 - EXPLORATION) * best + EXPLORATION * shares
        size = self.batch_size(score, math.sqrt(2 * math.log(5 / self.pair_delta)))
        counts = apportion(shares, size if self.seen.total else FIRST_PULLS * len(self.model.core))
        if self.pairs is None and len(self.active) <= MOST_PAIRED:
            self.pairs = PairTests(self.problem.targets, self.active)
        if self.pairs is not None:
            self.pairs.aim(arms, self.seen.counts, counts)
        return counts

    def learn(self, batch: Batch) -> None:
        self.seen += batch
        if self.pairs is not None:
            self.pairs.add(batch)
        self._ellipsoid = self._enclose(self.seen)
        if self._ellipsoid.root is None:
            return
        leads = self.leads()
        kept = leads.max(axis=0) <= 0
        # Only a failed confidence set can rule out every target.
        kept[self.active == self.recommend()] |= not kept.any()
        if not kept.all():
            self.active, leads = self.active[kept], leads[np.ix_(kept, kept)]
            if self.pairs is not None:
                self.pairs.keep(self.active)
        np.fill_diagonal(leads, np.inf)
        worst = leads.min(axis=1)
        self._winner = int(self.active[worst.argmax()])
        self.done = bool(worst.max() > -self.tolerance)

    def leads(self) -> Floats:
        """Entry `[i, j]` is the least that active target `i` leads active target `j` by."""
        ellipsoid, size = self._ellipsoid, len(self.active)
        if ellipsoid.root is None:
            return np.full((size, size), -np.inf)
        if (pairs := self.pairs) is None:
            targets = self.problem.targets[self.active]
            return np.array([ellipsoid.bounds(target - targets)[:, 0] for target in targets])
        leads = np.zeros((size, size))
        i, j = self.active.searchsorted(pairs.first), self.active.searchsorted(pairs.second)
        leads[i, j], leads[j, i] = pairs.lower_bounds(ellipsoid, self.proxy, self.pair_delta)
        return leads

    def recommend(self) -> int:
        if self.done:
            return self._winner
        values = self.problem.targets[self.active] @ self.ellipsoid.centre
        if not values.any() and self.guess in self.active:
            return self.guess
        return int(self.active[values.argmax()])

    @property
    def ellipsoid(self) -> Ellipsoid:
        """The ellipsoid from all the data, a partly delivered batch included."""
        return self._ellipsoid if self.pending is None else self._enclose(self.seen + self.pending)

    def _enclose(self, batch: Batch) -> Ellipsoid:
        return Ellipsoid(self.model, batch, self.proxy, ELLIPSOID_SHARE * self.problem.delta)

    def _values(self) -> Floats | None:
        ellipsoid = self.ellipsoid
        return None if ellipsoid.root is None else self.problem.targets @ ellipsoid.centre

    def _bounds(self, directions: Floats) -> Floats:
        return self.ellipsoid.bounds(directions)
