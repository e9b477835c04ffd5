"""The efficient IV estimate of θ from all data, with estimated variances.

With Γ hidden it is 2SLS, with each instrument weighted by its precision. With Γ known, `x − Γᵀz`
has mean zero, so it serves as a control variate and removes the part of ε that `x` explains.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from agents.estimators import common_offset
from agents.inference.model import Model
from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats

PRIOR_PULLS = 5
"""A low variance is shrunk towards the pooled one, as if by this many extra pulls."""

QUIET_PULLS = 1000
"""An instrument's variance is at least `min(1/2, QUIET_PULLS / pulls)` of the pooled variance: one
that looks quiet may only have missed its rare events so far."""


@dataclass(eq=False)
class Fit:
    """An estimate `θ̂ = centred + offset`, whose covariance is `root @ root.T`.

    Attributes:
        centred: `(d,)` the estimate less `offset` in each entry.
        offset: The outcome's level, kept apart so that differences do not round.
        root: `(d, d)`.
        arms: `(K, d)` mean treatments that the estimate rests on.
        variances: `(K,)` noise variance of one pull of each instrument.
        precisions: `(K,)` inverse variance of each instrument's mean; zero if never pulled.
        means: `(K,)` the mean outcomes that were fitted, less `offset`.
        slope: `(d,)` with Γ known, the control variate's coefficients.
        unexplained: `(K,)` with Γ known, how much of `x̄ − Γᵀz` lies in directions in which `x`
            has never varied, so that the control variate cannot correct for it.
    """

    centred: Floats
    offset: float
    root: Floats
    arms: Floats
    variances: Floats
    precisions: Floats
    unexplained: Floats | None = None
    means: Floats = field(default_factory=lambda: np.zeros(0))
    slope: Floats | None = None

    def value(self, directions: Floats) -> Floats:
        """The estimate of `directions @ θ`."""
        return directions @ self.centred + self.offset * directions.sum(axis=1)

    def influence(self, directions: Floats) -> Floats:
        """`(m, K)` weight of each instrument's mean outcome in each direction's estimate."""
        return (directions @ self.root) @ (self.arms @ self.root).T * self.precisions


def fit(model: Model, batch: Batch) -> Fit | None:
    """The estimate, or None while the data do not identify θ."""
    if not batch.counts.any():
        return None
    if model.known_arms is None:
        return _two_stage(model, batch)
    return _controlled(model.known_arms, batch)


def _two_stage(model: Model, batch: Batch) -> Fit | None:
    offset = common_offset(batch.x_means, batch)
    means = batch.y_means - offset
    counts, arms = batch.counts.astype(np.float64), model.arms(batch)
    if (first := _weighted(arms, means, offset, counts, counts)) is None:
        return None
    squares = batch.residual_squares(first.centred)
    variances, _ = _variances(batch, squares, 0)
    precisions = _precisions(batch, variances, means)
    return _weighted(model.project(precisions, batch.x_means), means, offset, variances, precisions)


def _controlled(arms: Floats, batch: Batch) -> Fit | None:
    within = batch.scatter.sum(axis=0)
    scale = np.sqrt(within.diagonal()[:-1])
    scale[scale == 0] = 1.0
    spreads, axes = np.linalg.eigh(within[:-1, :-1] / scale / scale[:, None])
    axes, spreads = axes[:, spreads > 1e-12], spreads[spreads > 1e-12]
    whiten = axes / np.sqrt(spreads) / scale[:, None]
    slope = whiten @ (within[:-1, -1] @ whiten)
    excess = (batch.x_means - arms) * (batch.counts > 0)[:, None]
    standard = excess @ whiten

    offset = common_offset(arms, batch)
    means = batch.y_means - offset - excess @ slope
    variances, pooled = _variances(batch, batch.residual_squares(slope), len(spreads))
    slope_error = pooled * batch.counts * (standard**2).sum(axis=1)
    result = _weighted(
        arms, means, offset, variances, _precisions(batch, variances + slope_error, means)
    )
    if result is not None:
        result.slope = slope
        explained = (standard * np.sqrt(spreads)) @ axes.T * scale
        result.unexplained = np.abs((excess - explained) / np.abs(arms).max(axis=0)).max(axis=1)
    return result


def _variances(batch: Batch, squares: Floats, parameters: int) -> tuple[Floats, float]:
    """Each instrument's noise variance, raised where the data are too few to trust a low one."""
    freedom = np.maximum(batch.counts - 1, 0)
    total = int(freedom.sum())
    # Cancellation leaves about this much where the noise is truly zero.
    squares = np.maximum(squares, 1e-13 * batch.scatter[:, -1, -1])
    squares *= max(total, 1) / max(total - parameters, 1)
    pooled = float(squares.sum()) / max(total, 1)
    shrunk = (squares + PRIOR_PULLS * pooled) / (freedom + PRIOR_PULLS)
    quiet = pooled * QUIET_PULLS / np.maximum(freedom, 2 * QUIET_PULLS)
    variances = np.maximum(np.maximum(squares / np.maximum(freedom, 1), shrunk), quiet)
    return np.maximum(variances, 1e-150), pooled


def _precisions(batch: Batch, variances: Floats, means: Floats) -> Floats:
    pulled = batch.counts > 0
    # Rounding error does not average out. Without it, a noiseless tie would seem to have a winner.
    rounding = 4e-16 * np.abs(batch.y_means).max() + 1e-11 * np.abs(means[pulled]).max()
    return batch.counts / (variances + rounding**2 * batch.counts)


def _weighted(
    arms: Floats, means: Floats, offset: float, variances: Floats, precisions: Floats
) -> Fit | None:
    roots = np.sqrt(precisions)
    if not (found := iv.solve(roots[:, None] * arms)).full:
        return None
    centred = found.estimate(roots * means)
    return Fit(centred, offset, found.root, arms, variances, precisions, means=means)
