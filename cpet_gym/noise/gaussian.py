"""Jointly Gaussian `(η, ε)`."""

from __future__ import annotations

import numpy as np

from cpet_gym.noise.base import Noise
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

    def draw(self, rng: np.random.Generator, instrument: int, size: int) -> Floats:
        standard = rng.standard_normal((size, self._factor.shape[1]))
        return self._means[instrument] + standard @ self._factor.T

    def draw_each(self, rng: np.random.Generator, instruments: Ints) -> Floats:
        standard = rng.standard_normal((len(instruments), self._factor.shape[1]))
        return self._means.take(instruments, axis=0) + standard @ self._factor.T

    def pull(self, rng: np.random.Generator, counts: Ints) -> Batch:
        width, rank = self._factor.shape
        batch = Batch.empty(len(counts), width - 1)
        batch.counts[:] = counts
        pulled = np.flatnonzero(counts)
        n = counts[pulled, None]
        errors = rng.standard_normal((len(n), rank)) @ self._factor.T
        batch.means[pulled] = self._means[pulled] + errors / np.sqrt(n)
        # Bartlett's factor. With n − 1 < rank, only its first n − 1 columns exist.
        axis = np.arange(rank)
        freedom = np.maximum(n - 1 - axis, 0)
        bartlett = rng.standard_normal((len(n), rank, rank)) * (axis[:, None] > axis)
        bartlett[:, axis, axis] = np.sqrt(2 * rng.standard_gamma(freedom / 2))
        root = self._factor @ (bartlett * (freedom > 0)[:, None, :])
        batch.scatter[pulled] = root @ root.transpose(0, 2, 1)
        return batch

    def population(self) -> Batch:
        size = len(self._means)
        covariance = np.tile(self._factor @ self._factor.T, (size, 1, 1))
        return Batch(np.ones(size, dtype=np.int64), self._means.copy(), covariance)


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
