"""The IV kernel: from cross-moments to an estimate of θ and its covariance.

Every IV estimator here solves `ZᵀY ≈ ZᵀX θ` in the metric `(ZᵀZ)⁻¹`. The functions take those
cross-moments in whitened form, `rows = (ZᵀZ)^(−½) ZᵀX` and `response = (ZᵀZ)^(−½) ZᵀY`, which keeps
the precision that squaring them would lose. Any axes before the stated shapes are batch axes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpet_gym.support.arrays import RANK_TOLERANCE, Bools, Floats, Ints


class Solution(NamedTuple):
    """The least-squares map of some whitened rows. Only what it `identifies` means anything.

    Attributes:
        root: `(d, r)`. At unit noise, θ̂ has the covariance `root @ root.T`.
        rotation: `(m, r)`. θ̂ is `root @ rotation.T @ response`.
        basis: `(r, d)` orthonormal axes of `θ · units`.
        kept: `(r,)` which of those axes the rows determine.
        units: `(1, d)` the size of each column of the rows.
    """

    root: Floats
    rotation: Floats
    basis: Floats
    kept: Bools
    units: Floats

    @property
    def rank(self) -> Ints:
        """The number of dimensions of θ that are identified."""
        return self.kept.sum(axis=-1)

    @property
    def full(self) -> bool:
        """Whether all of θ is identified, for one set of rows."""
        return len(self.kept) == len(self.root) and bool(self.kept[-1])

    def estimate(self, response: Floats) -> Floats:
        """`(d,)` θ̂ for a `(m,)` whitened response."""
        return (self.root @ (self.rotation.mT @ response[..., None]))[..., 0]

    def identifies(self, directions: Floats) -> Bools:
        """`(n,)` whether the rows determine each of `directions @ θ`, for `(n, d)` directions."""
        scaled = directions / self.units
        outside = scaled - (scaled @ self.basis.mT * self.kept[..., None, :]) @ self.basis
        return np.linalg.norm(outside, axis=-1) <= 1e-8 * np.linalg.norm(scaled, axis=-1)

    def robust_root(self, spreads: Floats) -> Floats:
        """`(d, m)` root of White's covariance, if row `i`'s noise has the size `spreads[i]`."""
        return self.root @ (self.rotation * spreads[..., None]).mT


def solve(rows: Floats, units: Floats | None = None) -> Solution:
    """The solution for `(m, d)` whitened rows, at any rank.

    Args:
        units: `(1, d)` the sizes against which a column counts as zero; by default, its own. After
            `centre`, give the sizes from before, or a constant column's rounding would count.
    """
    units = column_sizes(rows) if units is None else units
    rotation, scales, basis = np.linalg.svd(rows / units, full_matrices=False)
    kept = scales > RANK_TOLERANCE * np.maximum(scales[..., :1], 1.0)
    scales[~kept] = np.inf
    root = basis.mT / scales[..., None, :] / units.mT
    return Solution(root, rotation, basis, kept, units)


def column_sizes(rows: Floats) -> Floats:
    """`(1, d)` the largest entry of each column in size, or one where all are zero."""
    sizes = np.abs(rows).max(axis=-2, keepdims=True)
    return sizes + (sizes == 0)


def weigh(weights: Floats | Ints, means: Floats) -> Floats:
    """`(K, n)` whitened cross-moments, where each instrument is a category with these `means`."""
    return np.sqrt(weights)[..., None] * means


def centre(weights: Floats | Ints, means: Floats) -> Floats:
    """`(K, n)` means less their weighted mean. A fit to these leaves the outcome's level free.

    Where `x` sums to one, θ's own level is then lost too, and only contrasts are identified.
    """
    total = np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)
    return means - (weights / total)[..., None, :] @ means


def whiten(gram: Floats, moments: Floats) -> Floats:
    """`(p, n)` whitened cross-moments from `gram = ZᵀZ`, which may be singular, and `Zᵀ[X Y]`."""
    spreads, axes = np.linalg.eigh(gram)
    spreads = np.where(spreads > 1e-13 * spreads[..., -1:], spreads, np.inf)
    return axes.mT @ moments / np.sqrt(spreads)[..., None]


def covariance_root(arms: Floats, weights: Floats | Ints) -> Floats | None:
    """`R` with `RRᵀ = (armsᵀ · weights · arms)⁻¹`, or None if that one matrix is singular."""
    solution = solve(weigh(weights, arms))
    return solution.root if solution.full else None


def ridged(gram: Floats, moment: Floats, ridge: Floats | float) -> tuple[Floats, Floats]:
    """θ̂ and its covariance at unit noise, from `(d, d)` `rowsᵀrows` and `(d,)` `rowsᵀresponse`.

    The ridge gives an answer at any rank, with a huge variance where θ is not identified. It is
    several times cheaper than `solve`, and grows only as far as rounding error demands.
    """
    shifted = gram.copy()
    diagonal = np.einsum("...ii->...i", shifted)
    diagonal += ridge + 1e-12 * diagonal
    covariance = np.asarray(np.linalg.inv(shifted), dtype=np.float64)
    return (covariance @ moment[..., None])[..., 0], covariance
