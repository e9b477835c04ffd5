"""Jointly Gaussian `(η, ε)`."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from cpet_gym.noise.base import Noise
from cpet_gym.noise.stacks import for_rows
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats, Ints, frozen
from cpet_gym.support.errors import InputError


class GaussianNoise(Noise):
    """Normal means and Wishart second moments, exact at any count.

    Args:
        arms: `(K, d)` mean treatment `Γᵀz` of each instrument.
        theta: `(d,)` the outcome's coefficients.
        noise_cov: `(d + 1, d + 1)` covariance of `(η, ε)`. It may be singular.
    """

    stacks = True
    by_instrument = ("_means",)
    by_instance = ("_root",)

    def __init__(self, arms: Floats, theta: Floats, noise_cov: object) -> None:
        d = len(theta)
        covariance = checks.array("noise_cov", noise_cov, (d + 1, d + 1))
        factor = _square_root(covariance)
        factor[d] += theta @ factor[:d]
        self._factor = frozen(factor)
        self._means = frozen(np.column_stack([arms, arms @ theta]))
        self.noise_bound = float(factor[d] @ factor[d])
        self.eta_bound = max(float(np.linalg.eigvalsh(covariance[:d, :d])[-1]), 0.0)
        self.epsilon_bound = float(covariance[d, d])
        self._covariance = covariance

    def with_theta(self, theta: Floats) -> GaussianNoise:
        """The same model, for other coefficients."""
        return GaussianNoise(self._means[:, :-1], theta, self._covariance)

    @cached_property
    def _root(self) -> Floats:
        """`(rank, d + 1)` the factor's transpose. It is in row order, to round as a stack does."""
        return np.ascontiguousarray(self._factor.T)

    def draw(self, rng: np.random.Generator, instrument: int, size: int) -> Floats:
        standard = rng.standard_normal((size, self._factor.shape[1]))
        return self._means[instrument] + standard @ self._factor.T

    def draw_each(self, rng: np.random.Generator, instruments: Ints) -> Floats:
        standard = rng.standard_normal((len(instruments), self._factor.shape[1]))
        return self._means.take(instruments, axis=0) + standard @ self._factor.T

    def pull(self, rng: np.random.Generator, counts: Ints) -> Batch:
        rank, width = self._root.shape[-2:]
        batch = Batch.empty(counts.shape[-1], width - 1, counts.shape[:-1])
        batch.counts[:] = counts
        pulled = counts.nonzero()
        rng, n = for_rows(rng, pulled[0]), counts[pulled][:, None]
        standard = rng.standard_normal((len(n), rank))
        if self._root.ndim == 2:
            roots, errors = self._root, standard @ self._root
        else:
            roots = np.broadcast_to(self._root, (*counts.shape, rank, width))[pulled]
            errors = _times_own_root(standard, roots, pulled[0])
        batch.means[pulled] = self._means[pulled] + errors / np.sqrt(n)
        # Bartlett's factor. With n − 1 < rank, only its first n − 1 columns exist.
        axis = np.arange(rank)
        freedom = np.maximum(n - 1 - axis, 0)
        bartlett = rng.standard_normal((len(n), rank, rank)) * (axis[:, None] > axis)
        bartlett[:, axis, axis] = np.sqrt(2 * rng.standard_gamma(freedom / 2))
        spread = roots.mT @ (bartlett * (freedom > 0)[:, None, :])
        batch.scatter[pulled] = spread @ spread.mT
        return batch

    def population(self) -> Batch:
        size = len(self._means)
        covariance = np.tile(self._factor @ self._factor.T, (size, 1, 1))
        return Batch(np.ones(size, dtype=np.int64), self._means.copy(), covariance)


def _times_own_root(standard: Floats, roots: Floats, instances: Ints) -> Floats:
    """`(n, d + 1)` each row of `standard` times its root, rounded as for one instance alone.

    A matrix product's rounding depends on its number of rows. So each instance's rows make one
    product, and instances with equally many are taken together.

    Args:
        standard: `(n, rank)`.
        roots: `(n, rank, d + 1)`.
        instances: `(n,)` the instance of each row, in rising order.
    """
    errors, sizes = np.empty((len(roots), roots.shape[2])), np.bincount(instances)[instances]
    for size in np.unique(sizes).tolist():
        rows = np.flatnonzero(sizes == size).reshape(-1, size)
        errors[rows] = standard[rows] @ roots[rows[:, 0]]
    return errors


def _square_root(covariance: Floats) -> Floats:
    """`F` with `FFᵀ = covariance` and full column rank. Units do not affect the verdict."""
    scale = np.sqrt(np.abs(np.diag(covariance)))
    unit = np.where(scale > 0, scale, 1.0)
    correlation = covariance / np.outer(unit, unit)
    if np.abs(correlation - correlation.T).max() > 1e-8:
        raise InputError("noise_cov must be symmetric")
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -1e-8:
        raise InputError(
            "noise_cov must be positive semi-definite (PSD), but it has the negative eigenvalue "
            f"{np.linalg.eigvalsh(covariance)[0]:.4g}"
        )
    kept = values > 1e-12
    return scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
