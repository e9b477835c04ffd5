"""Tests of whether users were assigned alike along a column. Several checks rest on them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpet_gym.stats.grouping import BLOCK_ROWS, Codes, Factor, blocks, combine, totals
from cpet_gym.support.arrays import Floats, Ints, ratio
from evaluation.analysis.fit.regression import MAX_MEANS, p_value, strata_of
from evaluation.analysis.log.rows import Rows
from evaluation.analysis.log.users import Users, has_repeats

ALARM = 0.001
"""The chance that a test fails on a sound log, where its check gives no other."""

BINS = (32, 4)
"""A column with more values is also tested in so many bins of them."""

SORTED = 4
"""Rows are sorted or grouped if neighbours are this many times more alike than other rows."""

_LEAST_EXPECTED = 5
"""The usual least count of a cell for which a χ² law holds."""

_ROUNDING = 1e-12
"""A variance below this share of the values' squares is rounding error."""


def clumping(rows: Rows) -> float:
    """How much noisier the users' counts are for whole clusters having been assigned together."""
    groups = [*rows.units.values(), *filter(has_repeats, rows.ids.values())]
    groups += [] if rows.cluster is None else [rows.cluster]
    factors = [1.0]
    for keys in groups:
        users = Users(rows, "", keys)
        whole = ~users.in_two_arms
        sizes = users.sizes.astype(np.float64) if rows.count is None else users.total(rows.count)
        factors.append(float((sizes**2 @ whole + sizes @ ~whole) / sizes.sum()))
    return max(factors)


def is_sorted(rows: Rows) -> bool:
    """Whether the rows are sorted or grouped by their encouragement, treatment or outcome."""
    return rows.sorting > SORTED


class Imbalance(NamedTuple):
    """How the split differs along a column, in the view of it that shows that best.

    Attributes:
        chance: The p-value of its being the same, allowing for the choice of a view.
        excess: The χ² statistic, less its degrees of freedom.
        bins: `(V,)` the bin that holds each of the column's values, in that view.
        seen, expected: `(V, K)` the users at each value, and as many as the strata in use would
            have put there.
    """

    chance: float
    excess: float
    bins: Ints
    seen: Floats
    expected: Floats


class Balance:
    """Tests of the split along any column, within the strata that are in use.

    Args:
        clumping: As `clumping` gives it.
    """

    def __init__(self, rows: Rows, clumping: float) -> None:
        self.rows, self.clumping = rows, clumping
        self._strata, self._size = strata_of(rows)
        self._users = tabulated(rows, self._strata, self._size)[0]

    def between_strata(self) -> float:
        """The p-value of the split's being the same in all the strata in use."""
        seen = self._users
        expected = np.outer(seen.sum(axis=1), seen.sum(axis=0) / seen.sum())
        return _best_view(seen, expected, self.clumping).chance

    def along(self, column: Factor, clumping: float | None = None) -> Imbalance:
        """How the split differs along a column, which may have its own `clumping`."""
        from scipy.sparse import coo_array

        rows, values = self.rows, len(column.labels)
        splits = self._users / self._users.sum(axis=1, keepdims=True)
        arms, clumping = splits.shape[1], clumping or self.clumping
        cells = column.codes.astype(np.int32)
        cells *= arms  # In place, as a long log has no room for copies.
        cells += rows.encouragement.codes
        seen = totals(cells, values * arms, rows.count).reshape(values, arms)
        if self._size == 1:
            return _best_view(seen, np.outer(seen.sum(axis=1), splits[0]), clumping)
        expected = np.zeros((values, arms))
        for block in blocks(len(rows), 1 << 20):
            places = column.codes[block], self._strata[block]
            expected += coo_array((rows.counts(block), places), (values, self._size)) @ splits
        return _best_view(seen, expected, clumping)

    def level_along(self, column: Factor, clumping: float) -> float:
        """`follows_level` for the values of a column."""
        bins, size = combine([(self._strata, self._size), (column.codes, len(column.labels))])
        if size * self._users.shape[1] > MAX_MEANS:
            return 1.0
        owners = np.zeros(size, dtype=np.int64)
        owners[bins] = self._strata
        return follows_level(*tabulated(self.rows, bins, size), owners, clumping)


def _best_view(seen: Floats, expected: Floats, clumping: float) -> Imbalance:
    """A slow ramp shows best in a few bins, and one odd day or site in the values themselves."""
    views = [np.arange(len(seen))]
    views += [binned(seen.sum(axis=1), size) for size in BINS if len(seen) > size]
    found = []
    for bins in views:
        statistic = _chi_squared(pooled(seen, bins), pooled(expected, bins), clumping)
        freedom = int(bins[-1]) * (seen.shape[1] - 1)
        chance = min(p_value(statistic, freedom) * len(views), 1.0)
        found.append(Imbalance(chance, statistic - freedom, bins, seen, expected))
    return min(found, key=lambda each: (each.chance, -each.excess))


def tabulated(rows: Rows, codes: Codes, size: int) -> tuple[Floats, Floats]:
    """`(size, K)` the users with each code and encouragement, and the sum of their outcomes.

    The outcomes are less `rows.offset`.
    """
    arms = len(rows.encouragement.labels)
    users, sums = np.zeros((2, size * arms))
    for block in blocks(len(rows), max(BLOCK_ROWS, len(users))):
        cells = arms * codes[block].astype(np.intp) + rows.encouragement.codes[block]
        counts = rows.counts(block)
        users += np.bincount(cells, counts, len(users))
        sums += np.bincount(cells, counts * rows.centred(block), len(users))
    return users.reshape(size, arms), sums.reshape(size, arms)


def follows_level(users: Floats, sums: Floats, strata: Ints, clumping: float) -> float:
    """The p-value of an encouragement's having more users at times when the outcome is high.

    That is just the kind of change in the split that biases a comparison, so this sees one that is
    too small for a test of the split alone.

    Args:
        users, sums: `(B, K)` as `tabulated` gives them, for bins of time.
        strata: `(B,)` the stratum that holds each bin. The split may differ between strata.
    """
    stratum_sums, stratum_users = np.zeros((2, strata.max() + 1, users.shape[1]))
    np.add.at(stratum_sums, strata, sums)
    np.add.at(stratum_users, strata, users)
    # A bin's level is its mean outcome, less what its encouragements and its stratum explain.
    explained = users * ratio(stratum_sums, stratum_users)[strata]
    levels = (sums - explained).sum(axis=1) / users.sum(axis=1)
    bins, arms = np.nonzero(users)
    return differs_by_arm(levels[bins], users[bins, arms], arms, strata[bins], clumping)


def differs_by_arm(
    values: Floats, users: Floats, arms: Codes, strata: Codes, clumping: float = 1.0
) -> float:
    """The p-value of the encouragements' means of `values` being equal, within strata."""
    statistic, freedom = mean_scores(values, users, arms, strata)
    return p_value(statistic / clumping, freedom)


def mean_scores(values: Floats, users: Floats, arms: Codes, strata: Codes) -> tuple[float, int]:
    """The χ² statistic of Cochran, Mantel and Haenszel for mean scores, and its freedom.

    Its variance is that of shuffling the arms within each stratum.

    Args:
        values, users, arms, strata: For each row, its value, its users, and their codes.
    """
    table = np.zeros((strata.max() + 1, arms.max() + 1))
    np.add.at(table, (strata, arms), users)
    sizes = table.sum(axis=1)
    apart = values - ratio(np.bincount(strata, users * values), sizes)[strata]
    spread = ratio(np.bincount(strata, users * apart**2), sizes - 1)
    covariance = np.diag(spread @ table) - (table.T * ratio(spread, sizes)) @ table
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > _ROUNDING * (users @ values**2)
    scores = np.bincount(arms, users * apart) @ axes[:, kept]
    return float((scores**2 / variances[kept]).sum()), int(kept.sum())


def binned(users: Floats, bins: int) -> Ints:
    """For each value in order, its bin among about so many with equal numbers of `users`."""
    return np.unique((users.cumsum() - users / 2) * bins // users.sum(), return_inverse=True)[1]


def pooled(table: Floats, bins: Ints) -> Floats:
    """A table's rows, added up within each of the `bins` that `binned` gives."""
    return np.add.reduceat(table, np.flatnonzero(np.diff(bins, prepend=-1)))


def pearson(seen: Floats, expected: Floats, df: int, clumping: float) -> float:
    """The p-value of Pearson's test."""
    return p_value(_chi_squared(seen, expected, clumping), df)


def _chi_squared(seen: Floats, expected: Floats, clumping: float) -> float:
    """Cells that expect few units count for less, as χ² would overrate them."""
    squares = (seen - expected) ** 2 / np.maximum(expected, _LEAST_EXPECTED * clumping)
    return float(squares.sum() / clumping)
