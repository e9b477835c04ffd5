"""Turn a column of ids into 64-bit keys, without a Python object for each of a million ids."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from cpet_gym.files.columns.labels import MISSING_LABELS, hides_characters, label
from cpet_gym.stats.rows import Keys
from cpet_gym.support.arrays import Ints

MISSING = 0
"""The key of a blank id. Two of a million other ids share a key with a chance of 3e-8."""

_MASKS = np.array([(1 << 8 * size) - 1 for size in range(9)], dtype=np.uint64)
_UNTIDY = np.ones(256, dtype=bool)
_UNTIDY[33:127] = False


def of_values(values: Iterable[object]) -> Keys:
    """The key of each value's label.

    >>> keys = of_values([7, "7.0", " 7", "07", "NA"]).tolist()
    >>> keys[0] == keys[1] == keys[2] != keys[3], keys[4]
    (True, 0)
    """
    return _of_texts([label(_as_text(value)) for value in values])


def _as_text(value: object) -> object:
    """A binary id, such as a UUID's 16 bytes, in hexadecimal: no byte of it is a stray one."""
    if isinstance(value, bytes) and not value.decode(errors="surrogateescape").isprintable():
        return value.hex()
    return value


def of_integers(values: np.ndarray) -> Keys:
    """The same for a numpy array of whole numbers."""
    import pyarrow as pa

    values = np.ascontiguousarray(values)
    kind = pa.from_numpy_dtype(values.dtype)
    return of_arrow(pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(values)]))


def of_arrow(array: Any) -> Keys:
    """The same for a flat Arrow array of text or whole numbers."""
    import pyarrow as pa

    array = array.cast(pa.string())
    content, ends = _bytes_of(array)
    keys = _hashed(content, ends)
    keys[np.isin(keys, _missing_keys())] = MISSING
    # Only ids with spaces, accents or a decimal zero can have a label that is spelled otherwise.
    marked = _UNTIDY[content]
    marked[:-1] |= (content[1:] == ord("0")) & ((content[:-1] | 2) == ord("."))
    rows = np.unique(ends.searchsorted(np.flatnonzero(marked), "right") - 1)
    keys[rows] = of_values(
        content[ends[i] : ends[i + 1]].tobytes().decode(errors="backslashreplace")
        for i in rows.tolist()
    )
    if array.null_count:
        bits = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), bitorder="little")
        keys[bits[array.offset :][: len(array)] == 0] = MISSING
    return keys


def are_plain(texts: Any) -> bool:
    """Whether an Arrow array of text has no hidden characters."""
    import pyarrow as pa

    content, _ = _bytes_of(texts.cast(pa.string()))
    is_printable_ascii = not len(content) or (
        ord(" ") <= content.min() <= content.max() <= ord("~")
    )
    return is_printable_ascii or not hides_characters([content.tobytes().decode(errors="replace")])


def _bytes_of(texts: Any) -> tuple[np.ndarray, Ints]:
    """All the bytes of an Arrow array of text, and where each value starts and ends."""
    _, offsets, data = texts.buffers()
    ends = np.frombuffer(offsets, np.int32, texts.offset + len(texts) + 1)[texts.offset :]
    content = np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]]
    return content, (ends - ends[0]).astype(np.int64)


@functools.cache
def _missing_keys() -> Keys:
    return _of_texts([f for t in MISSING_LABELS for f in (t, t.upper(), t.title())] + ["NaN"])


def _of_texts(texts: list[str]) -> Keys:
    encoded = [text.encode(errors="backslashreplace") for text in texts]
    ends = np.cumsum([0, *map(len, encoded)])
    return _hashed(np.frombuffer(b"".join(encoded), np.uint8), ends)


def _hashed(content: np.ndarray, ends: Ints) -> Keys:
    """Mixes each text in, eight bytes at a time, with SplitMix64's finaliser. Empty gives zero."""
    padded = np.concatenate([content, np.zeros(8, np.uint8)])
    words = np.ndarray(len(content) + 1, np.dtype("<u8"), padded, strides=1)
    starts, left = ends[:-1], np.diff(ends)
    keys = left.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    rows = np.arange(len(keys))
    while len(rows):
        mixed = keys[rows] ^ (words[starts] & _MASKS[np.minimum(left, 8)])
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
        keys[rows] = mixed ^ (mixed >> np.uint64(31))
        longer = left > 8
        rows, starts, left = rows[longer], starts[longer] + 8, left[longer] - 8
    return keys
