"""Estimators of θ from a `Batch`. Each refuses data that do not identify it."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats, Ints, outside_span, row_space
from cpet_gym.support.errors import InputError, NotIdentifiedError


def ols(batch: Batch) -> Floats:
    """`(XᵀX)⁻¹XᵀY`: the naive mean of each treatment's takers. Biased under confounding."""
    offset = common_offset(batch.x_means, batch)
    weighted = batch.counts[:, None] * batch.x_means
    within = batch.scatter.sum(axis=0)
    gram = weighted.T @ batch.x_means + within[:-1, :-1]
    moment = weighted.T @ (batch.y_means - offset) + within[:-1, -1]
    scale = np.sqrt(np.diag(gram))
    if not scale.all() or np.linalg.eigvalsh(gram / np.outer(scale, scale))[0] < 1e-13:
        raise NotIdentifiedError("OLS is not identified: x has not varied in every dimension")
    return np.linalg.solve(gram, moment) + offset


def psi_iv(batch: Batch, instruments: ArrayLike, psi: ArrayLike) -> Floats:
    """The Ψ-IV estimator: least squares of `y` on `Ψᵀz`. With `psi = Γ`, the oracle estimator.

    Args:
        batch: The pulls.
        instruments: `(K, p)`.
        psi: `(p, d)` first stage to use.
    """
    return _fit(_arms(batch, instruments, psi), batch, "Ψ-IV")


def first_stage(batch: Batch, instruments: ArrayLike | None = None) -> Floats:
    """`Γ̂ = (ZᵀZ)⁻¹ZᵀX`, `(p, d)`. Without `instruments`, each one is its own category."""
    z = _instruments(batch, instruments)
    gamma, rank = least_squares(z, batch.counts, batch.x_means)
    if rank < z.shape[1]:
        raise NotIdentifiedError(
            f"Γ is not identified: the instruments pulled span {rank} of {z.shape[1]} dimensions"
        )
    return gamma


def two_stage_least_squares(batch: Batch, instruments: ArrayLike | None = None) -> Floats:
    """2SLS: `(ZᵀX)⁻¹ZᵀY`, with the usual projection when there are spare instruments.

    Without `instruments`, each one is its own category.

    >>> batch = Batch.from_samples([0, 0, 1, 1], [[1, 0], [1, 0], [1, 0], [0, 1]], [1, 1, 1, 3], 2)
    >>> two_stage_least_squares(batch).round(6).tolist()
    [1.0, 3.0]
    """
    z = _instruments(batch, instruments)
    return _fit(z @ least_squares(z, batch.counts, batch.x_means)[0], batch, "2SLS")


def oracle_interval(
    batch: Batch,
    instruments: ArrayLike,
    gamma: ArrayLike,
    direction: ArrayLike,
    noise_bound: float,
    delta: float,
) -> tuple[float, float]:
    """The paper's Lemma 2: an interval that holds `directionᵀθ` with probability `1 − delta`.

    It needs pulls that were fixed in advance, the true Γ, and a valid proxy `noise_bound` of ν.
    """
    arms = _arms(batch, instruments, gamma)
    w = checks.array("direction", direction, (arms.shape[1],))
    _, scales, basis = row_space(np.sqrt(batch.counts)[:, None] * arms)
    if outside_span(w[None], basis)[0]:
        raise NotIdentifiedError("the direction lies outside the span of the arms that were pulled")
    centre = float(w @ least_squares(arms, batch.counts, batch.y_means)[0])
    variance = float(((basis @ w / scales) ** 2).sum())
    proxy = checks.number("noise_bound", noise_bound, 0)
    width = math.sqrt(2 * proxy * variance * math.log(2 / checks.delta(delta)))
    return centre - width, centre + width


def pseudo_2sls(first: Batch, second: Batch, instruments: ArrayLike | None = None) -> Floats:
    """P-2SLS, or two-sample 2SLS: Γ̂ from `first`, then Ψ-IV with that Γ̂ on `second`.

    The outcomes of `first` are not used. Without `instruments`, each one is its own category.
    """
    return _fit(_two_sample_arms(first, second, instruments), second, "P-2SLS")


def pseudo_2sls_interval(
    first: Batch,
    second: Batch,
    instruments: ArrayLike | None,
    direction: ArrayLike,
    noise_bound: float,
    eta_bound: float,
    theta_bound: float,
    delta: float,
) -> tuple[float, float]:
    """The paper's Theorem 1: an interval that holds `directionᵀθ` with probability `1 − delta`.

    It needs two independent batches whose pulls were fixed in advance, valid proxies
    `noise_bound` of ν and `eta_bound` of η, and `theta_bound ≥ ‖θ‖`. Its half-width is one term
    for the noise in `second` and one for the error in Γ̂.
    """
    z, arms = _instruments(first, instruments), _two_sample_arms(first, second, instruments)
    w = checks.array("direction", direction, (arms.shape[1],))
    proxy = checks.number("noise_bound", noise_bound, 0)
    scale = checks.number("theta_bound", theta_bound, 0)
    scale *= math.sqrt(checks.number("eta_bound", eta_bound, 0))
    delta = checks.delta(delta)
    centre = float(w @ _fit(arms, second, "P-2SLS"))
    root = np.sqrt(second.counts)
    rotation, scales, basis = row_space(root[:, None] * arms)
    loadings = rotation @ (basis @ w / scales)
    # Γ̂'s error enters through this vector. For a square Γ̂ it is Γ̂⁻ᵀw, as the theorem has it;
    # with spare instruments it depends on `second`, and the theorem's norm would be too small.
    exposure = (root * loadings) @ z
    _, spreads, axes = row_space(np.sqrt(first.counts)[:, None] * z)
    log_term = log_bar(z, first.counts, len(w), delta / 4)
    width = float(np.linalg.norm(loadings)) * math.sqrt(2 * proxy * math.log(4 / delta))
    width += float(np.linalg.norm(axes @ exposure / spreads)) * scale * math.sqrt(log_term)
    return centre - width, centre + width


def log_bar(instruments: Floats, counts: Ints, dimension: int, delta: float) -> float:
    """The paper's log-bar: with probability `1 − delta`, `‖V^½(Γ̂ − Γ)‖² ≤ L_η` times this.

    `V = ZᵀZ` is that of `counts` pulls, within their span, and `dimension` the length of `x`.
    """
    scales = row_space(np.sqrt(counts)[:, None] * instruments)[1]
    if not (p := len(scales)):
        raise NotIdentifiedError("Γ is not identified: no instrument has been pulled")
    least = min(2.0, float(scales[-1]) ** 2)
    reach = float(counts.sum()) * float((instruments**2).sum(axis=1).max())
    covering = math.log(2 / delta) + dimension * math.log(6) + 2 * math.log(math.log2(4 / least))
    return 8 * p * math.log1p(2 * reach / (p * least)) + 16 * covering


def promoted_targets(arms: Floats, targets: Floats) -> Ints:
    """`(K,)` the target that each instrument pushes `x` towards, more than the others do.

    This is how intent to treat turns its best encouragement into a treatment.
    """
    lengths = np.linalg.norm(targets, axis=1)
    return ((arms - arms.mean(axis=0)) @ targets.T / np.where(lengths > 0, lengths, 1)).argmax(
        axis=1
    )


def largest(values: Floats, priority: Ints) -> int:
    """The index of the largest value. Of several that tie, the one with the highest `priority`.

    An agent draws its priorities at random, so that no fixed answer is flattered for want of data.

    >>> largest(np.array([1.0, 1.0, 0.0]), np.array([0, 1, 2]))
    1
    """
    return int(np.where(values == values.max(), priority, -1).argmax())


def least_squares(rows: Floats, weights: Floats | Ints, response: Floats) -> tuple[Floats, int]:
    """The shortest weighted least-squares solution, and the rank that it rests on.

    Below full rank, only its products with vectors in the span of the weighted rows mean anything.
    """
    found = iv.solve_shortest(iv.weigh(weights, rows))
    return found.estimate(np.sqrt(weights) * response.T).T, int(found.rank)


def common_offset(arms: Floats, batch: Batch) -> float:
    """An outcome level to take out before a fit and add to θ after it, so that none is rounded off.

    That is exact where the entries of `x` sum to one. Elsewhere the level is zero.
    """
    return float(iv.common_level(arms, batch.counts, batch.y_means))


def _instruments(batch: Batch, instruments: ArrayLike | None) -> Floats:
    size = len(batch.counts)
    return (
        np.eye(size)
        if instruments is None
        else checks.array("instruments", instruments, (size, None))
    )


def _arms(batch: Batch, instruments: ArrayLike, psi: ArrayLike) -> Floats:
    z = _instruments(batch, instruments)
    return z @ checks.array("the first stage", psi, (z.shape[1], batch.x_means.shape[1]))


def _two_sample_arms(first: Batch, second: Batch, instruments: ArrayLike | None) -> Floats:
    if first.means.shape != second.means.shape:
        raise InputError(
            "the two batches must have the same instruments and treatments, but their means have "
            f"shapes {first.means.shape} and {second.means.shape}"
        )
    z = _instruments(first, instruments)
    basis = row_space(np.sqrt(first.counts)[:, None] * z)[2]
    if (unseen := outside_span(z, basis) & (second.counts > 0)).any():
        raise NotIdentifiedError(
            f"P-2SLS is not identified: the first batch does not show what instrument "
            f"{unseen.argmax()} does to x"
        )
    return z @ least_squares(z, first.counts, first.x_means)[0]


def _fit(arms: Floats, batch: Batch, name: str) -> Floats:
    offset = common_offset(arms, batch)
    theta, rank = least_squares(arms, batch.counts, batch.y_means - offset)
    if rank < arms.shape[1]:
        raise NotIdentifiedError(
            f"{name} is not identified: the instruments pulled move x in only {rank} of "
            f"{arms.shape[1]} dimensions"
        )
    return theta + offset
