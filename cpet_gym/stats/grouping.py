"""Columns of codes, and sums by code, for logs of any length."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpet_gym.support.arrays import Bools, Floats

BLOCK_ROWS = 1 << 16
"""Rows worked on at a time, so that no temporary array grows with the log."""

Codes = NDArray[np.signedinteger[Any]]


class Factor(NamedTuple):
    """A column of labels, as `labels[codes]`."""

    codes: Codes
    labels: tuple[str, ...]

    def recoded(self, table: Codes, labels: Sequence[str]) -> Factor:
        """The column in which the label numbered `i` has become `labels[table[i]]`."""
        return Factor(table.astype(self.codes.dtype)[self.codes], tuple(labels))

    def dummies(self, rows: slice | Codes) -> Bools:
        """`(labels, n)` whether each of some rows has each label."""
        return self.codes[rows] == np.arange(len(self.labels), dtype=self.codes.dtype)[:, None]

    def in_use(self) -> Factor:
        """The same column, less the labels that no row has."""
        used = totals(self.codes, len(self.labels)) > 0
        if used.all():
            return self
        return self.recoded(used.cumsum() - 1, [self.labels[i] for i in np.flatnonzero(used)])


def blocks(size: int, step: int = BLOCK_ROWS) -> Iterator[slice]:
    """Slices that cover `size` rows."""
    return (slice(start, min(start + step, size)) for start in range(0, size, step))


def totals(codes: Codes, size: int, weights: Floats | None = None) -> Floats:
    """`np.bincount`, without its full-length copy of narrow codes."""
    result = np.zeros(size)
    for block in blocks(len(codes), max(BLOCK_ROWS, size)):
        result += np.bincount(codes[block], None if weights is None else weights[block], size)
    return result


def combine(columns: Sequence[tuple[Codes, int]]) -> tuple[Codes, int]:
    """A code for each combination that occurs, and their number, from `(codes, size)` columns.

    >>> codes, size = combine([(np.array([0, 2, 0, 2]), 3), (np.array([1, 1, 1, 0]), 2)])
    >>> codes.tolist(), size
    ([0, 2, 0, 1], 3)
    """
    codes, size = columns[0]
    for other, width in columns[1:]:
        size *= width
        codes = codes.astype(np.int32 if size < 2**31 else np.int64)
        codes *= width
        codes += other
        if size > max(len(codes), 1024):
            distinct, codes = np.unique(codes, return_inverse=True)
            size = len(distinct)
    used = totals(codes, size) > 0
    if not used.all():
        # A lone column is the caller's own. Combined codes are renumbered in place, to save memory.
        codes, numbers = codes.copy() if len(columns) == 1 else codes, used.cumsum() - 1
        for block in blocks(len(codes)):
            codes[block] = numbers[codes[block]]
    return codes, int(used.sum())


def merge(
    cells: Codes,
    size: int,
    outcome: Floats,
    count: Floats | None,
    excess: Floats | None = None,
    squares: Floats | None = None,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Each cell's count, one of its outcomes, its mean less that outcome, and its squares.

    Working from one of the cell's own outcomes, a large offset costs no precision, and a constant
    outcome leaves exact zeros.
    """
    counts, anchors = totals(cells, size, count), np.zeros(size)
    anchors[cells] = outcome

    def moment(centres: Floats, power: int) -> Floats:
        result = np.zeros(size)
        for block in blocks(len(cells), max(BLOCK_ROWS, size)):
            here = cells[block].astype(np.intp)
            values = outcome[block] - anchors[here]
            if excess is not None:
                values += excess[block]
            if power == 2:
                values = (values - centres[here]) ** 2
            result += np.bincount(here, values if count is None else values * count[block], size)
        return result

    means = moment(anchors, 1) / np.maximum(counts, 1)
    within = 0.0 if squares is None else totals(cells, size, squares)
    return counts, anchors, means, moment(means, 2) + within
