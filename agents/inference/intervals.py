"""Intervals that hold under repeated looks, and at any instrument strength."""

from __future__ import annotations

import numpy as np

from agents.inference.fit import PRIOR_PULLS, Fit
from agents.inference.model import Model
from cpet_gym.stats.batch import Batch
from cpet_gym.support import moved
from cpet_gym.support.arrays import Floats, rank

_CHUNK_ENTRIES = 2_000_000


def intervals(
    model: Model, batch: Batch, fit: Fit, directions: Floats, level: float | Floats
) -> Floats:
    """`(m, 2)` bounds on `directions @ θ`, for a squared z-score of `level`.

    With Γ known they are Student intervals. With Γ hidden they invert an Anderson-Rubin test, and
    are infinite where the instruments are too weak to bound a direction.
    """
    whitened = directions @ fit.root
    variances = (whitened**2).sum(axis=1)
    shares = (whitened @ (fit.arms @ fit.root).T) ** 2 * fit.precisions
    shares /= np.where(variances > 0, variances, 1.0)[:, None]
    # Satterthwaite's degrees of freedom.
    levels = student_levels(level, shares**2 @ scarcities(batch, fit))
    if model.known_arms is not None:
        shifts, widths = np.zeros(len(levels)), np.sqrt(levels * variances)
    else:
        step = max(_CHUNK_ENTRIES // batch.scatter[0].size, 1)
        parts = [
            _anderson_rubin(
                model,
                batch,
                fit,
                whitened[i : i + step],
                shares[i : i + step],
                levels[i : i + step],
            )
            for i in range(0, len(levels), step)
        ]
        shifts, widths = np.concatenate(parts, axis=1)
    centres = fit.value(directions) + shifts
    return np.column_stack([centres - widths, centres + widths])


def student_levels(level: float | Floats, scarcity: Floats) -> Floats:
    """The squared t-score with the likelihood of `level`, at `1 / scarcity` degrees of freedom."""
    scarcity = np.maximum(scarcity, 1e-30)
    return np.expm1(np.minimum(level * scarcity, 100)) / scarcity


def over_identification(model: Model, batch: Batch, fit: Fit) -> tuple[float, int]:
    """Hansen's J statistic and its degrees of freedom: do the spare instruments agree on θ?"""
    pulled = batch.counts > 0
    spanned = int(pulled.sum()) if model.features is None else rank(model.features[pulled])
    if (spare := spanned - len(fit.centred)) == 0:
        return 0.0, 0
    residuals = batch.y_means - fit.offset - batch.x_means @ fit.centred
    projected = model.project(fit.precisions, residuals[:, None])[:, 0]
    return float(fit.precisions @ projected**2), spare


def scarcities(batch: Batch, fit: Fit) -> Floats:
    """`(K,)` one over the degrees of freedom of each instrument's variance.

    A variance that comes from the `k` users of one rare cell is known as well as a Poisson count of
    `k`, whose lower tail a t-score matches at about `1.5·k` degrees of freedom.
    """
    plain = 1 / (batch.counts + PRIOR_PULLS - 1)
    users = batch.counts[:, None] * batch.x_means
    spreads = batch.scatter.diagonal(axis1=1, axis2=2)[:, :-1]
    if np.abs(spreads - users * (1 - batch.x_means)).max() > 1e-9 * batch.counts.max():
        return plain
    users = np.maximum(users, 1)
    slope = fit.centred if fit.slope is None else fit.slope
    explained = (batch.scatter[:, :-1] @ np.append(-slope, 1.0)) ** 2 / users
    shares = explained / (np.maximum(batch.counts - 1, 1) * fit.variances)[:, None]
    return np.maximum(plain, (shares**2 / (1.5 * users)).sum(axis=1))


def _anderson_rubin(
    model: Model, batch: Batch, fit: Fit, whitened: Floats, shares: Floats, levels: Floats
) -> Floats:
    """`anderson_rubin`, with the moments of the noise taken from `batch`."""
    d = len(fit.centred)
    weights = shares / (np.maximum(batch.counts - 1, 1) * fit.variances)
    moments = (weights @ batch.scatter.reshape(model.size, -1)).reshape(-1, d + 1, d + 1)
    cross = moments[:, :d] @ np.append(-fit.centred, 1.0) @ fit.root
    spread = fit.root.T @ moments[:, :d, :d] @ fit.root
    return anderson_rubin(whitened, cross, spread, levels, *over_identification(model, batch, fit))


def anderson_rubin(
    whitened: Floats, cross: Floats, spread: Floats, levels: Floats, misfit: float, spare: int
) -> Floats:
    """`(2, m)` the centre's shift and the half-width of each direction's Anderson-Rubin interval.

    At `θ = θ̂ + root·u`, the instruments' misfit is `|u|² + J`, and the direction's noise variance,
    relative to its value at θ̂, is `1 − 2 uᵀcross + uᵀ spread u`. The test keeps θ while their ratio
    is at most `level + J`. That is a quadric in `u`: an ellipsoid if the first stage passes a rank
    test at the same level, and unbounded otherwise. With two instruments it is Fieller's interval.

    Args:
        whitened: `(m, d)` the directions times `root`.
        cross, spread: `(m, d)` and `(m, d, d)`.
        levels: `(m,)` squared z-scores.
        misfit, spare: Hansen's J, and its degrees of freedom.
    """
    if spare:
        # Moreira's conditional level, to first order: spare instruments cost only while weak.
        noise = np.einsum("mi,mij,mj->m", whitened, spread, whitened)
        strength = (whitened**2).sum(axis=1) / np.maximum(noise, 1e-200)
        levels = levels * (1 + spare / (np.maximum(strength - spare, 0) + levels))
    limit = levels + misfit

    spreads, axes = np.linalg.eigh(spread)
    curvature = 1 - limit[:, None] * spreads
    bounded = curvature[:, -1] > 1e-9
    inverse = 1 / np.where(bounded[:, None], curvature, np.inf)
    direction = (whitened[:, None, :] @ axes)[:, 0]
    tilt = limit[:, None] * (cross[:, None, :] @ axes)[:, 0]
    radius = levels + (tilt**2 * inverse).sum(axis=1)
    widths = np.sqrt(radius * (direction**2 * inverse).sum(axis=1))
    return np.array([-(direction * tilt * inverse).sum(axis=1), np.where(bounded, widths, np.inf)])


__getattr__ = moved.forward(__name__)
