"""Weighted sums of pulls, and how far their noise can ever stray.

At the true θ, `Σ a(z)·(y − xᵀθ)` is a weighted sum of noise, for any weights `a` that were fixed
before the pulls. Where the level drifts, weights that sum to zero over a block remove it.

There are `n` answers to find. Each rests on `G` segments and has `P` sums, and there are `K`
instruments. Weights are in units of one over the noise's scale, so the bets λ have no units.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from agents.inference.thresholds import preference
from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch, outer
from cpet_gym.support.arrays import Bools, Floats, Ints, ratio, times

Level: TypeAlias = Literal["fixed", "steps", "moving"]
"""The outcome's level never moves, moves only between blocks, or moves at any time."""

BETS = 2 / 1.5 ** np.arange(56)
"""The values of λ that the mixture averages over. The last suits far more pulls than a run has."""

WINNING_SCORE = 3
"""A bet wins at about this z-score. So λ suits a run of `(WINNING_SCORE / λ)²` pulls."""

PAST_HORIZON = 2
"""Bets are kept that suit up to this many times a horizon, since that count is rough."""

FEWEST_READ = 30
"""Where the level steps, fewer pulls of an instrument in a block are charged at the proxy."""

NEWTON_STEPS = 3
"""They leave a margin less than a millionth too high."""

NEVER = 1e200
"""Stands in for an infinite penalty."""


@dataclass(frozen=True)
class Assumed:
    """What is assumed of `y − xᵀθ`, less the level. Each array is `(n, 1)`, and may be infinite.

    Attributes:
        proxy: A sub-Gaussian variance proxy σ².
        span: A bound `R` on its size.
        ball: A bound `B` on `‖θ‖`.
        level_range: A bound `L` on how far a moving level moves within a block.
        eta_proxy: A proxy of `x − Γᵀz`, along any unit vector.
        is_reduced: Whether `Γᵀz` stands in for `x`, so that the noise is `y` about its mean.
        may_control: Whether a known Γ may give a control variate.
        is_choice: Whether the problem says that `x` is a choice among treatments.
    """

    proxy: Floats
    span: Floats
    ball: Floats
    level_range: Floats
    eta_proxy: Floats
    level: Level = "fixed"
    is_reduced: bool = False
    may_control: bool = False
    is_choice: bool = False


@dataclass(frozen=True)
class Charges:
    """How each segment's pulls are charged in one batch. Arrays are `(n, G)` unless stated.

    Attributes:
        reads: Whether they are charged their observed squares, and not the proxy.
        slack: κ, by which those squares are raised.
        tails: `(n, G, K)` a pull of weight `a` adds `(a·tails)⁴` to `Q`.
        span: `R` where that is the squares' price, and else zero.
        controls: Whether the squares are those of `controlled` pulls.
        slope: `(n, G, d)` the control variate's coefficients β.
        expected: `(n, G, K)` about what a pull will cost, as a variance. No proof rests on it.
    """

    reads: Bools
    slack: Floats
    tails: Floats
    span: Floats
    controls: Bools
    slope: Floats
    expected: Floats

    @classmethod
    def observed(cls, seen: Batch, span: Floats | float, expected: Floats | float = 0.0) -> Charges:
        """The plain observed square for every pull, with this `span` as its price."""
        zeros = np.zeros(seen.totals.shape)
        return cls(
            reads=np.ones(zeros.shape, dtype=bool),
            slack=zeros,
            tails=np.zeros(seen.counts.shape),
            span=zeros + span,
            controls=np.zeros(zeros.shape, dtype=bool),
            slope=np.zeros((*zeros.shape, seen.x_means.shape[-1])),
            expected=np.zeros(seen.counts.shape) + expected,
        )

    def is_read(self, counts: Ints, noise: Assumed) -> Bools:
        """`(n, G, K)` which instruments of a block are charged their observed squares."""
        return self.reads[..., None] & (counts >= (FEWEST_READ if noise.level == "steps" else 1))


def prior(horizon: float = math.inf) -> Floats:
    """The bets' weights: as `track-iv` spends δ over the pulls, and none on runs too long."""
    suited = (WINNING_SCORE / BETS) ** 2
    weights = preference(suited) * (suited <= max(PAST_HORIZON * horizon, suited[0]))
    return weights / weights.sum()


def bernstein(reach: Floats) -> Floats:
    """ψ, with `exp(u − ψ·u²) ≤ 1 + u` for every `u ≥ −reach`. It is ½ at 0, and infinite from 1."""
    c = reach.clip(1e-4, 1 - 1e-12)
    return np.where(reach < 1, np.where(reach > 0, (-np.log1p(-c) - c) / c**2, 0.5), np.inf)


def boundary(penalties: Floats, weights: Floats, delta: float) -> Floats:
    """The `S` at which the mixture of `exp(λS − penalty)` over `BETS` reaches `1/delta`.

    Newton's steps come down on it from above, so the result is never too small.

    Args:
        penalties: One for each bet, with any leading axes.
        weights: The `prior`.
    """
    size = np.count_nonzero(weights)
    bets = BETS[:size]
    costs = np.minimum(penalties[..., :size], NEVER) - np.log(weights[:size] * delta)
    found = (costs / bets).min(axis=-1)
    for _ in range(NEWTON_STEPS):
        terms = np.exp(np.clip(found[..., None] * bets - costs, -700, 0))
        total = terms.sum(axis=-1)
        found = found - total * np.log(np.maximum(total, 1)) / np.vecdot(terms, bets)
    return found


def squares_bound(terms: Floats | Ints, delta: float, tilt: float) -> Floats:
    """What a running sum of squared noises of proxy 1 stays below, but for a chance of `delta`.

    Any fixed `tilt` between 0 and 1 is valid. A small one suits many terms.
    """
    return (terms * math.log(1 / (1 - tilt)) + 2 * math.log(1 / delta)) / tilt


def pairing_mass(weights: Floats, counts: Ints) -> Floats:
    """`(P, K)` each instrument's `Σ w²`, when pulls of opposite signs are matched in pairs.

    A pair from instruments `k` and `l` has the weight `w = max(|a_k|, |a_l|)`. Where all weights
    have one size, this is `counts · a²`. Both arguments may have leading axes.
    """
    order = np.argsort(np.abs(weights), axis=-1)
    ranked = np.take_along_axis(weights, order, axis=-1)
    sizes = np.abs(ranked)
    flows = sizes * np.take_along_axis(counts[..., None, :], order, axis=-1)
    mass = np.zeros(weights.shape)
    for side in (ranked > 0, ranked < 0):
        opposite = flows * ~side
        larger = (opposite * sizes)[..., ::-1].cumsum(axis=-1)[..., ::-1]
        mass += side * flows * (sizes * opposite.cumsum(axis=-1) + larger)
    mass = ratio(mass, flows.sum(axis=-1, keepdims=True) / 2)
    return np.take_along_axis(mass, order.argsort(axis=-1), axis=-1)


def less_level(block: Batch) -> Floats:
    """`(K, d + 1)` the block's means, less their own mean. A large level loses no digits."""
    most_pulled = block.counts.argmax(axis=-1)[..., None, None]
    return iv.centre(block.counts, block.means - np.take_along_axis(block.means, most_pulled, -2))


@dataclass
class WeightedSums:
    """Each segment's part of each sum, with what its margin needs. Every array is `(n, G, P, …)`.

    Attributes:
        totals: `b = Σ a·x`, and then `g = Σ a·y`.
        squares: `Σ a²`.
        assumed: `V₀`, the part of the variance that is charged at the proxy.
        scatter: `V₁`, the part that is read from the data, as a quadratic form in `(−θ, 1)`.
        fourth: `Q`, the price of reading it where only the proxy bounds the tails.
        reach: `A`, the largest `|a|·R`. It is the price where the span bounds them instead.
        largest: The largest factor on a mean that `scatter` leaves out.
        means_left_out: The number of such means.
    """

    totals: Floats
    scatter: Floats
    squares: Floats
    assumed: Floats
    fourth: Floats
    reach: Floats
    largest: Floats
    means_left_out: Floats

    @classmethod
    def empty(cls, shape: tuple[int, ...], dimension: int) -> WeightedSums:
        """Sums of no pulls."""
        width = dimension + 1
        return cls(
            np.zeros((*shape, width)), np.zeros((*shape, width, width)), *np.zeros((6, *shape))
        )

    def add(self, weights: Floats, block: Batch, charges: Charges, noise: Assumed) -> None:
        """Take an `(n, G, K)` block. The `(n, G, P, K)` weights and the charges came before it."""
        counts, means = block.counts, block.means
        if noise.level != "fixed":
            weights = weights - ratio(times(weights, counts), block.totals[..., None])[..., None]
            means = less_level(block)
        self.totals += (weights * counts[..., None, :]) @ means
        self.squares += times(weights**2, counts)

        if noise.level == "moving":
            mass = pairing_mass(weights, counts)
            self.assumed += 2 / math.e * noise.proxy[..., None] * mass.sum(axis=-1)
            spread = block.scatter / np.maximum(counts, 1)[..., None, None]
            self._read(mass, spread + 2 * outer(means, means))
            return

        is_read = charges.is_read(counts, noise)
        self.assumed += noise.proxy[..., None] * times(weights**2, counts * ~is_read)
        if not is_read.any():
            return
        weights, moments = weights * is_read[..., None, :], block.scatter
        factors = (1 + charges.slack[..., None, None]) * weights**2
        self.fourth += times((weights * charges.tails[..., None, :]) ** 4, counts)
        self.reach = np.maximum(self.reach, charges.span[..., None] * np.abs(weights).max(axis=-1))
        if noise.level == "fixed":
            moments = moments + counts[..., None, None] * outer(means, means)
        else:
            # The block's level is unknown, so each instrument's mean noise is unseen.
            self.largest = np.maximum(self.largest, factors.max(axis=-1))
            self.means_left_out += is_read.sum(axis=-1, keepdims=True)
        self._read(factors, moments)

    def _read(self, mass: Floats, moments: Floats) -> None:
        self.scatter += (mass @ moments.reshape(*moments.shape[:-2], -1)).reshape(
            self.scatter.shape
        )

    def penalties(self, observed: Floats, across_segments: bool) -> Floats:
        """Ψ for each sum and each of `BETS`.

        Args:
            observed: `(n, G, P)` an upper bound on `V₁`.
            across_segments: Whether the segments' parts make one sum. Their axis is then gone.
        """
        parts, reach = np.stack([self.assumed, observed, self.fourth]), self.reach
        if across_segments:
            parts, reach = parts.sum(axis=2), reach.max(axis=1)
        assumed, observed, fourth = parts[..., None]
        psi = bernstein(BETS * reach[..., None]) if reach.any() else np.array(0.5)
        is_valid = np.isfinite(psi)
        second = assumed / 2 + np.where(is_valid, psi, 0.0) * observed
        return np.where(is_valid, BETS**2 * second + BETS**4 * fourth, NEVER)
