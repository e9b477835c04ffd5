"""Running statistics of each cell (encouragement, treatment)."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from cpet_gym.files.labels import MAX_LABELS, sort_key
from cpet_gym.stats.experiment_log import DistinctRows, ExperimentLog
from cpet_gym.support.arrays import Bools, Floats, Ints
from cpet_gym.support.errors import InputError
from cpet_gym.support.limits import MAX_SAMPLES

_SIZE = MAX_LABELS**2


class Cells:
    """Counts, means and squares by cell, numbered `encouragement · MAX_LABELS + treatment`.

    Each mean is kept relative to an anchor, one of the cell's own outcomes. A large offset then
    costs no precision, and a constant outcome leaves exact zeros.
    """

    def __init__(self, *, keep_rows: bool) -> None:
        self.dropped = 0
        self._counts = np.zeros(_SIZE)
        self._anchors = np.zeros(_SIZE)
        self._means = np.zeros(_SIZE)
        self._squares = np.zeros(_SIZE)
        self._low, self._high = math.inf, -math.inf
        self._rows: list[tuple[Ints, Floats, Ints]] | None = [] if keep_rows else None

    def add(self, cells: Ints, outcomes: Floats, weights: Floats | None) -> None:
        """Take in complete rows. `weights` are positive counts, or `None` for one user a row."""
        if not len(cells):
            return
        counts = np.bincount(cells, weights)
        used = np.flatnonzero(counts)
        fresh = used[self._counts[used] == 0]
        if len(fresh):
            samples = np.empty(len(counts))
            samples[cells] = outcomes
            self._anchors[fresh] = samples[fresh]

        deviations = outcomes - self._anchors[cells]
        sums = np.bincount(cells, deviations if weights is None else deviations * weights)
        means = sums / np.maximum(counts, 1)
        deviations -= means[cells]
        deviations *= deviations
        squares = np.bincount(cells, deviations if weights is None else deviations * weights)

        # Only non-negative terms are added to the squares (Chan, Golub and LeVeque's update).
        share = counts[used] / (self._counts[used] + counts[used])
        shift = means[used] - self._means[used]
        self._squares[used] += squares[used] + shift**2 * self._counts[used] * share
        self._means[used] += shift * share
        self._counts[used] += counts[used]
        self._low, self._high = min(self._low, outcomes.min()), max(self._high, outcomes.max())
        if self._rows is not None:
            repeats = np.ones(len(cells)) if weights is None else weights
            self._rows.append(_distinct(cells, outcomes, repeats.astype(np.int64)))

    def log(self, encouragements: Sequence[str], treatments: Sequence[str]) -> ExperimentLog:
        """The log so far, given the labels in the order of their numbers."""
        total = self._counts.sum()
        if total > MAX_SAMPLES:
            raise InputError(f"the counts add up to {total:.3g}; the limit is {MAX_SAMPLES:.0e}")
        used = self._counts.reshape(MAX_LABELS, MAX_LABELS) > 0
        rows = _in_order(used, encouragements)
        columns = _in_order(used.T, treatments)
        grid = np.add.outer(np.array(rows) * MAX_LABELS, columns)
        # The point of the outcomes' range nearest zero: it does not depend on the rows' order, and
        # taking it out makes no outcome larger.
        offset = float(min(max(0.0, self._low), self._high))
        means = np.where(self._counts > 0, (self._anchors - offset) + self._means, 0.0)
        return ExperimentLog(
            encouragements=tuple(encouragements[i] for i in rows),
            treatments=tuple(treatments[i] for i in columns),
            counts=self._counts[grid].astype(np.int64),
            means=means[grid],
            squares=self._squares[grid],
            offset=offset,
            dropped=self.dropped,
            distinct=self._distinct_rows(grid),
        )

    @property
    def empty(self) -> bool:
        """Whether no row has been taken in."""
        return not self._counts.any()

    def _distinct_rows(self, grid: Ints) -> DistinctRows | None:
        if self._rows is None:
            return None
        ranks = np.zeros(_SIZE, dtype=np.int64)
        ranks[grid.ravel()] = np.arange(grid.size)
        cells, outcomes, counts = (np.concatenate(part) for part in zip(*self._rows, strict=True))
        cells, outcomes, counts = _distinct(ranks[cells], outcomes, counts)
        encouragement, treatment = np.divmod(cells, grid.shape[1])
        return DistinctRows(encouragement, treatment, outcomes, counts)


def _in_order(used: Bools, labels: Sequence[str]) -> list[int]:
    """The rows of `used` that have a cell in use, in the order of their labels."""
    return sorted(np.flatnonzero(used.any(axis=1)).tolist(), key=lambda i: sort_key(labels[i]))


def _distinct(cells: Ints, outcomes: Floats, counts: Ints) -> tuple[Ints, Floats, Ints]:
    """Rows sorted by cell and outcome, with equal ones merged."""
    # Faster than lexsort: a stable sort of 16-bit keys is a radix sort.
    order = np.argsort(outcomes)
    order = order[np.argsort(cells.astype(np.int16)[order], kind="stable")]
    cells, outcomes = cells[order], outcomes[order]
    changes = (cells[1:] != cells[:-1]) | (outcomes[1:] != outcomes[:-1])
    starts = np.flatnonzero(np.append(True, changes))
    # Adding zero turns −0.0 into 0.0, whichever came first.
    return cells[starts], outcomes[starts] + 0.0, np.add.reduceat(counts[order], starts)
