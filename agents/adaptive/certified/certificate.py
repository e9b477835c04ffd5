"""All that `certified-iv` can prove about θ from the pulls so far.

`Certificate` holds the ellipsoid. For each pair of targets, `PairTests` keeps a weighted sum of
pulls that aims at their difference alone. `Standings` says which targets those have settled.
"""

from __future__ import annotations

import math

import numpy as np

from agents.adaptive.certified.ellipsoid import (
    Ellipsoid,
    MovingLevel,
    SteppingLevel,
    fixed_level,
    rounding,
)
from agents.adaptive.certified.sums import Assumed, WeightedSums, squares_bound
from agents.inference.model import Model
from cpet_gym.model.goals import Answer
from cpet_gym.model.problem import Problem
from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Bools, Floats, Ints, ratio

ELLIPSOID_SHARE = 0.04
SPARE_SHARE = 0.005
"""The share of δ for each of two bounds on sums of squared noise."""

PAIRS_SHARE = 1 - ELLIPSOID_SHARE - 2 * SPARE_SHARE

MOST_PAIRS = 8128
MOST_ENTRIES = 2_000_000
"""Pairs are followed once they are this few, and keep their scatter in this many numbers."""

OBSERVED_COST = 1.5
"""Reading the variance from the data costs about this factor over knowing it."""

MIXTURE_PULLS = 1200
"""A pair's mixture is scaled to this many pulls. Its margin is tightest at ten times as many."""

RIDGE = 0.01
"""This share of past pulls keeps the weights tame where a batch alone says next to nothing."""

DAMPING = 0.4
"""How much of the past resists a correction, per unit of `miss_size`."""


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
        self._share = ELLIPSOID_SHARE * self.delta
        self.pair_delta = PAIRS_SHARE * self.delta / problem.goal.n_claims(problem.n_targets)
        self.seen, self.within = Batch.empty(model.size, d), np.zeros((d + 1, d + 1))
        self.ellipsoid = Ellipsoid(np.zeros(d))
        self.pairs: PairTests | None = None
        self.coarse: SteppingLevel | MovingLevel | None = None
        if self.level == "steps":
            self.coarse = SteppingLevel(model.size, d, self.proxy, self.ball, self._share)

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
        information = ratio(1.0, (towards**2).sum(axis=1))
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
        along = ratio((towards * reached).sum(axis=1), (towards**2).sum(axis=1))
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


class Standings:
    """The targets accepted into the answer, and those still in question. The rest are out.

    `best` and `top(m)` compare the active targets with each other. `beats(i)` and `above(v)`
    compare each with the bar, which stays active. For `above(v)` the bar is an extra target, number
    `T`, of value `v`.

    Attributes:
        targets: `(T + 1, d)`. Target `i` has the value `targets[i] @ θ + constants[i]`.
        bar: The bar's index, or None.
    """

    def __init__(self, problem: Problem) -> None:
        self.goal = goal = problem.goal
        size = problem.n_targets
        self.targets = np.vstack([problem.targets, np.zeros(problem.dimension)])
        self.constants = np.append(np.zeros(size), goal.value if goal.kind == "above" else 0.0)
        self.bar: int | None = {"beats": goal.value, "above": size}.get(goal.kind)
        self.active = np.arange(size + (goal.kind == "above"))
        self.accepted: list[int] = []
        self._wanted = goal.value if goal.kind == "top" else 1

    def pairs(self) -> tuple[Ints, Ints]:
        """Each pair of active targets that may have to be compared, once."""
        if self.bar is not None:
            others = self.active[self.active != self.bar]
            return others, np.full(len(others), self.bar)
        first, second = np.triu_indices(len(self.active), 1)
        return self.active[first], self.active[second]

    def choose(self, values: Floats) -> Ints:
        """The places in `active` of the targets to add to the answer, if they had these values."""
        if self.bar is not None:
            return np.flatnonzero(values > values[self.active.searchsorted(self.bar)])
        return np.argsort(-values, kind="stable")[: self._wanted - len(self.accepted)]

    def claims(self, chosen: Ints) -> tuple[Ints, Ints]:
        """What adding `chosen` would claim: that each first place in `active` leads the second."""
        places = np.arange(len(self.active))
        inside = np.isin(places, chosen)
        if self.bar is None:
            return chosen.repeat((~inside).sum()), np.tile(places[~inside], len(chosen))
        bar = self.active.searchsorted(self.bar)
        places, inside = np.delete(places, bar), np.delete(inside, bar)
        return np.where(inside, places, bar), np.where(inside, bar, places)

    def answer(self, chosen: Ints) -> Answer:
        """The accepted targets with `chosen`, in the form that the goal asks for."""
        found = sorted(self.accepted + self.active[chosen].tolist())
        return found[0] if self.goal.kind == "best" else tuple(found)

    def settle(self, leads: Floats, tolerance: float) -> Answer | None:
        """Accept and reject what `leads` proves. Returns the answer once it is certain.

        Args:
            leads: Entry `[i, j]` is the least that active target `i` leads active target `j` by.
        """
        ahead, size = leads > 0, len(leads)
        middles = (leads - leads.T) / 2
        if self.bar is not None:
            bar = self.active.searchsorted(self.bar)
            chosen = self.choose(middles[:, bar])
            accepted, rejected = ahead[:, bar], ahead[bar]
        else:
            wanted = self._wanted - len(self.accepted)
            # Each target's lead over the rival that would just keep it out.
            rivals = np.sort(np.where(np.eye(size, dtype=bool), np.inf, leads), axis=1)
            chosen = self.choose(rivals[:, wanted - 1])
            accepted, rejected = ahead.sum(axis=1) >= size - wanted, ahead.sum(axis=0) >= wanted
        if (leads[self.claims(chosen)] > -tolerance).all():
            return self.answer(chosen)
        # Only a failed confidence set can contradict the choice, which must stay possible.
        inside = np.isin(np.arange(size), chosen)
        accepted, rejected = accepted & inside, rejected & ~inside
        self.accepted += self.active[accepted].tolist()
        left = ~(accepted | rejected)
        self.active, chosen = self.active[left], np.flatnonzero(inside[left])
        return None if len(self.claims(chosen)[0]) else self.answer(chosen)
