"""The fine half of `certified-iv`'s confidence set, and the targets that it has settled.

`Standings` says which targets are still in question. `Comparisons` keeps weighted sums of pulls,
each of which aims to show that one target is behind another. There are `n` answers to find, each
from `G` segments. An answer makes `m` claims about `T` targets, and has `P` sums.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.adaptive.certified.charges import miss_size
from agents.adaptive.certified.ellipsoid import Ellipsoid, Enclosure
from agents.adaptive.certified.sums import Charges, WeightedSums, boundary, squares_bound
from agents.inference.segments import Everyone
from cpet_gym.model.goals import Goal
from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Bools, Floats, Ints, pick, ratio, take_rows, times
from cpet_gym.support.limits import MAX_TARGETS

RIDGE = 0.01
"""This share of past pulls keeps the weights tame where a batch alone says next to nothing."""

DAMPING = 0.4
"""How much of the past resists a correction, per unit of `miss_size`."""

LARGEST_WEIGHT = 1.25
"""Where the span is the price, the largest weight sets it for all. The best design gives them all
the size one, so none may be much larger."""

LEAST_COST = 1e-30
"""Stands in for a cost of zero, so that it can divide."""

UNSEEN_TILT = 0.5
"""The tilt of `squares_bound` for the means that a stepping level hides."""


@dataclass
class Standings:
    """The targets that are accepted into each answer, and those still in question.

    Both arrays are `(n, T)`. A target that is neither has been dropped.

    Attributes:
        follows_leader: Whether each target has one sum, against whichever rival looks best. That
            serves the goal `best` without a tolerance. Otherwise each ordered pair has one.
    """

    goal: Goal
    follows_leader: bool
    is_active: Bools
    is_accepted: Bools

    @classmethod
    def at_first(cls, goal: Goal, tolerance: float, shape: tuple[int, int]) -> Standings:
        """Every target is in question, but for the control of `beats`."""
        is_active = np.ones(shape, dtype=bool)
        if goal.kind == "beats":
            is_active[:, goal.value] = False
        return cls(goal, goal.kind == "best" and not tolerance, is_active, np.zeros(shape, bool))

    @property
    def bar(self) -> int | None:
        """What each target is compared with. For `above(v)` it is `T`, which stands for `v`."""
        return {"beats": self.goal.value, "above": self.is_active.shape[-1]}.get(self.goal.kind)

    def sums_that_may_err(self) -> int:
        """`M`: how many sums could contradict a right answer."""
        return 1 if self.follows_leader else self.goal.n_claims(self.is_active.shape[-1])

    def chosen(self, values: Floats) -> Bools:
        """`(n, T)` the answer for these values, among those that are still possible."""
        if self.bar is not None:
            return self.is_accepted | (self.is_active & self.goal.chosen(values))
        settled = np.where(self.is_accepted, np.inf, -np.inf)
        return self.goal.chosen(np.where(self.is_active, values, settled))

    def are_open(self, ahead: Ints, behind: Ints) -> Bools:
        """Which of these `(n, m)` pairs are still in question."""
        is_open = np.pad(self.is_active, [(0, 0), (0, 1)])
        if self.bar is not None:
            is_open[:, self.bar] = True
        return pick(is_open, ahead) & pick(is_open, behind)

    def n_pairs(self) -> int:
        """`P`, if sums were kept for all that is in question."""
        width = int(self.is_active.sum(axis=-1).max())
        return width * (1 if self.follows_leader else width - 1 if self.bar is None else 2)

    def pairs(self) -> tuple[Ints, Ints]:
        """`(n, P)` the target ahead and the one behind, for those sums. Some may not be open."""
        targets = _first(self.is_active)
        if self.follows_leader:
            return targets, targets
        if self.bar is not None:
            bars = np.full(targets.shape, self.bar)
            return np.hstack([targets, bars]), np.hstack([bars, targets])
        ahead, behind = np.nonzero(~np.eye(targets.shape[-1], dtype=bool))
        return targets[:, ahead], targets[:, behind]

    def best_rivals(self, values: Floats, targets: Ints) -> Ints:
        """`(n, P)` for each of these targets, the other active one that looks best."""
        order = np.where(self.is_active, -values, np.inf).argsort(axis=-1, kind="stable")
        return np.where(targets == order[:, :1], order[:, 1:2], order[:, :1])

    def settle(self, chosen: Bools, leads: Floats, tolerance: float) -> None:
        """Accept or drop each target whose open claims are all proved.

        Once all claims hold within the tolerance, every target is settled.

        Args:
            leads: `(n, m)` the least by which each claim of the `chosen` answer holds.
        """
        ahead, behind = self.goal.pairs_of(chosen)
        leads = np.where(self.are_open(ahead, behind), leads, np.inf)
        is_certain = (leads > -tolerance).all(axis=-1, keepdims=True)
        rows, claims = np.nonzero(~((leads > 0) | is_certain))

        in_doubt = np.zeros((len(chosen), chosen.shape[-1] + 1), dtype=bool)
        in_doubt[rows, ahead[rows, claims]] = in_doubt[rows, behind[rows, claims]] = True
        self.is_active = self.is_active & in_doubt[:, :-1]
        self.is_accepted = chosen & ~self.is_active


def _first(is_kept: Bools) -> Ints:
    """`(n, width)` the places of each row's kept entries, and then others up to a common width."""
    width = max(int(is_kept.sum(axis=-1).max()), 1)
    return np.argsort(~is_kept, axis=-1, kind="stable")[:, :width]


def root_for(arms: Floats, counts: Floats | Ints, costs: Floats) -> Floats:
    """`(d, d)` a root of θ̂'s covariance, after `(K,)` pulls whose variances are `costs`."""
    return iv.solve_full_rank(iv.weigh(counts / costs, arms), np.zeros(costs.shape))[1]


@dataclass(frozen=True)
class Outlook:
    """What the weights of the next batch go by. No proof rests on any of it.

    Attributes:
        arms: `(n, G, K, d)` the mean treatments. Under drift they also span the outcome's level, so
            `d` may be one more than `x` has.
        targets: `(n, T, d)`, as wide.
        shares: `(n, G)` the segments' shares of the users.
        costs: `(n, G, K)` what a pull is expected to be charged, over the scale's square.
        past: `(n, G, K)` the pulls so far.
        root: `(n, G, d, d)` a root of θ̂'s covariance, at those costs.
        miss: `(n, G)` their `miss_size`, or zero where a control variate takes the noise from `x`.
        is_ready: `(n,)` whether there is an estimate.
    """

    arms: Floats
    targets: Floats
    shares: Floats
    costs: Floats
    past: Ints
    root: Floats
    miss: Floats
    is_ready: Bools

    @classmethod
    def of(cls, data: Everyone, seen: Batch, charges: Charges, scale: Floats) -> Outlook:
        """The outlook after the `seen` pulls, for the charges of the next batch."""
        arms = data.fit.arms
        costs = np.maximum(charges.expected / scale[..., None] ** 2, LEAST_COST)
        root = root_for(arms, seen.counts, costs)
        typical = ratio(np.vecdot(seen.counts, costs), seen.totals, 1.0)
        miss = np.where(charges.controls, 0.0, miss_size(seen, root) / np.sqrt(typical))
        return cls(arms, data.targets, data.shares, costs, seen.counts, root, miss, data.identified)

    def in_segments(self, directions: Floats) -> Floats:
        """`(n, G, m, d)` each segment's part of `(n, m, d)` directions for everyone."""
        return self.shares[..., None, None] * directions[:, None]


@dataclass(init=False)
class Comparisons:
    """One half-space `bᵀθ ≥ g − margin` for each sum.

    The ellipsoid pays for all `d` dimensions. A sum pays for one, and leaves to the ellipsoid only
    the small part by which `b` misses what it has aimed at. Any weights are valid, so `aim` is free
    to serve speed.

    Attributes:
        ahead, behind: `(n, P)` the targets that each sum compares in the present batch.
        aimed: `(n, P, d)` the sum of their differences over the batches, each with a weight.
        stakes: `(n, P)` the sum of those weights, none of which is negative.
        weights: `(n, G, P, K)` the pulls' weights `a` in the present batch.
    """

    def __init__(self, standings: Standings, seen: Batch, width: int) -> None:
        self.ahead, self.behind = standings.pairs()
        (n, size), (_, segments, instruments, d) = self.ahead.shape, seen.x_means.shape
        self.aimed, self.stakes = np.zeros((n, size, width)), np.zeros((n, size))
        self.sums = WeightedSums.empty((n, segments, size), d)
        self.weights = np.zeros((n, segments, size, instruments))

    def aim(
        self, goal: Goal, outlook: Outlook, planned: Floats, span: Floats, scale: Floats
    ) -> None:
        """Fix the weights of the next batch. They depend on the past alone.

        Args:
            planned: `(n, G, K)` the pulls to expect.
            span: `(n, G)` `Charges.span`.
            scale: `(n, 1)` that of the noise.
        """
        differences = goal.claims_of(self.ahead, self.behind, outlook.targets)[0]

        def whitened(counts: Floats) -> tuple[Floats, Floats]:
            root = root_for(outlook.arms, counts, outlook.costs)
            return root, (outlook.arms @ root / outlook.costs[..., None]).mT

        # The best linear estimate of each difference, scaled so that a usual weight has size one.
        root, rows = whitened(planned + RIDGE * outlook.past)
        fresh = outlook.in_segments(differences) @ root @ rows
        sizes = np.abs(fresh) * (planned > 0)[..., None, :]
        usual = ratio(times(sizes**2, planned).sum(axis=1), times(sizes, planned).sum(axis=1))
        limit = np.where(span > 0, LARGEST_WEIGHT, np.inf)[..., None]
        usual = np.maximum(usual, (sizes.max(axis=-1) / limit).max(axis=1))
        stakes = ratio(outlook.is_ready[:, None], usual)

        # Correcting the past's miss makes a new one, through the noise in x. Where that noise is
        # large against the data, a full correction would overshoot and grow.
        resistance = RIDGE + outlook.miss * (DAMPING + outlook.miss)
        root, rows = whitened(planned + resistance[..., None] * outlook.past)
        reached = self.sums.totals[..., :-1] * scale[..., None, None]
        reached = reached @ root[..., : reached.shape[-1], :]
        towards = outlook.in_segments(self.aimed) @ root
        along = ratio(
            np.vecdot(towards, reached).sum(axis=1), np.vecdot(towards, towards).sum(axis=1)
        )
        correction = (along[:, None, :, None] * towards - reached) @ rows

        weights = (
            stakes[:, None, :, None] * fresh + correction * outlook.is_ready[:, None, None, None]
        )
        self.weights = (
            np.clip(weights, -limit[..., None], limit[..., None]) / scale[..., None, None]
        )
        self.aimed += stakes[..., None] * differences
        self.stakes += stakes

    def margins(self, enclosure: Enclosure, prior: Floats, delta: float, spare: float) -> Floats:
        """`(n, P)` what each `g − bᵀθ` stays below at all times, but for a chance of `delta`.

        Args:
            spare: The chance, shared by all the sums, that the means left out are too large.
        """
        sums, noise = self.sums, enclosure.noise
        observed = np.zeros(sums.squares.shape)
        if sums.scatter.any():
            # A segment without an ellipsoid leaves every lead unbounded, whatever the margin.
            observed = np.nan_to_num(enclosure.most(sums.scatter), posinf=0.0)
        if noise.level == "steps":
            unseen = squares_bound(sums.means_left_out, spare / sums.squares.shape[1], UNSEEN_TILT)
            observed += noise.proxy[..., None] * unseen * sums.largest
        rounding = (enclosure.allowance[..., None] * np.sqrt(sums.squares)).sum(axis=1)
        return boundary(sums.penalties(observed, across_segments=True), prior, delta) + rounding

    @property
    def mean_aims(self) -> Floats:
        """`(n, P, d)` the weighted mean of the differences that each sum has aimed at."""
        return ratio(self.aimed[..., : self.sums.totals.shape[-1] - 1], self.stakes[..., None])

    def least(self, directions: Floats, ellipsoid: Ellipsoid, margins: Floats) -> Floats:
        """`(n, P)` the least of `(n, G, P, d)` directions, each within its sum's half-space."""
        normals, outcomes = self.sums.totals[..., :-1], self.sums.totals[..., -1].sum(axis=1)
        least = ellipsoid.least_within(directions, normals, outcomes - margins)
        return np.where(self.stakes > 0, least, -np.inf)

    @property
    def pairs(self) -> tuple[Ints, Ints]:
        return self.ahead, self.behind

    def of_pairs(self, figures: Floats, ahead: Ints, behind: Ints, by_any_rival: bool) -> Floats:
        """`(n, m)` the `(n, P)` figure of the sum that compares each pair, or else −∞."""
        rows, size = np.arange(len(figures))[:, None], MAX_TARGETS + 1

        def names(ahead: Ints, behind: Ints) -> Ints:
            return (rows * size + (0 if by_any_rival else ahead)) * size + behind

        own, wanted = names(self.ahead, self.behind).ravel(), names(ahead, behind)
        order = own.argsort()
        places = order[own.searchsorted(wanted, sorter=order).clip(max=len(own) - 1)]
        return np.where(own[places] == wanted, figures.ravel()[places], -np.inf)

    def forget_settled(self, standings: Standings) -> None:
        """Keep the sums that are in question, and only as many others as even out the rows."""
        rivals = self.behind if standings.follows_leader else self.ahead
        kept = _first(standings.are_open(rivals, self.behind))
        if kept.shape == self.behind.shape:
            return
        rows, segments = np.arange(len(kept))[:, None], np.arange(self.weights.shape[1])[:, None]
        for name in ("ahead", "behind", "aimed", "stakes"):
            setattr(self, name, getattr(self, name)[rows, kept])
        in_segments = rows[..., None], segments, kept[:, None]
        self.sums, self.weights = take_rows(self.sums, in_segments), self.weights[in_segments]
