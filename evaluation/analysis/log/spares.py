"""The columns that have no role. The checks need all of them, so each is kept in a compact form.

A column's first rows decide that form:

- *labels*, where its values repeat;
- *bands*, for other numbers: the rank of each, among a few hundred groups of equal size;
- *keys*, for other text and for whole numbers, either of which may be an id.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from cpet_gym.files import arrays
from cpet_gym.files.arrays import Array
from cpet_gym.files.numbers import numbers_in
from cpet_gym.files.table import SAMPLE_ROWS, Piece
from cpet_gym.stats.grouping import Factor, blocks
from evaluation.analysis.log.rows import BLANK_LABEL, Keys
from evaluation.analysis.log.times import UNIX_RANGE
from evaluation.analysis.log.users import MISSING, keys_of

FEW_VALUES = 32
"""A column with no more values than this has labels, however short the log."""

ROWS_TO_A_LABEL = 10
MOST_LABELS = 1000
"""Any other has labels if it has that many rows for each value, and at most this many values."""

BAND_ROWS = 50
MOST_BANDS = 250
"""A band has at least that many rows. With this many, little of a trend is left within a band."""

_SORTED_ROWS = 1 << 18
"""So many rows are enough to place the bands' edges."""


class Form(NamedTuple):
    """How a spare column is kept.

    Attributes:
        origin: For bands, a usual value. Numbers are held less this, so four bytes tell them apart.
        mark: For bands, the decimal mark.
    """

    has_labels: bool = False
    has_keys: bool = False
    origin: float | None = None
    mark: str = "."


def form_of(head: Sequence[Piece], key: str, is_id: bool) -> Form:
    """The form for a column that starts with these pieces. `is_id` says it is named like one."""
    mark = head[0].read(key, _decimal_mark)
    values = np.zeros(0)
    if mark is not None:
        values = np.concatenate([piece.read(key, partial(numbers_in, mark=mark)) for piece in head])
        values = values[~np.isnan(values)]
    rows = sum(len(piece.users) for piece in head)
    most = min(max(FEW_VALUES, rows // ROWS_TO_A_LABEL), MOST_LABELS)

    if mark is not None and len(np.unique(values)) > most:
        are_whole = bool((values == np.floor(values)).all())
        return Form(has_keys=are_whole or is_id, origin=float(np.median(values)), mark=mark)
    seen = np.zeros(0, dtype=np.uint64)
    for piece in head:
        seen = np.union1d(seen, piece.read(key, keys_of))
        if len(seen) > most:
            return Form(has_keys=True)
    return Form(has_labels=True, has_keys=is_id)


def form_of_times(first: Piece, key: str) -> Form:
    """The form for a column that seems to tell the time or the place."""
    # Large numbers that pass for Unix times may be ids after all.
    numbers = first.read(key, lambda array: numbers_in(array[:SAMPLE_ROWS], "."))
    are_large = (numbers > UNIX_RANGE[0]).any()
    return Form(has_labels=True, has_keys=bool(are_large))


def _decimal_mark(array: Array) -> str | None:
    """The mark with which most of a column's first cells are numbers. None if most are text."""
    first = array[:SAMPLE_ROWS]
    filled = np.count_nonzero(keys_of(first) != MISSING)
    read = {mark: np.count_nonzero(~np.isnan(numbers_in(first, mark))) for mark in ".,"}
    mark = max(read, key=read.__getitem__)
    return mark if 2 * read[mark] >= filled else None


def compact(piece: Piece, key: str, form: Form) -> np.ndarray:
    """A column's numbers in four bytes each, in the same order."""
    assert form.origin is not None
    numbers = piece.read(key, partial(numbers_in, mark=form.mark))
    largest = float(np.finfo(np.float32).max)
    return np.clip(numbers / 2 - form.origin / 2, -largest, largest).astype(np.float32)


def in_bands(numbers: np.ndarray, most: int = MOST_BANDS) -> Factor:
    """Numbers as bands of about equal size, labelled from 1 upwards. NaN is a blank.

    >>> bands = in_bands(np.arange(100.0))
    >>> bands.labels, bands.codes[[0, 49, 50]].tolist()
    (('1', '2'), [0, 0, 1])
    """
    some = numbers[:: -(-len(numbers) // _SORTED_ROWS)]
    some = np.sort(some[~np.isnan(some)])
    size = min(max(len(some) // BAND_ROWS, 2), most)
    # An edge is a value's last row, so that a usual value, such as zero, is a band by itself.
    edges = np.unique(some[np.arange(1, size) * len(some) // size - 1]) if len(some) else some
    codes = np.empty(len(numbers), dtype=np.int16)
    for block in blocks(len(numbers)):
        part = numbers[block]
        codes[block] = np.where(np.isnan(part), len(edges) + 1, edges.searchsorted(part))
    return Factor(codes, (*map(str, range(1, len(edges) + 2)), BLANK_LABEL)).in_use()


def keys_of_labels(column: Factor) -> Keys:
    """A key for each row's label. A blank has the key of a missing id."""
    table = keys_of(arrays.as_arrow([f"#{number}" for number in range(len(column.labels))]))
    table[[text == BLANK_LABEL for text in column.labels]] = MISSING
    return table[column.codes]
