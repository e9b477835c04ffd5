"""Weighted sums of pulls, and how far their noise can ever stray.

At the true θ, `Σ a(z)·(y − xᵀθ)` is a weighted sum of noise, for any weights `a` that were fixed
before the pulls. Where the level drifts, weights that sum to zero over a block remove it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch, outer
from cpet_gym.support.arrays import Bools, Floats, Ints

Level: TypeAlias = Literal["fixed", "steps", "moving"]
"""The outcome's level never moves, moves only between blocks, or moves at any time."""

BETS = 24 / 1.5 ** np.arange(68)
"""The values of λ that the mixture averages over, in units of each sum's own scale."""

_DENSITY = 0.8 * np.exp(-(BETS**2) / 2) + 0.2 / 6 * np.exp(-((BETS / 6) ** 2) / 2)
PRIOR = BETS * _DENSITY / (BETS @ _DENSITY)
"""Their weights: a half-normal law, with a fifth of it spread six times as wide for short runs."""

CUBIC = (3 / math.e) ** 1.5 / 3
"""`E exp(u − u²/2) ≤ exp(CUBIC·σ³)` for any `u` with the sub-Gaussian proxy σ²."""

FEWEST_READ = 30
"""Where the level steps, fewer pulls of an instrument in a block are charged at the proxy."""


@dataclass(frozen=True)
class Assumed:
    """What is assumed of `y − xᵀθ`, less the level.

    Attributes:
        proxy: A sub-Gaussian variance proxy σ².
        span: A bound `R` on its size, or infinity.
        level_range: A bound on how far a moving level moves within a block, if one is known.
    """

    proxy: float
    span: float = math.inf
    level: Level = "fixed"
    level_range: float | None = None


def bernstein(reach: Floats) -> Floats:
    """ψ, with `exp(u − ψ·u²) ≤ 1 + u` for every `u ≥ −reach`. It is ½ at 0, and infinite from 1."""
    c = reach.clip(1e-4, 1 - 1e-12)
    return np.where(reach < 1, np.where(reach > 0, (-np.log1p(-c) - c) / c**2, 0.5), np.inf)


def boundary(penalties: Floats, delta: float) -> Floats:
    """`(P,)` the `S` at which the mixture of `exp(λS − penalty)` over `BETS` reaches `1/delta`.

    Newton's steps come down on it from above, so the result is never too small.
    """
    costs = np.minimum(penalties, 1e200) - np.log(PRIOR * delta)
    found = (costs / BETS).min(axis=1)
    for _ in range(3):
        terms = np.exp(np.minimum(np.outer(found, BETS) - costs, 0))
        total = terms.sum(axis=1)
        found -= total * np.log(np.maximum(total, 1)) / np.maximum(terms @ BETS, 1e-300)
    return found


def squares_bound(terms: int, delta: float, tilt: float) -> float:
    """What a running sum of squared noises of proxy 1 stays below, but for a chance of `delta`.

    Any fixed `tilt` between 0 and 1 is valid. A small one suits many terms.
    """
    return (terms * math.log(1 / (1 - tilt)) + 2 * math.log(1 / delta)) / tilt


def pairing_mass(weights: Floats, counts: Ints) -> Floats:
    """`(P, K)` each instrument's `Σ w²`, when pulls of opposite signs are matched in pairs.

    A pair from instruments `k` and `l` has the weight `w = max(|a_k|, |a_l|)`. Where all weights
    have one size, this is `counts · a²`.
    """
    order = np.argsort(np.abs(weights), axis=1)
    ranked = np.take_along_axis(weights, order, axis=1)
    sizes = np.abs(ranked)
    flows, mass = sizes * counts[order], np.zeros(weights.shape)
    for side in (ranked > 0, ranked < 0):
        opposite = flows * ~side
        larger = (opposite * sizes)[:, ::-1].cumsum(axis=1)[:, ::-1]
        mass += side * flows * (sizes * opposite.cumsum(axis=1) + larger)
    mass /= np.maximum(flows.sum(axis=1, keepdims=True) / 2, 1e-300)
    return np.take_along_axis(mass, order.argsort(axis=1), axis=1)


class WeightedSums:
    """`P` sums, each with what its margin needs.

    Args:
        scales: `(P,)` the size of noise at which each sum's margin should be tightest.

    Attributes:
        sums: `(P, d + 1)` `b = Σ a·x`, then `g = Σ a·y`.
        squares: `(P,)` `Σ a²`.
        assumed: `(P,)` the part of the variance `V` that is charged at the proxy.
        scatter: `(P, d + 1, d + 1)` the part that is read from the data, as a quadratic form in
            `(−θ, 1)`. None while there is none.
        cubes: `(P,)` `C`, the price of reading it where only the proxy bounds the tails.
        reach: `(P,)` the largest `|a|·R`, the price where the span bounds them instead.
        largest: `(P,)` the largest `a²` on a mean that `scatter` leaves out.
        means_left_out: The number of such means.
    """

    def __init__(self, scales: Floats, dimension: int, noise: Assumed) -> None:
        self.scales, self.noise = scales, noise
        self.sums = np.zeros((len(scales), dimension + 1))
        self.squares, self.assumed, self.cubes, self.reach, self.largest = np.zeros(
            (5, len(scales))
        )
        self.scatter: Floats | None = None
        self.means_left_out = 0

    def add(self, weights: Floats, block: Batch, variance: float = math.inf) -> None:
        """Take a block. The `(P, K)` weights and the guess at the variance were fixed before it.

        The guess only picks the cheapest of three valid charges: the proxy, or the block's own
        scatter with either price. A moving level has a charge of its own.
        """
        counts, means = block.counts, block.means
        proxy, span, level = self.noise.proxy, self.noise.span, self.noise.level
        if level != "fixed":
            weights = weights - (weights @ counts)[:, None] / block.total
            means = iv.centre(counts, means - means[counts.argmax()])
        self.sums += (weights * counts) @ means
        self.squares += weights**2 @ counts
        if level == "moving":
            mass = pairing_mass(weights, counts)
            self.assumed += 2 / math.e * proxy * mass.sum(axis=1)
            spread = block.scatter / np.maximum(counts, 1)[:, None, None]
            self._read(mass, spread + 2 * outer(means, means))
            return
        read = (variance < proxy) & (counts >= (FEWEST_READ if level == "steps" else 1))
        self.assumed += proxy * (weights**2 @ (counts * ~read))
        if not read.any():
            return
        weights, moments = weights * read, block.scatter
        if 2 * span * variance < proxy**1.5:
            self.reach = np.maximum(self.reach, span * np.abs(weights).max(axis=1))
        else:
            self.cubes += CUBIC * proxy**1.5 * (np.abs(weights) ** 3 @ counts)
        if level == "fixed":
            moments = moments + counts[:, None, None] * outer(means, means)
        else:
            # The block's level is unknown, so each instrument's mean noise is unseen.
            self.largest = np.maximum(self.largest, (weights**2).max(axis=1))
            self.means_left_out += int(read.sum())
        self._read(weights**2, moments)

    def margins(self, most: Callable[[Floats], Floats], delta: float, spare: float) -> Floats:
        """`(P,)` what each `g − bᵀθ` stays below at all times, but for a chance of `delta`.

        Args:
            most: Gives the largest value of each quadratic form over a set that holds θ.
            spare: The chance, shared by all the sums, that the means left out are too large.
        """
        if not self.noise.proxy and self.noise.level != "moving":
            return np.zeros(len(self.scales))
        bets = BETS / self.scales[:, None]
        penalties = bets**2 * (self.assumed[:, None] / 2 + bets * self.cubes[:, None])
        if self.scatter is not None:
            unseen = self.noise.proxy * squares_bound(self.means_left_out, spare, 0.5)
            read = np.maximum(most(self.scatter) + unseen * self.largest, 1e-300)
            penalties += bernstein(bets * self.reach[:, None]) * read[:, None] * bets**2
        return self.scales * boundary(penalties, delta)

    def keep(self, kept: Bools) -> None:
        """Forget the other sums."""
        for name, values in list(vars(self).items()):
            if isinstance(values, np.ndarray):
                setattr(self, name, values[kept])

    def _read(self, mass: Floats, moments: Floats) -> None:
        found = (mass @ moments.reshape(len(moments), -1)).reshape(-1, *moments.shape[1:])
        self.scatter = found if self.scatter is None else self.scatter + found
