"""An ellipsoid that holds θ at all times, while the outcome's level is fixed, steps or moves.

It is the coarse half of `certified-iv`'s confidence set, which `Comparisons` cuts finely. Under
drift it rests on comparisons within blocks alone. There are `n` answers to find, each from `G`
segments. Every segment has an ellipsoid of its own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from agents.adaptive.certified.sums import Assumed, Charges, WeightedSums, boundary, less_level
from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch, residual_contrast
from cpet_gym.support.arrays import Bools, Floats, along, ratio, times

BALL_WEIGHT = 0.01
"""ω: under drift, the weight of `‖θ‖ ≤ B`, which bounds what the lost level leaves free."""

SUM_ROUNDING = 2e-15
"""The relative error of a weighted sum of pulls."""

FORM_ROUNDING = 1e-15
"""The relative error of a quadratic form's terms. Beside a high level, it swamps the noise."""

REFINEMENTS = 2
"""How often in one look an ellipsoid bounds the scatter, which then gives a smaller ellipsoid."""

MOST_SUMMED = 64
"""With a fixed level, only up to this many instruments get a sum each. The ellipsoid around their
intervals grows with the root of their number."""


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The set `centre + root·u` for `|u| ≤ 1`. Every array may have leading axes.

    Attributes:
        centre: `(d,)`.
        root: `(d, d)`.
        is_bounded: False where the set is the whole space. The other two then mean nothing.
    """

    centre: Floats
    root: Floats
    is_bounded: Bools

    @classmethod
    def of_rows(cls, rows: Floats, radius: Floats, offset: Floats) -> Ellipsoid:
        """One that holds each θ with `‖rows·(offset − θ, 1)‖ ≤ radius`."""
        centre, root, is_bounded = iv.solve_full_rank(rows[..., :-1], rows[..., -1])
        return cls(centre + offset[..., None], radius[..., None, None] * root, is_bounded)

    @classmethod
    def within_ball(cls, rows: Floats, radius: Floats) -> Ellipsoid:
        """One that holds each θ with `‖rows·(−θ, 1)‖ ≤ 1` and `‖θ‖ ≤ radius`. It needs `d` rows."""
        rows = math.sqrt(1 - BALL_WEIGHT) * rows
        rotation, scales, basis = np.linalg.svd(rows[..., :-1], full_matrices=False)
        lengths = 1 / np.hypot(scales, math.sqrt(BALL_WEIGHT) / radius[..., None])
        centre = times(basis.mT, scales * lengths**2 * times(rotation.mT, rows[..., -1]))
        return cls(centre, basis.mT * lengths[..., None, :], np.ones(rows.shape[:-2], dtype=bool))

    def smaller(self, other: Ellipsoid) -> Ellipsoid:
        """Whichever of the two has less volume."""
        own, others = (
            np.where(each.is_bounded, np.linalg.slogdet(each.root)[1], np.inf)
            for each in (self, other)
        )
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Ellipsoid(*(np.where(along(own < others, a), a, b) for a, b in pairs))

    def bounds(self, directions: Floats) -> Floats:
        """`(m, 2)` the least and greatest of `directions @ θ` over the set."""
        widths = np.linalg.norm(directions @ self.root, axis=-1)
        widths = np.where(self.is_bounded[..., None], widths, np.inf)
        return times(directions, self.centre)[..., None] + widths[..., None] * [-1, 1]

    def least_within(self, directions: Floats, normals: Floats, levels: Floats) -> Floats:
        """`(n, P)` the least of each `Σ direction·θ`, where `Σ normal·θ ≥ level`.

        The sums are over the segments, so both vectors are `(n, G, P, d)`. Side by side, their `u`
        have a length of `√G` at most.
        """
        n, segments, size, _ = directions.shape

        def side_by_side(vectors: Floats) -> Floats:
            return math.sqrt(segments) * (vectors @ self.root).swapaxes(1, 2).reshape(n, size, -1)

        v, b = side_by_side(directions), side_by_side(normals)
        reach, length = np.linalg.norm(v, axis=-1), np.linalg.norm(b, axis=-1)
        b = ratio(b, length[..., None])
        above_centre = levels - times(normals, self.centre).sum(axis=1)
        height = ratio(np.clip(above_centre, -length, length), length, -1.0)
        along_cut = np.vecdot(v, b)
        across = np.linalg.norm(v - along_cut[..., None] * b, axis=-1)
        on_the_cut = along_cut * height - across * np.sqrt(1 - height**2)
        is_binding = -along_cut < height * reach
        least = times(directions, self.centre).sum(axis=1) + np.where(
            is_binding, on_the_cut, -reach
        )
        return np.where(self.is_bounded.all(axis=1, keepdims=True), least, -np.inf)

    def most(self, forms: Floats) -> Floats:
        """`(P,)` at least the largest `(−θ, 1)ᵀ·form·(−θ, 1)` over the set, for each form."""
        point, root = residual_contrast(self.centre)[..., None, :], self.root[..., None, :, :]
        slopes = times(forms, point)
        linear = 2 * np.linalg.norm(slopes[..., :-1] @ self.root, axis=-1)
        curved = np.linalg.norm(root.mT @ forms[..., :-1, :-1] @ root, axis=(-2, -1))
        rounding = FORM_ROUNDING * np.vecdot(times(np.abs(forms), np.abs(point)), np.abs(point))
        most = np.maximum(np.vecdot(slopes, point) + linear + curved, 0) + rounding
        return np.where(self.is_bounded[..., None], most, np.inf)


def prior_pulls(span: int) -> float:
    """The prior precision Λ, in pulls of each of `span` independent instruments.

    Each dimension adds `log(1 + pulls/Λ)` to the squared radius, so many call for a large one.
    """
    return float(min(4 * span, 100))


def whiten(gram: Floats, sums: Floats, prior: float) -> tuple[Floats, Floats]:
    """`V^(−½)·sums` and `log det V − log det Λ`, where `V = gram + Λ` and `Λ = prior·I`."""
    spreads, axes = np.linalg.eigh(gram)
    spreads = np.maximum(spreads, 0) + prior
    return axes.mT @ sums / np.sqrt(spreads)[..., None], np.log(spreads / prior).sum(axis=-1)


def radius_of(log_volume: Floats, proxy: Floats, delta: float) -> Floats:
    """`r`, which `‖V^(−½) Σ φ·ε‖` ever exceeds with a chance of `delta` at most."""
    return np.sqrt(proxy * (log_volume + 2 * math.log(1 / delta)))


@dataclass(init=False)
class Enclosure:
    """The ellipsoids, and the running sums that they follow from.

    There are two kinds. One comes from the self-normalised bound, which charges the proxy. The
    other comes from one weighted sum for each instrument, which is charged its observed squares.
    Where both apply, each has half of `delta`, and the smallest so far is kept.

    Args:
        features: `Model.features`.
        delta: The chance that one segment's ellipsoid ever loses its θ.

    Attributes:
        seen: `(n, G, K)` every block so far.
        gram, centred: Under drift, `Σ φφᵀ` and `Σ φ·(x, y)` for the centred one-hot code φ.
        sums: The instruments' sums, or None where they would not help.
    """

    ellipsoid: Ellipsoid

    def __init__(self, noise: Assumed, empty: Batch, features: Floats | None, delta: float) -> None:
        *leading, size, d = empty.x_means.shape
        self.noise, self.seen, self.features = noise, empty, features
        self.ellipsoid = Ellipsoid.of_rows(empty.means, np.ones(leading), np.zeros(leading))

        is_moving = noise.level == "moving"
        is_bounded = np.isfinite(noise.span).all() and noise.proxy.all() and size <= MOST_SUMMED
        has_sums = is_moving or (noise.level == "fixed" and is_bounded)
        self.sums = WeightedSums.empty(empty.counts.shape, d) if has_sums else None
        self.is_self_normalised = not is_moving or bool(np.isfinite(noise.level_range).all())
        self.delta = delta / 2 if has_sums and self.is_self_normalised else delta
        if noise.level != "fixed":
            self.gram, self.centred = np.zeros((*leading, size, size)), np.zeros(empty.means.shape)

    @property
    def allowance(self) -> Floats:
        """`(n, G)` for floating-point error in a weighted sum, per unit of `√Σa²`."""
        lost_level = 0.0 if self.noise.level == "fixed" else self.noise.ball
        largest = np.abs(self.seen.y_means).max(axis=-1) + lost_level
        return SUM_ROUNDING * largest * np.sqrt(self.seen.totals)

    def add(self, block: Batch, scale: Floats | None) -> None:
        """Take a block. The noise's `(n, 1)` scale was fixed before it, or is not yet known."""
        self.seen += block
        unit = np.eye(block.counts.shape[-1])
        if self.noise.level != "fixed":
            shares = ratio(block.counts, block.totals[..., None])
            self.gram += block.counts[..., None] * (unit - shares[..., None, :])
            self.centred += block.counts[..., None] * less_level(block)
        if self.sums is not None and scale is not None:
            weights = np.broadcast_to(
                unit / scale[..., None, None], (*block.counts.shape, len(unit))
            )
            self.sums.add(weights, block, Charges.observed(block, self.noise.span), self.noise)

    def narrow(self, prior: Floats) -> None:
        """Bring the ellipsoids up to date with the blocks so far, given the bets' weights."""
        if self.sums is None:
            self.ellipsoid = self._self_normalised()
            return
        if self.is_self_normalised:
            self.ellipsoid = self.ellipsoid.smaller(self._self_normalised())
        for _ in range(REFINEMENTS):
            self.ellipsoid = self.ellipsoid.smaller(self._from_sums(self.sums, prior))

    def most(self, forms: Floats) -> Floats:
        """`(n, G, P)` `Ellipsoid.most`. Under drift, that over the ball counts if it is less."""
        most = self.ellipsoid.most(forms)
        if self.noise.level == "fixed":
            return most
        centre = np.zeros_like(self.ellipsoid.centre)
        root = self.noise.ball[..., None, None] * np.eye(centre.shape[-1])
        return np.minimum(most, Ellipsoid(centre, root, np.array(True)).most(forms))

    def _self_normalised(self) -> Ellipsoid:
        seen, noise, size = self.seen, self.noise, self.seen.counts.shape[-1]
        if noise.level != "fixed":
            proxy = noise.proxy + (noise.level_range**2 if noise.level == "moving" else 0.0)
            rows, log_volume = whiten(self.gram, self.centred, prior_pulls(size))
            radius = radius_of(log_volume, proxy, self.delta) + self.allowance
            return Ellipsoid.within_ball(ratio(rows, radius[..., None, None]), noise.ball)

        offset = iv.common_level(seen.x_means, seen.counts, seen.y_means)
        sums = seen.counts[..., None] * seen.means
        sums[..., -1] = seen.counts * (seen.y_means - offset[..., None])
        if self.features is None:
            rows = sums / np.sqrt(seen.counts + prior_pulls(size))[..., None]
            log_volume = np.log1p(seen.counts / prior_pulls(size)).sum(axis=-1)
        else:
            span = self.features.shape[-1]
            gram = (self.features.mT * seen.counts[..., None, :]) @ self.features
            rows, log_volume = whiten(
                gram, self.features.mT @ sums, prior_pulls(span) * span / size
            )
        radius = radius_of(log_volume, noise.proxy, self.delta) + self.allowance
        return Ellipsoid.of_rows(rows, radius, offset)

    def _from_sums(self, sums: WeightedSums, prior: Floats) -> Ellipsoid:
        """Each instrument's sum has a margin for both signs. The ellipsoid surrounds that box."""
        size, observed = sums.squares.shape[-1], self.most(sums.scatter)
        is_usable = np.asarray(np.isfinite(observed).all(axis=-1))
        penalties = sums.penalties(np.where(is_usable[..., None], observed, 0.0), False)
        margins = boundary(penalties, prior, self.delta / (2 * size))
        margins += self.allowance[..., None] * np.sqrt(sums.squares)
        rows = sums.totals * is_usable[..., None, None] / (math.sqrt(size) * margins[..., None])
        if self.noise.level == "fixed":
            return Ellipsoid.of_rows(rows, np.ones(is_usable.shape), np.zeros(is_usable.shape))
        return Ellipsoid.within_ball(rows, self.noise.ball)
