"""The columns that have no role. The checks need all of them, so each is kept in a compact form.

A column's first rows decide that form:

- *labels*, where its values repeat;
- *bands*, for other numbers: the rank of each, among a few hundred groups of equal size;
- *keys*, for other text and for whole numbers, either of which may be an id.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpet_gym.files import arrays
from cpet_gym.files.arrays import Array
from cpet_gym.files.numbers import plain_numbers
from cpet_gym.files.table import Piece
from cpet_gym.stats.grouping import Factor, blocks
from cpet_gym.support.arrays import Floats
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
    """

    has_labels: bool = False
    has_keys: bool = False
    origin: float | None = None


def form_of(head: Sequence[Piece], key: str, is_id: bool) -> Form:
    """The form for a column that starts with these pieces. `is_id` says it is named like one."""
    numbers = [piece.read(key, numbers_of) for piece in head]
    values = np.concatenate(numbers)
    values = values[~np.isnan(values)]
    rows = sum(len(piece.users) for piece in head)
    most = min(max(FEW_VALUES, rows // ROWS_TO_A_LABEL), MOST_LABELS)

    if len(np.unique(values)) > most:
        are_whole = bool((values == np.floor(values)).all())
        return Form(has_keys=are_whole or is_id, origin=float(np.median(values)))
    seen = np.zeros(0, dtype=np.uint64)
    for piece in head:
        seen = np.union1d(seen, piece.read(key, keys_of))
        if len(seen) > most:
            return Form(has_keys=True)
    return Form(has_labels=True, has_keys=is_id)


def form_of_times(first: Piece, key: str) -> Form:
    """The form for a column that seems to tell the time or the place."""
    # Large numbers that pass for Unix times may be ids after all.
    are_large = (first.read(key, numbers_of) > UNIX_RANGE[0]).any()
    return Form(has_labels=True, has_keys=bool(are_large))


def numbers_of(array: Array) -> Floats:
    """A column's plain numbers, with either decimal mark. Any other cell is NaN."""
    if arrays.pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    values, is_plain = plain_numbers(array, ".")
    if not is_plain.any():
        values = plain_numbers(array, ",")[0]
    return np.where(np.isfinite(values), values, np.nan)


def compact(numbers: Floats, origin: float) -> np.ndarray:
    """Numbers in four bytes each, in the same order."""
    largest = float(np.finfo(np.float32).max)
    return np.clip(numbers / 2 - origin / 2, -largest, largest).astype(np.float32)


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
