"""Intervals that hold with few users, with few events, and at any instrument strength.

`Contrasts` and `Sample` are all that the intervals and the stopping rule know of the data. An
agent's fit and a log's regression both supply them. A *contrast* is a linear function of θ, such as
one treatment's value less another's. There are `m` contrasts and `K` instruments, and every array
may have leading axes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agents.inference.thresholds import HALF_THE_CHANCE
from cpet_gym.support.arrays import Bools, Floats, Ints, ratio, times

CHUNK_ENTRIES = 100_000
"""The weak-instrument test needs a matrix for each contrast. It holds this many numbers at once."""

FLAT = 1e-9
"""A curvature below this is rounding error: the set that the test keeps is then unbounded."""

SPARE_THRESHOLD_STEPS = 3
"""Steps towards the threshold with spare instruments. Once they are strong, one would do."""

LARGEST_T_SCORE = 1e20
"""Student's quantiles overflow near zero degrees of freedom. No t-score passes this one."""


@dataclass(frozen=True)
class Strengths:
    """How clearly the instruments move each of `S` segments.

    Attributes:
        statistics: `(S,)` each one's `instrument_strength`.
        misfit, spare: `(S,)` as in each one's `Sample`.
    """

    statistics: Floats
    misfit: Floats
    spare: Ints

    def suffice(self, thresholds: Floats) -> Bools:
        """`(m,)` whether each segment's own interval would be bounded, at half the chance of error.

        Half, since an instrument that moves nobody can seem to move users in either direction.
        """
        statistics = self.statistics[..., None, :]
        halved = np.broadcast_to(
            thresholds[..., None] + HALF_THE_CHANCE, (*thresholds.shape, statistics.shape[-1])
        )
        raised = with_spare_instruments(halved, statistics, self.spare[..., None, :])
        return np.asarray((statistics > raised + self.misfit[..., None, :]).all(axis=-1))


@dataclass(frozen=True)
class FirstStage:
    """How each contrast's noise would change if θ were elsewhere. It matters when Γ is estimated.

    Write `θ = θ̂ + root·u`, where `root @ root.T` is θ̂'s covariance and `u` has `q` entries. The
    noise is `y − xᵀθ`, so a contrast's variance at `u`, over its variance at θ̂, is

        1 − 2·uᵀcross + uᵀ·spread·u.

    Each contrast's `cross` and `spread` are a mix of `J` parts, which saves memory.

    For a mean over `S` segments, `u` holds all segments' entries side by side. A segment's noise
    depends only on its own entries, so `spread` is block diagonal, and only the blocks are kept.

    Attributes:
        slopes: `(m, q)`, or `(m, S·q)`. Each contrast is its estimate plus `slopes @ u`.
        mix: `(m, J)`, or `(m, S·J)`, each part's weight in each contrast.
        cross, spread: `(J, q)` and `(J, q, q)` the parts, or `(S, J, q)` and `(S, J, q, q)`.
        segments: For means over segments, each segment's own strength. One that is not moved could
            have any effect, however small its share.
    """

    slopes: Floats
    mix: Floats
    cross: Floats
    spread: Floats
    segments: Strengths | None = None

    def mixed(self, mix: Floats) -> tuple[Floats, Floats]:
        """`(n, S·q)` cross and `(n, S, q, q)` spread of `n` mixes. Without segments, `S` is 1."""
        *leading, n, _ = mix.shape
        parts, q = self.spread.shape[-3:-1]
        by_segment = mix.reshape(*leading, n, -1, parts).swapaxes(-3, -2)
        cross = by_segment @ self.cross.reshape(*leading, -1, parts, q)
        spread = by_segment @ self.spread.reshape(*leading, -1, parts, q * q)
        return (
            cross.swapaxes(-3, -2).reshape(*leading, n, -1),
            spread.swapaxes(-3, -2).reshape(*leading, n, -1, q, q),
        )


@dataclass(frozen=True)
class Contrasts:
    """The estimates of `m` contrasts.

    Attributes:
        estimates, variances: `(m,)`.
        loadings: `(m, r)`. The estimates' covariance is `loadings @ loadings.T`.
        weights: `(m, K)` the weight of each instrument's mean outcome in each estimate.
        unit_variances: `(m, K)` the variance that each instrument would add to each estimate, if
            its noise had variance one. For independent users it is `weights² / counts`.
        freedom: `(m,)` a cap on the variances' degrees of freedom, such as few clusters set.
        first_stage: None where the mean treatments are known, and not estimated.
        added: `(m,)` the part of `variances` that `first_stage` knows nothing of, or None. Chance
            in the segments' shares is such a part.
    """

    estimates: Floats
    variances: Floats
    loadings: Floats
    weights: Floats
    unit_variances: Floats
    freedom: Floats
    first_stage: FirstStage | None
    added: Floats | None = None


@dataclass(frozen=True)
class Sample:
    """What is known of each instrument's users.

    With segments, an instrument is a pair of a segment and an encouragement. Only `arms` and
    `takers` keep the segments apart, on an axis before their other two.

    Attributes:
        counts: `(K,)` the users.
        arms: `(K, d)` their mean treatments.
        takers: `(K, d)` how many took each treatment. None unless `x` is a choice among them.
        variances: `(K,)` the variance of one user's noise.
        freedom: `(K,)` its degrees of freedom.
        yes_no: Whether the outcome has just two possible values.
        reach: `(K, 2)` if so, how far below and how far above its mean one user's noise can lie.
        bound: `(K,)` the problem's sub-Gaussian proxy of the noise. Infinite if there is none.
        headroom: `(K,)` how much higher the variance could be under that bound.
        unfilled: `(K,)` the variance that may hide in treatments that a known Γ promises under an
            instrument, and that none of its users has taken yet.
        misfit, spare: Hansen's J statistic and its degrees of freedom, the spare instruments.
        population: `(K,)` with segments, the share of all users that each instrument can reach.
    """

    counts: Ints
    arms: Floats
    takers: Floats | None
    variances: Floats
    freedom: Floats
    yes_no: Bools
    reach: Floats
    bound: Floats
    headroom: Floats
    unfilled: Floats
    misfit: Floats
    spare: Ints
    population: Floats | None = None


def intervals(
    contrasts: Contrasts, sample: Sample, thresholds: Floats, added: Floats | float = 0.0
) -> Floats:
    """`(m, 2)` each contrast's lower and upper bound, at `(m,)` squared z-scores.

    Each bound starts at Student's distance from the estimate, or at Anderson and Rubin's if Γ is
    estimated. Any further variance then takes that distance to `√(distance² + z²·variance)`.

    Args:
        added: `(m,)` variance to allow for, beyond the estimated one.
    """
    parts = contrasts.unit_variances * sample.variances[..., None, :]
    freedom = np.minimum(contrasts.freedom, satterthwaite(parts, sample.freedom))
    squared_t = student_thresholds(thresholds, freedom)

    if contrasts.first_stage is None:
        shifts = np.zeros_like(contrasts.estimates)
        widths = np.sqrt(squared_t * contrasts.variances)
    else:
        shifts, widths = _weak_instrument_widths(contrasts.first_stage, sample, squared_t)
        added = added if contrasts.added is None else added + contrasts.added
    distances = np.stack([widths - shifts, widths + shifts], axis=-1)

    extra = few_events(contrasts, sample, thresholds) + np.asarray(added)[..., None]
    distances = np.sqrt(distances**2 + thresholds[..., None] * extra)
    return contrasts.estimates[..., None] + distances * [-1, 1]


def satterthwaite(parts: Floats, freedom: Floats, total: Floats | None = None) -> Floats:
    """`(m,)` degrees of freedom of a sum of estimated variances: `total² / Σ (part² / freedom)`.

    Args:
        parts: `(m, K)` the variances. `freedom` gives their `(K,)` degrees of freedom.
        total: `(m,)` the sum, if it also holds a term that is not estimated.
    """
    total = parts.sum(axis=-1) if total is None else total
    shares = ratio(parts, total[..., None])
    return ratio(1.0, times(shares**2, 1 / freedom), np.inf)


def student_thresholds(thresholds: Floats, freedom: Floats) -> Floats:
    """The squared t-scores that are as rare as the squared z-scores `thresholds`."""
    from scipy.special import ndtr, stdtrit

    chances = np.maximum(ndtr(-np.sqrt(thresholds)), np.finfo(float).tiny)
    scores = np.fmin(np.abs(stdtrit(freedom, chances)), LARGEST_T_SCORE)
    return np.maximum(scores**2, thresholds)


def few_events(contrasts: Contrasts, sample: Sample, thresholds: Floats) -> Floats:
    """`(m, 2)` the variance that a yes/no outcome adds at the lower and upper end of an interval.

    An arm that had few events by chance has a low mean, and so also a low variance. A score test
    cures that: it takes the variance at the interval's end. A lower one there counts as no change.
    """
    if not sample.yes_no.any():
        return np.zeros((*thresholds.shape, 2))
    return added_at_ends(contrasts, sample, end_variances(contrasts, sample, thresholds))


def added_at_ends(contrasts: Contrasts, sample: Sample, at_ends: Floats) -> Floats:
    """`(m, 2)` `few_events`, given the `(m, 2, K)` result of `end_variances`."""
    changes = at_ends - sample.variances[..., None, None, :]
    added = np.vecdot(contrasts.unit_variances[..., None, :], changes)
    return np.where(sample.yes_no[..., None, None], np.maximum(added, 0.0), 0.0)


def end_variances(contrasts: Contrasts, sample: Sample, thresholds: Floats) -> Floats:
    """`(m, 2, K)` the variance of one user's yes/no outcome, at each end of each interval.

    To reach an end, each instrument's mean moves by `z·√share` of its own standard errors, where
    `share` is its part of the contrast's variance there. The shares come from a first pass, in
    which every mean moves by the whole `z`.
    """
    variances = sample.variances[..., None, None, :]
    per_user = thresholds[..., None, None] / np.maximum(sample.counts, 1)[..., None, None, :]
    # At the lower end, means of positive weight have moved down, and the others up.
    down_up = sample.reach.mT[..., None, :, :]
    reach = np.where(contrasts.weights[..., None, :] > 0, down_up, down_up[..., ::-1, :])

    parts = contrasts.unit_variances[..., None, :] * wilson_variances(variances, reach, per_user)
    shares = ratio(parts, parts.sum(axis=-1, keepdims=True))
    return wilson_variances(variances, reach, shares * per_user)


def wilson_variances(variances: Floats, reach: Floats, per_user: Floats) -> Floats:
    """One user's variance at an end of Wilson's (1927) interval for a mean, entry by entry.

    If a mean moves by Δ towards a limit at the distance R, its variance v becomes at most

        v + Δ·(R − v/R) − Δ².

    For a plain rate p and `R = 1 − p`, that is exactly `(p + Δ)(1 − p − Δ)`. The end is the Δ that
    is `z` standard errors by this variance: `Δ² = variance·z²/n`.

    Args:
        variances, reach, per_user: v, R and `z²/n`.
    """
    slope = reach - ratio(variances, reach)
    # Δ solves (1 + per_user)·Δ² − per_user·slope·Δ − per_user·v = 0.
    discriminant = (per_user * slope) ** 2 + 4 * (1 + per_user) * per_user * variances
    move = (per_user * slope + np.sqrt(discriminant)) / (2 * (1 + per_user))
    return np.maximum(variances + move * slope - move**2, 0.0)


def anderson_rubin(
    slopes: Floats, cross: Floats, spread: Floats, thresholds: Floats, misfit: Floats, spare: Ints
) -> tuple[Floats, Floats]:
    """`(m,)` the centre's shift, and the half-width, of each contrast's Anderson-Rubin interval.

    In the terms of `FirstStage`, the instruments' means miss the θ at `u` by `|u|² + J`. The test
    (Anderson and Rubin, 1949) judges that by the variance at `u` itself, and keeps `u` while

        |u|² + J ≤ (threshold + J)·(1 − 2·uᵀcross + uᵀ·spread·u).

    With `C = I − (threshold + J)·spread` and `b = (threshold + J)·cross`, that reads

        (u + C⁻¹b)ᵀ C (u + C⁻¹b) ≤ threshold + bᵀC⁻¹b.

    It is an ellipsoid if C is positive definite, and the interval is its shadow on `slopes`.
    Otherwise the instruments are too weak, and the interval is infinite. With two instruments it is
    Fieller's interval.

    The threshold is first raised by `with_spare_instruments`, at the strength
    `|slopes|² / (slopesᵀ·spread·slopes)`.

    Args:
        slopes, cross: `(m, q)`.
        spread: `(m, q, q)`, or the `(m, S, q/S, q/S)` blocks along its diagonal.
        thresholds: `(m,)` squared scores.
        misfit, spare: Hansen's J, and its degrees of freedom.
    """
    blocks = spread.reshape(*slopes.shape[:-1], -1, *spread.shape[-2:])
    noise = np.vecdot(slopes, _times_blocks(blocks, slopes))
    strength = ratio(np.vecdot(slopes, slopes), noise, np.inf)
    thresholds = with_spare_instruments(thresholds, strength, np.asarray(spare)[..., None])
    limit = (thresholds + np.asarray(misfit)[..., None])[..., None]

    # On the axes of `spread`, C is diagonal.
    eigenvalues, axes = np.linalg.eigh(blocks)
    curvature = 1 - limit * eigenvalues.reshape(slopes.shape)
    bounded = curvature.min(axis=-1) > FLAT
    inverse = 1 / np.where(bounded[..., None], curvature, np.inf)
    along = _times_blocks(axes.mT, slopes)
    b = limit * _times_blocks(axes.mT, cross)

    shifts = -np.vecdot(along, inverse * b)
    squared_radius = thresholds + np.vecdot(b, inverse * b)
    widths = np.sqrt(squared_radius * np.vecdot(along, inverse * along))
    return shifts, np.where(bounded, widths, np.inf)


def _times_blocks(blocks: Floats, vectors: Floats) -> Floats:
    """`(S·n,)` a block diagonal matrix, given by its `(S, n, n)` blocks, times `(S·n,)` vectors."""
    return times(blocks, vectors.reshape(blocks.shape[:-1])).reshape(vectors.shape)


def with_spare_instruments(thresholds: Floats, strength: Floats, spare: Ints) -> Floats:
    """`(m,)` the thresholds `c` that take the place of `z²` when there are spare instruments.

    Moreira's (2003) test errs when `χ²(1) + χ²(spare)·c/(c + T)` passes `c`, where `T` is the
    instruments' strength. Matching the tail of that sum to the tail of `χ²(1)` at `z²` gives

        c = z² + spare·log(1 + c/T).

    So strong instruments cost almost nothing. With none of any strength, the sum is a plain
    `χ²(1 + spare)`, whose quantile caps `c`. The steps start there, so they err on the high side.

    Args:
        strength: `(m,)` the first stage's χ² statistic, in each contrast's direction. Up to `c` of
            it can be the same luck that the test sees, so `T` is taken to be `strength − c`.
            Where that is not positive, the step is infinite and `c` stays at the cap.
    """
    from scipy.special import chdtrc, chdtri

    if not spare.any():
        return thresholds
    chances = np.maximum(chdtrc(1, thresholds), np.finfo(float).tiny)
    raised = cap = np.maximum(chdtri(1 + spare, chances), thresholds)
    for _ in range(SPARE_THRESHOLD_STEPS):
        signal = strength - raised
        step = thresholds + np.maximum(spare, 1) * np.log1p(ratio(raised, signal, np.inf))
        raised = np.minimum(step, cap)
    return np.where(spare > 0, raised, thresholds)


def _weak_instrument_widths(
    stage: FirstStage, sample: Sample, thresholds: Floats
) -> tuple[Floats, Floats]:
    """`anderson_rubin`, for a few contrasts at a time."""
    m, entries = stage.slopes.shape[-2:]
    shifts, widths = np.empty_like(thresholds), np.empty_like(thresholds)
    step = max(CHUNK_ENTRIES // (entries * stage.spread.shape[-1]), 1)
    for start in range(0, m, step):
        part = slice(start, start + step)
        cross, spread = stage.mixed(stage.mix[..., part, :])
        shifts[..., part], widths[..., part] = anderson_rubin(
            stage.slopes[..., part, :],
            cross,
            spread,
            thresholds[..., part],
            sample.misfit,
            sample.spare,
        )
    if stage.segments is not None:
        widths[~stage.segments.suffice(thresholds)] = np.inf
    return shifts, widths


def instrument_strength(stage: FirstStage) -> Floats:
    """How clearly the instruments move the mix of treatments that they move least.

    It is one over the largest eigenvalue of the contrasts' mean `spread`. With equal variances,
    that is Cragg and Donald's (1993) statistic.
    """
    _, spread = stage.mixed(stage.mix.mean(axis=-2, keepdims=True))
    return ratio(1.0, np.linalg.eigvalsh(spread)[..., 0, :, -1].max(axis=-1), np.inf)
