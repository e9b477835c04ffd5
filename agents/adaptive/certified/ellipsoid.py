"""An ellipsoid that holds θ at all times, while the outcome's level is fixed, steps or moves.

It is the coarse half of `certified-iv`'s confidence set, which `PairTests` cuts finely. Under drift
it rests on comparisons within blocks alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from agents.adaptive.certified.sums import Assumed, WeightedSums
from agents.estimators import common_offset
from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats

BALL_WEIGHT = 0.01
"""ω: under drift, the weight of `‖θ‖ ≤ B`, which bounds what the lost level leaves free."""


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The set `centre + root·u` for `|u| ≤ 1`.

    Attributes:
        centre: `(d,)` the IV estimate.
        root: `(d, d)`, or None for the whole space.
    """

    centre: Floats
    root: Floats | None = None

    @classmethod
    def within_ball(cls, rows: Floats, radius: float) -> Ellipsoid:
        """One that holds each θ with `‖rows·(−θ, 1)‖ ≤ 1` and `‖θ‖ ≤ radius`. It needs `d` rows."""
        rows = math.sqrt(1 - BALL_WEIGHT) * rows
        rotation, scales, basis = np.linalg.svd(rows[:, :-1], full_matrices=False)
        lengths = 1 / np.hypot(scales, math.sqrt(BALL_WEIGHT) / radius)
        return cls(basis.T @ (scales * lengths**2 * (rows[:, -1] @ rotation)), basis.T * lengths)

    def bounds(self, directions: Floats) -> Floats:
        """`(m, 2)` the least and greatest of `directions @ θ` over the set."""
        if self.root is None:
            return np.tile([-np.inf, np.inf], (len(directions), 1))
        widths = np.linalg.norm(directions @ self.root, axis=1)
        return (directions @ self.centre)[:, None] + widths[:, None] * [-1, 1]

    def least_within(self, directions: Floats, normals: Floats, levels: Floats) -> Floats:
        """The least of each `direction @ θ` over the part of the set with `normal @ θ ≥ level`."""
        assert self.root is not None
        v, b = directions @ self.root, normals @ self.root
        reach = np.linalg.norm(v, axis=1)
        length = np.maximum(np.linalg.norm(b, axis=1), 1e-150)
        b = b / length[:, None]
        height = np.clip((levels - normals @ self.centre) / length, -1, 1)
        along = (v * b).sum(axis=1)
        across = np.linalg.norm(v - along[:, None] * b, axis=1)
        on_the_cut = along * height - across * np.sqrt(1 - height**2)
        binding = (-along < height * reach) & (length > 1e-150)
        return directions @ self.centre + np.where(binding, on_the_cut, -reach)

    def most(self, forms: Floats) -> Floats:
        """`(P,)` at least the largest `(−θ, 1)ᵀ·form·(−θ, 1)` over the set, for each form."""
        assert self.root is not None
        point = np.append(-self.centre, 1.0)
        slopes = forms @ point
        linear = 2 * np.linalg.norm(slopes[:, :-1] @ self.root, axis=1)
        curved = np.linalg.norm(self.root.T @ forms[:, :-1, :-1] @ self.root, axis=(1, 2))
        rounding = 1e-15 * np.abs(forms) @ np.abs(point) @ np.abs(point)
        return np.maximum(slopes @ point + linear + curved, 0) + rounding


def rounding(seen: Batch) -> float:
    """An allowance for floating-point error in a weighted sum, per unit of `√Σa²`."""
    return 2e-15 * float(np.abs(seen.y_means).max()) * math.sqrt(seen.total)


def prior_pulls(span: int) -> float:
    """The prior precision Λ, in pulls of each of `span` independent instruments.

    Each dimension adds `log(1 + pulls/Λ)` to the squared radius, so many call for a large one.
    """
    return float(min(4 * span, 100))


def fixed_level(features: Floats | None, seen: Batch, proxy: float, delta: float) -> Ellipsoid:
    """The ellipsoid from the self-normalised bound on `Σ z·ε`, for `Model.features`."""
    offset = common_offset(seen.x_means, seen)
    sums = seen.counts[:, None] * seen.means
    sums[:, -1] = seen.counts * (seen.y_means - offset)
    if features is None:
        prior = prior_pulls(len(sums))
        rows = sums / np.sqrt(seen.counts + prior)[:, None]
        log_volume = float(np.log1p(seen.counts / prior).sum())
    else:
        size, span = features.shape
        gram = (features.T * seen.counts) @ features
        rows, log_volume = whiten(gram, features.T @ sums, prior_pulls(span) * span / size)
    d = seen.x_means.shape[1]
    if (found := iv.solve(rows[:, :-1])).rank < d:
        return Ellipsoid(np.zeros(d))
    radius = radius_of(log_volume, proxy, delta) + rounding(seen)
    return Ellipsoid(found.estimate(rows[:, -1]) + offset, radius * found.root)


def whiten(gram: Floats, sums: Floats, prior: float) -> tuple[Floats, float]:
    """`V^(−½)·sums` and `log det V − log det Λ`, where `V = gram + Λ` and `Λ = prior·I`."""
    spreads, axes = np.linalg.eigh(gram)
    spreads = np.maximum(spreads, 0) + prior
    return axes.T @ sums / np.sqrt(spreads)[:, None], float(np.log(spreads / prior).sum())


def radius_of(log_volume: float, proxy: float, delta: float) -> float:
    """`r`, which `‖V^(−½) Σ φ·ε‖` ever exceeds with a chance of `delta` at most."""
    return math.sqrt(proxy * (log_volume + 2 * math.log(1 / delta)))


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
