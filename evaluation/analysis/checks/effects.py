"""The check that the effect is alike along the columns that could be a segment.

If one θ holds in every group, then in each group the encouragements do not move the residual
`y − xᵀθ`. Hansen's J statistic tests that. The part of it that the pooled log has too is taken off,
which leaves `(groups − 1)·(K − 1)` degrees of freedom for differences between the groups.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from cpet_gym.files.messages import flag
from cpet_gym.stats import iv
from cpet_gym.stats.grouping import BLOCK_ROWS, Factor, blocks, combine
from cpet_gym.support.arrays import Floats, ratio
from cpet_gym.support.limits import MAX_SEGMENTS
from evaluation.analysis.checks.assignment import ALARM, binned, split_along
from evaluation.analysis.checks.flaw import Flaw
from evaluation.analysis.fit.regression import MAX_MEANS, p_value, strata_of
from evaluation.analysis.log.rows import Rows
from evaluation.analysis.log.timeline import is_time

TIME_BINS = 4
"""Periods are compared in this many stretches. A change in the effect is seldom one day's alone."""

FEWEST_USERS = 100
"""A smaller group is left out of the test, since its variance is too uncertain for a χ² law."""

AFTERWARDS = 0.01
"""A column may have been set after the encouragement if the split differs along it with a p-value
below this. Effects differ along such a column even where they are alike for all users."""

_NO_VARIANCE = 1e-10
"""An eigenvalue below this share of the largest is rounding error."""


def effect_differs(rows: Rows, clumping: Callable[[], float]) -> Iterator[Flaw]:
    """The effect differs along a period, a stratum, or a column that looks like a segment."""
    if rows.segment is not None or len(rows.treatment.labels) < 2:
        return
    candidates = dict(_candidates(rows, clumping))
    for name, (groups, over_time) in candidates.items():
        if _chance_if_alike(rows, groups, clumping()) * len(candidates) >= ALARM:
            continue
        advice = (
            "If it was set before the encouragement, pass "
            f"{flag('segment', name)} for each kind's own answer, and the right one for everyone."
        )
        if over_time:
            advice = "The estimate is then for the time so far, and may not last."
        flaw = Flaw(
            "effect-differs",
            f"The effect differs with {name!r}, so one estimate for all users can mislead. "
            f"{advice} To go on regardless, pass --accept effect-differs.",
        )
        if over_time and len(rows.treatment.labels) == 2:
            # The estimate is still a mean of the periods' effects, which is all that it claims.
            yield replace(flaw, erases=lambda _weights: False)
        else:
            yield replace(flaw, repaired=partial(replace, rows, segment=groups))


def _candidates(
    rows: Rows, clumping: Callable[[], float]
) -> Iterator[tuple[str, tuple[Factor, bool]]]:
    """Each column to test, as groups, and whether it tells the time."""
    period = {} if rows.period is None else {rows.name("period"): rows.period}
    for name, column in {**period, **rows.strata, **rows.suspects, **rows.traits}.items():
        over_time = name in period or is_time(name, column)
        if over_time and name not in rows.traits:
            bins = binned(rows.users(column), TIME_BINS)
            column = column.recoded(bins, [str(number) for number in range(bins[-1] + 1)])
        if not 1 < len(column.labels) <= MAX_SEGMENTS:
            continue
        if name not in rows.traits or split_along(rows, column, clumping()) >= AFTERWARDS:
            yield name, (column, over_time)


def _chance_if_alike(rows: Rows, groups: Factor, clumping: float) -> float:
    """The p-value of the module's test."""
    bins, size = combine([strata_of(rows), (groups.codes, len(groups.labels))])
    arms, d = rows.log.counts.shape
    if size * arms * (arms + d) > MAX_MEANS:
        return 1.0
    owners = np.zeros(size, dtype=np.intp)
    owners[bins] = groups.codes
    moments = np.zeros((len(groups.labels), arms, d + 1))
    covariances = np.zeros((len(groups.labels), arms, arms))
    for total, part in zip((moments, covariances), _scores(rows, bins, size), strict=True):
        np.add.at(total, owners, part)
    is_large = rows.users(groups) >= FEWEST_USERS
    if is_large.sum() < 2:
        return 1.0
    moments, covariances = moments[is_large], covariances[is_large]

    apart, freedom = _misfit(moments, covariances)
    pooled, pooled_freedom = _misfit(moments.sum(axis=0)[None], covariances.sum(axis=0)[None])
    return p_value(max(apart - pooled, 0.0) / clumping, freedom - pooled_freedom)


def _scores(rows: Rows, bins: np.ndarray, size: int) -> tuple[Floats, Floats]:
    """Each bin's moments of the encouragements with `x` and the residual, and their covariance.

    Returns:
        `(B, K, d + 1)` each encouragement's sums, less its share of the bin's. `(B, K, K)` the
        covariance of those of the residual.
    """
    batch = rows.batch
    arms, d = batch.x_means.shape
    rough = iv.solve(iv.weigh(batch.counts, batch.x_means))
    theta = rough.estimate(np.sqrt(batch.counts) * batch.y_means)
    sums = np.zeros((d + 3, size * arms))
    for block in blocks(len(rows), max(BLOCK_ROWS, size * arms)):
        cells = arms * bins[block].astype(np.intp) + rows.encouragement.codes[block]
        taken = rows.taken(block)
        residuals = rows.centred(block) - theta @ taken
        users = rows.counts(block)
        squares = users * residuals**2 + (0.0 if rows.squares is None else rows.squares[block])
        columns = [users, squares, *users * taken, users * residuals]
        for total, values in zip(sums, columns, strict=True):
            total += np.bincount(cells, values, len(total))
    table = sums.T.reshape(size, arms, d + 3)
    users, squares, totals = table[..., 0], table[..., 1], table[..., 2:]

    split = users / users.sum(axis=1, keepdims=True)
    moments = totals - split[..., None] * totals.sum(axis=1, keepdims=True)
    mean = ratio(totals[..., -1].sum(axis=1), users.sum(axis=1))[:, None]
    squares = squares - 2 * mean * totals[..., -1] + users * mean**2
    pooled = ratio(squares.sum(axis=1), users.sum(axis=1) - 1)[:, None]
    # An encouragement that looks quieter than the rest may only have missed its rare events.
    squares = np.maximum(squares, users * pooled)
    centred = np.eye(arms) - split[:, None, :]
    return moments, centred.mT @ (squares[..., None] * centred)


def _misfit(moments: Floats, covariances: Floats) -> tuple[float, int]:
    """Hansen's J of `(G, K, d + 1)` moments at the best θ, and the moments that it counts."""
    variances, axes = np.linalg.eigh(covariances)
    kept = variances > _NO_VARIANCE * variances.max()
    if not kept.any():
        return 0.0, 0
    whitened = (axes.mT @ moments)[kept] / np.sqrt(variances[kept])[:, None]
    # The entries of `x` sum to one, so the first adds nothing.
    slopes, residuals = whitened[:, 1:-1], whitened[:, -1]
    left = residuals - slopes @ np.linalg.lstsq(slopes, residuals)[0]
    return float(left @ left), int(kept.sum())
