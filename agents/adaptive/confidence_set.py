"""A confidence set for θ that holds at all times: an ellipsoid, cut by one half-space per pair.

Both rest on one fact: at the true θ, `Σ a(z)·(y − xᵀθ) = Σ a(z)·ε` is a martingale for any weights
`a` fixed before the pulls. docs/certified-iv.md has the theorem and its proof, in these names.
"""

from __future__ import annotations

import math

import numpy as np

from agents.estimators import common_offset
from agents.inference.model import Model
from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats, Ints

MIXTURE_PULLS = 300
"""A pair's ρ is worth this many pulls per dimension. The ellipsoid settles shorter runs."""

RIDGE = 0.01
"""This share of past pulls keeps the weights tame where a batch alone says next to nothing."""


class Ellipsoid:
    """The set `centre + root·u` for `|u| ≤ 1`, from the self-normalised bound on `Σ z·ε`.

    Attributes:
        centre: `(d,)` the IV estimate.
        root: `(d, d)`, or None while the set is unbounded.
        errors: `(d, d)` the same axes, at the length of one standard error under the proxy.
        rounding: An allowance for floating-point error, per unit of `√Σa²`.
    """

    def __init__(self, model: Model, batch: Batch, proxy: float, delta: float) -> None:
        offset = common_offset(batch.x_means, batch)
        sums = batch.counts[:, None] * batch.means
        sums[:, -1] = batch.counts * (batch.y_means - offset)
        # The prior precision Λ is one pull of each instrument, in the mean over a spanning set.
        if (features := model.features) is None:
            whitened = sums / np.sqrt(batch.counts + 1.0)[:, None]
            log_volume = float(np.log1p(batch.counts).sum())
        else:
            prior = features.shape[1] / len(features)
            spreads, axes = np.linalg.eigh((features.T * batch.counts) @ features)
            spreads = np.maximum(spreads, 0) + prior
            whitened = (features @ axes).T @ sums / np.sqrt(spreads)[:, None]
            log_volume = float(np.log(spreads / prior).sum())
        self.rounding = 2e-15 * float(np.abs(batch.y_means).max()) * math.sqrt(batch.total)
        self.centre = np.zeros(batch.x_means.shape[1])
        self.root: Floats | None = None
        if (found := iv.solve(whitened[:, :-1])).rank == len(self.centre):
            self.centre, root = found.estimate(whitened[:, -1]) + offset, found.root
            radius = math.sqrt(proxy * (log_volume + 2 * math.log(1 / delta))) + self.rounding
            self.root, self.errors = radius * root, math.sqrt(proxy) * root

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


class PairTests:
    """For each pair of targets, a weighted sum of pulls that aims at their difference alone.

    The ellipsoid pays for all `d` dimensions. These sums pay for one, and leave to the ellipsoid
    only the small part by which they miss the difference.

    Attributes:
        first, second: `(P,)` the targets of each pair.
        directions: `(P, d)` their differences `v`.
        sums: `(P, d + 1)` `b = Σ a·x`, then `g = Σ a·y`.
        squares: `(P,)` `q = Σ a²`.
        aims: `(P,)` κ, where `b` is steered towards `κ·v`.
        scales: `(P,)` the mixture's ρ, fixed with the first weights.
    """

    def __init__(self, targets: Floats, active: Ints) -> None:
        self.first, self.second = active[np.array(np.triu_indices(len(active), 1))]
        self.directions = targets[self.first] - targets[self.second]
        self.sums = np.zeros((len(self.first), targets.shape[1] + 1))
        self.squares, self.aims, self.scales = np.zeros((3, len(self.first)))
        self._weights: Floats | None = None

    def aim(self, arms: Floats, seen: Ints, planned: Ints) -> None:
        """Fix the weights `a(z)` of the next batch. They depend on the past alone."""
        self._weights = None
        if (root := iv.covariance_root(arms, planned + RIDGE * seen)) is None:
            return
        variances = ((self.directions @ root) ** 2).sum(axis=1)
        information = 1 / np.where(variances > 0, variances, np.inf)
        if not self.scales.any():
            self.scales = np.maximum(
                information * MIXTURE_PULLS * len(root) / planned.sum(), 1e-150
            )
        self.aims += information
        missing = self.aims[:, None] * self.directions - self.sums[:, :-1]
        self._weights = (missing @ root) @ (arms @ root).T

    def add(self, batch: Batch) -> None:
        """Take the batch that the weights were fixed for."""
        if self._weights is not None:
            self.sums += (self._weights * batch.counts) @ batch.means
            self.squares += self._weights**2 @ batch.counts
            self._weights = None

    def margins(self, proxy: float, delta: float) -> Floats:
        """`(P,)` what `Σ a·ε` stays below at all times, but for a chance of `delta`."""
        scales = np.maximum(self.scales, 1e-150)
        total = self.squares + scales
        return np.sqrt(2 * proxy * total * np.log1p(np.sqrt(total / scales) / (2 * delta)))

    def lower_bounds(self, ellipsoid: Ellipsoid, proxy: float, delta: float) -> Floats:
        """`(2, P)` the least lead of the first target over the second, and the reverse."""
        margins = self.margins(proxy, delta) + ellipsoid.rounding * np.sqrt(self.squares)
        normals, outcomes = self.sums[:, :-1], self.sums[:, -1]
        return ellipsoid.least_within(
            np.vstack([self.directions, -self.directions]),
            np.vstack([normals, -normals]),
            np.concatenate([outcomes - margins, -outcomes - margins]),
        ).reshape(2, -1)

    def keep(self, active: Ints) -> None:
        """Forget the pairs that have lost a target."""
        kept = np.isin(self.first, active) & np.isin(self.second, active)
        for name in ("first", "second", "directions", "sums", "squares", "aims", "scales"):
            setattr(self, name, getattr(self, name)[kept])
