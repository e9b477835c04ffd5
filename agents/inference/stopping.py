"""What the data so far say: the answer, whether to stop, and where to pull next.

All of it is a function of one `Batch`, so the agents and the analysis of a log share it.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from agents.design import apportion
from agents.inference.allocation import after_minimum, doubt_shares, hardness_shares, over_gaps
from agents.inference.fit import Fit, fit
from agents.inference.intervals import intervals
from agents.inference.looks import threshold
from agents.inference.model import Model
from agents.inference.rare import RAREST, Guard
from agents.inference.within import WithinBatches
from cpet_gym.model.goals import Answer
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats, Ints

FIRST_PULLS = 20
"""Pulls of each core instrument before any variance is believed."""

EXPLORATION = 0.02
"""Each core instrument keeps this much of an even share: it may look useless only by chance."""

LEAST_SHARE = 0.05
"""Under drift, this much of every batch is spread evenly, so that each has something to compare."""

FREE_CLAIMS = 4
"""A set's wrong claim must still stand at the look at which all the others do. That offsets there
being several, so δ is split only beyond this many. The calibration sweep checks the allowance."""

CONSTANT_PULLS = 10**6
"""Pulls after which an outcome that has never varied is believed to be constant."""


class Evidence:
    """The state of the comparison.

    An answer makes claims, such as that the leader is ahead of each other target. The rule stops
    when every claim is established, and no rare group of users could overturn one.

    Args:
        model: The problem's geometry and goal.
        batch: All pulls so far.
        delta: The accepted chance of stopping on a wrong answer.
        tolerance: A claim that fails by no more than this counts as right.
        burn_in: Pulls after which an instrument has shown its rare groups. By default it follows
            from `rarest` and `delta`.
        growth: The least share by which the samples grow between looks; zero for any looks.
        rarest: The rarest group to guard against, as a share of the users.
        horizon: The most pulls that there will ever be.
        level: The squared z-score to pass, for a caller that plans its own looks.
        within: The same pulls, centred batch by batch. They are then fitted in place of `batch`.
        first_pulls: What each core instrument is owed at the start. Fewer allow no earlier stop.

    Attributes:
        fit: The estimate of θ, or None while the data do not identify it.
        leader: The target that looks best; zero while there is no estimate.
        answer: The goal's answer for the estimates.
        level: The squared z-score that counts as evidence now.
        contrasts: `(m, d)` the claims' directions. For `best`, the leader less each target.
        gaps: `(m,)` by how much each claim seems to hold.
        errors: `(m,)` their standard errors.
        claimed: `(m,)` False only for the leader's row against itself.
    """

    def __init__(
        self,
        model: Model,
        batch: Batch,
        delta: float,
        tolerance: float = 0.0,
        burn_in: int | None = None,
        growth: float = 0.0,
        *,
        rarest: float = RAREST,
        horizon: float | None = None,
        level: float | None = None,
        within: WithinBatches | None = None,
        first_pulls: int = FIRST_PULLS,
    ) -> None:
        self._seen, self._promised = batch, model.known_arms
        if within is not None:
            model, batch = within.model, within.batch
        self.model, self.batch, self.delta = model, batch, delta
        self.tolerance, self.burn_in, self.rarest = tolerance, burn_in, rarest
        self._first_pulls = first_pulls
        self.fit = fit(model, batch)
        self.leader = 0
        self.answer: Answer = 0
        if self.fit is not None:
            self._make_claims(self.fit)
        share = delta / model.candidates(tolerance)
        if level is None and tolerance and self.fit is not None:
            horizon = min(horizon or np.inf, self._implied_horizon(share, growth))
        self.level = threshold(batch.total, share, growth, horizon) if level is None else level

    def _make_claims(self, fit: Fit) -> None:
        goal, targets = self.model.goal, self.model.targets
        ranked = fit.value(targets - targets[0])
        self.leader = int(ranked.argmax())
        if goal.kind == "best":
            self.answer, self._bars = self.leader, np.zeros(len(targets))
            self.contrasts = targets[self.leader] - targets
            self.claimed = np.arange(len(targets)) != self.leader
        else:
            self.answer = goal.answer(fit.value(targets) if goal.kind == "above" else ranked)
            self.contrasts, self._bars = goal.claims(self.answer, targets)
            self.claimed = np.ones(len(self._bars), dtype=bool)
        self.gaps = fit.value(self.contrasts) - self._bars
        self.errors = np.sqrt(((self.contrasts @ fit.root) ** 2).sum(axis=1))

    def _implied_horizon(self, delta: float, growth: float) -> float:
        """Even a tie ends once the tolerance is a threshold's worth of standard errors."""
        closest, total = self._scores.argmin(), self.batch.total
        ratio = min(self.errors[closest] / self.tolerance, 1e20)
        return float(total * max(threshold(total, delta, growth, total) * ratio**2, 1.0))

    @cached_property
    def _scores(self) -> Floats:
        scores = (self.gaps + self.tolerance) / np.maximum(self.errors, 1e-200)
        return np.where(self.claimed, scores, np.inf)

    @cached_property
    def levels(self) -> Floats:
        """`(m,)` the squared z-score that each claim must pass.

        A set can be wrong about any one of several targets, and a wrong claim that has passed gets
        few further pulls. So those targets split δ, in proportion to what each costs to settle.
        """
        goal, size = self.model.goal, len(self.model.targets)
        if goal.kind == "best" or self.tolerance:
            return np.full(len(self.gaps), self.level)
        ahead, behind = goal.pairs(self.answer, size)
        if goal.kind == "top":
            owners = ahead if 2 * goal.value <= size else behind
        else:
            owners = np.arange(len(ahead))
        gaps = np.maximum(np.maximum(self.gaps, self.errors), 1e-100)
        costs = np.zeros(size)
        np.maximum.at(costs, owners, (gaps.min() / gaps) ** 2)
        shares = 0.9 * costs / costs.sum() + 0.1 / len(np.unique(owners))
        return self.level - 2 * np.log(np.minimum(FREE_CLAIMS * shares[owners], 1.0))

    def bounds(self, directions: Floats) -> Floats:
        """`(m, 2)` intervals for `directions @ θ`, infinite where the data cannot bound them."""
        if self.fit is None or self._constant:
            return np.tile([-np.inf, np.inf], (len(directions), 1))
        return intervals(self.model, self.batch, self.fit, directions, self.level)

    @cached_property
    def score(self) -> float:
        """The weakest claim's z-score, counting the tolerance, on the scale of `level`."""
        if self.fit is None:
            return 0.0
        if self.model.goal.kind == "best":
            return float(self._scores.min())
        return float((self._scores * np.sqrt(self.level / np.maximum(self.levels, 1e-9))).min())

    @cached_property
    def separated(self) -> bool:
        """Whether no claim's interval lets it fail by more than the tolerance."""
        if self.fit is None or self.score**2 <= self.level or self._constant:
            return False
        early = self.batch.total < FIRST_PULLS * len(self.model.core)
        if early and self._first_pulls < FIRST_PULLS:
            return False
        directions, bars, levels = self._claims
        lowest = intervals(self.model, self.batch, self.fit, directions, levels)[:, 0]
        return bool((lowest > bars).all())

    @property
    def decided(self) -> bool:
        """The stopping rule: the answer is separated, and no rare group can still overturn it."""
        return self.separated and not self.owed.any()

    @cached_property
    def guard(self) -> Guard:
        """What may still be hiding. It needs an estimate."""
        assert self.fit is not None
        data = (self.model, self.batch, self.fit, self._seen, self._promised)
        return Guard(*data, self.delta, self.rarest, self.burn_in)

    @cached_property
    def owed(self) -> Ints:
        """`(K,)` pulls that must come first, whatever the design."""
        if self.separated:
            return self.guard.owed(*self._claims)
        counts, core = self.batch.counts, self.model.core
        owed = np.zeros_like(counts)
        owed[core] = np.maximum(self._first_pulls - counts[core], 0)
        return owed

    def shares(self, budgeted: bool = False) -> Floats:
        """The proportions that establish the answer soonest, if the estimates hold.

        If `budgeted`, those that most raise the chance that it is right.
        """
        if self.fit is None or self._constant:
            return self.model.even_shares()
        arms = self.fit.arms / np.sqrt(self.fit.variances)[:, None]
        if budgeted:
            shares = doubt_shares(arms, self.contrasts, self._scores, self.errors)
        else:
            gaps = self.gaps + self.tolerance
            if self.model.goal.kind != "best":
                gaps = gaps * np.sqrt(self.level / np.maximum(self.levels, 1e-9))
            shares = hardness_shares(arms, over_gaps(self.contrasts, gaps, self.errors))
        if self.score**2 > 2 * self.level and not self.separated:
            # Only the first stage is in doubt, and with it these shares.
            shares = (shares + self.model.even_shares()) / 2
        return shares

    def next_batch(self, samples: int, shares: Floats | None = None) -> Ints:
        """How to split the next `samples` pulls: what is owed, then towards `shares`.

        Under drift the batch is drawn from `shares`. Topping up the totals would leave it with
        nothing to compare.
        """
        shares, even = self.shares() if shares is None else shares, self.model.even_shares()
        if not self.model.within:
            shares = np.maximum(shares / shares.sum(), EXPLORATION * even)
            return after_minimum(self.batch.counts, self.owed, shares, samples)
        shares = (1 - LEAST_SHARE) * shares / shares.sum() + LEAST_SHARE * even
        owed = self.owed * min(samples / max(self.owed.sum(), 1), 1.0)
        if self.separated:
            owed = owed * min(samples / max(2 * owed.sum(), 1), 1.0)
        return apportion(owed + (samples - owed.sum()) * shares + 1e-12, samples)

    @property
    def _claims(self) -> tuple[Floats, Floats, Floats]:
        rows = self.claimed
        return self.contrasts[rows], self._bars[rows] - self.tolerance, self.levels[rows]

    @property
    def _constant(self) -> bool:
        batch = self._seen
        if batch.total >= CONSTANT_PULLS or batch.scatter[:, -1, -1].any():
            return False
        return not np.ptp(batch.y_means[batch.counts > 0])
