"""What the data so far say: the leader, whether to stop, and where to pull next.

All of it is a function of one `Batch`, so the agents and the analysis of a log share it.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from agents.inference.allocation import after_minimum, hardness_shares, over_gaps
from agents.inference.fit import fit
from agents.inference.intervals import intervals, threshold
from agents.inference.model import Model
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats, Ints, rank, spanning_rows

FIRST_PULLS = 20
"""Pulls of each core instrument before any variance is believed."""

EXPLORATION = 0.02
"""Each core instrument keeps this much of an even share: it may look useless only by chance."""

RARE_CELL = 0.01
"""With Γ known, a cell at least this likely must have been seen."""

NEGLIGIBLE_CELL = 1e-4
"""With Γ known, a cell at least this likely must be seen, or be inferable from those that were."""

HIDDEN_CELL = 0.02
"""With Γ hidden, the burn-in misses an instrument's cell this likely with chance at most δ."""

DECISIVE_CELL = 0.01
"""The instrument that sways the verdict most misses a cell this likely with chance at most δ / 4.
The others get pulls in proportion to their sway."""

CONSTANT_PULLS = 10**6
"""Pulls after which an outcome that has never varied is believed to be constant."""


class Evidence:
    """The state of the comparison.

    Args:
        model: The problem's geometry.
        batch: All pulls so far.
        delta: The accepted chance of stopping on a wrong target.
        tolerance: A target within this much of the best counts as right.
        burn_in: Pulls of each needed instrument before a stop; by default, set from `delta`.
        growth: The least share by which the samples grow between looks; zero for any looks.

    Attributes:
        fit: The estimate of θ, or None while the data do not identify it.
        leader: The target that looks best; zero while there is no estimate.
        level: The squared z-score that counts as evidence now.
        contrasts: `(T, d)` the leader less each target.
        gaps: `(T,)` their estimated values.
        errors: `(T,)` their standard errors.
    """

    def __init__(
        self,
        model: Model,
        batch: Batch,
        delta: float,
        tolerance: float = 0.0,
        burn_in: int | None = None,
        growth: float = 0.0,
    ) -> None:
        self.model, self.batch, self.delta = model, batch, delta
        self.tolerance, self.burn_in = tolerance, burn_in
        # Without a tolerance, a wrong leader must beat every other target, which offsets there
        # being many candidates. With one it need not, so each gets its share of δ.
        candidates = len(model.targets) - 1 if tolerance else 1
        self.level = threshold(batch.total, delta / candidates, growth)
        self.fit = fit(model, batch)
        self.leader = 0
        if self.fit is not None:
            self.leader = int(self.fit.value(model.targets - model.targets[0]).argmax())
            self.contrasts = model.targets[self.leader] - model.targets
            self.gaps = self.fit.value(self.contrasts)
            self.errors = np.sqrt(((self.contrasts @ self.fit.root) ** 2).sum(axis=1))

    def bounds(self, directions: Floats) -> Floats:
        """`(m, 2)` intervals for `directions @ θ`, infinite where the data cannot bound them."""
        if self.fit is None or self._constant:
            return np.tile([-np.inf, np.inf], (len(directions), 1))
        return intervals(self.model, self.batch, self.fit, directions, self.level)

    @cached_property
    def score(self) -> float:
        """The leader's z-score against its closest rival, counting the tolerance."""
        if self.fit is None:
            return 0.0
        scores = (self.gaps + self.tolerance) / np.maximum(self.errors, 1e-200)
        scores[self.leader] = np.inf
        return float(scores.min())

    @cached_property
    def separated(self) -> bool:
        """Whether no rival's interval leaves it more than the tolerance ahead of the leader."""
        if self.score <= math.sqrt(self.level):
            return False
        lowest = self.bounds(np.delete(self.contrasts, self.leader, axis=0))[:, 0]
        return bool((lowest > -self.tolerance).all())

    @property
    def decided(self) -> bool:
        """The stopping rule: the leader is separated, and no rare cell can still overturn that."""
        return self.separated and not self.owed.any()

    @cached_property
    def owed(self) -> Ints:
        """`(K,)` pulls that must come first, whatever the design."""
        counts, core = self.batch.counts, self.model.core
        if self.separated:
            return np.maximum(self._burn_in_owed(), self._cells_owed())
        owed = np.zeros_like(counts)
        owed[core] = np.maximum(FIRST_PULLS - counts[core], 0)
        return owed

    def shares(self) -> Floats:
        """The proportions that separate the leader soonest, if the estimates hold."""
        if self.fit is None or self._constant:
            return self.model.even_shares()
        directions = over_gaps(self.contrasts, self.gaps + self.tolerance, self.errors)
        arms = self.fit.arms / np.sqrt(self.fit.variances)[:, None]
        shares = hardness_shares(arms, directions)
        if self.score**2 > 2 * self.level and not self.separated:
            # Only the first stage is in doubt, and with it these shares.
            shares = (shares + self.model.even_shares()) / 2
        return shares

    def next_batch(self, samples: int, shares: Floats | None = None) -> Ints:
        """How to split the next `samples` pulls: what is owed, then towards `shares`."""
        shares = self.shares() if shares is None else shares
        shares = np.maximum(shares, EXPLORATION * self.model.even_shares())
        return after_minimum(self.batch.counts, self.owed, shares, samples)

    @property
    def _constant(self) -> bool:
        batch = self.batch
        if batch.total >= CONSTANT_PULLS or batch.scatter[:, -1, -1].any():
            return False
        return not np.ptp(batch.y_means[batch.counts > 0])

    def _burn_in_owed(self) -> Ints:
        """Bring a set of instruments that identifies θ up to the burn-in, the cheapest first."""
        assert self.fit is not None
        counts, arms = self.batch.counts, self.fit.arms
        least, owed = FIRST_PULLS, np.zeros_like(counts)
        if self.burn_in is not None:
            least = max(self.burn_in, 2)
        elif self.model.known_arms is None:
            least = max(least, math.ceil(math.log(1 / self.delta) / HIDDEN_CELL))
            gaps = np.maximum(self.gaps + self.tolerance, 1e-200)
            sway = np.abs(self.fit.influence(self.contrasts) / gaps[:, None]).max(axis=0)
            decisive = math.log(4 / self.delta) / DECISIVE_CELL * sway / max(sway.max(), 1e-200)
            owed = np.maximum(decisive.round().astype(np.int64) - counts, 0)
        if counts.min() < least and rank(arms[counts >= least]) < arms.shape[1]:
            chosen = spanning_rows(np.minimum(counts, least)[:, None] * arms)
            owed[chosen] = np.maximum(least - counts[chosen], owed[chosen])
        return owed

    def _cells_owed(self) -> Ints:
        """Half as many pulls again of each instrument that a known Γ shows to lack a cell."""
        assert self.fit is not None
        batch, arms = self.batch, self.fit.arms
        if self.fit.unexplained is None:
            return np.zeros_like(batch.counts)
        influence = np.abs(self.fit.influence(self.contrasts))
        relevance = (influence / np.maximum(influence.max(axis=1, keepdims=True), 1e-200)).max(
            axis=0
        )
        unseen = np.where(batch.x_means == 0, np.abs(arms), 0).max(axis=1)
        lacking = (relevance * unseen >= RARE_CELL * (1 - 1e-9)) | (
            relevance * self.fit.unexplained >= NEGLIGIBLE_CELL
        )
        return lacking * (batch.counts // 2 + 1)
