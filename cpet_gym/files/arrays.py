"""Any column of values as an Arrow array, and an Arrow array as codes or floats.

Arrays are built from buffers, and read from them. Arrow's own `array` and `to_numpy` import pandas
wherever it is installed, which takes as long as reading a million rows.
"""

from __future__ import annotations

import datetime
import importlib
import math
import numbers
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cpet_gym.support.arrays import Bools, Floats, Ints


class _Arrow:
    """pyarrow, which is imported when it is first used. Most commands read no log."""

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, found := getattr(importlib.import_module("pyarrow"), name))
        return found


pa: Any = _Arrow()

Array: TypeAlias = Any
"""One of Arrow's arrays, which have no type annotations."""

COLUMN_ERRORS = (TypeError, ValueError, LookupError, OverflowError, NotImplementedError)
"""What Arrow, pandas and numpy raise for a column that holds no plain values."""

MINUTE, HOUR, DAY = 60, 3600, 86_400
"""In seconds."""

CALENDAR = (-62_135_596_800 + DAY, 253_402_300_800 - DAY)
"""The seconds since 1970 that lie in the years 1 to 9999 in every time zone. A typed date beyond
them, as databases store "infinity", is missing."""

TRIAL_ROWS = 20
"""Arrow is slow to refuse a cast of a whole column of text, so it is first tried on these."""

PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


class Coded(NamedTuple):
    """A column as `values[codes]`, so that each distinct cell is interpreted once."""

    codes: Ints
    values: Sequence[Any]

    @classmethod
    def of(cls, cells: Iterable[Any]) -> Coded:
        """Code Python objects. Raises `TypeError` on one that cannot be hashed."""
        # The type is part of the key because True == 1.
        seen: dict[tuple[type, Any], int] = {}
        codes = [seen.setdefault((type(cell), cell), len(seen)) for cell in cells]
        return cls(np.array(codes, dtype=np.int64), [cell for _, cell in seen])

    def at(self, row: int) -> Any:
        """One row's value."""
        return self.values[self.codes[row]]

    def where(self, test: Callable[[Any], bool]) -> Bools:
        """The rows whose value passes `test`."""
        passed = np.array([test(value) for value in self.values], dtype=bool)
        return passed[self.codes] if passed.any() else np.zeros(len(self.codes), dtype=bool)


def as_arrow(values: Any) -> Array:
    """A list, a numpy array, or a column of pandas, polars or Arrow, as one flat Arrow array.

    >>> coded(as_arrow([1.5, "1,5", 1.5])).values
    [1.5, '1,5']
    """
    if hasattr(values, "iloc"):
        array = _of_series(values)
    elif isinstance(values, pa.Array | pa.ChunkedArray):
        array = values
    elif hasattr(values, "__arrow_c_stream__"):
        array = pa.chunked_array(values)
    elif type(values) is np.ndarray and values.dtype.kind in "biufM":
        return of_numpy(values)
    else:
        return _of_objects(values.tolist() if isinstance(values, np.ndarray) else values)

    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if pa.types.is_nested(array.type):
        raise TypeError("nested values")
    if pa.types.is_dictionary(array.type) and len(array.dictionary) > len(array):
        # A slice carries the whole column's dictionary.
        codes, in_use = _dictionary_parts(array.indices)
        array = pa.DictionaryArray.from_arrays(codes, _usual(array.dictionary).take(in_use))
    return _usual(array)


def _dictionary_parts(array: Array) -> tuple[Array, Array]:
    encoded = array if pa.types.is_dictionary(array.type) else array.dictionary_encode()
    return encoded.indices, encoded.dictionary


def _usual(array: Array) -> Array:
    """Text and decimals in the one type of each on which all of Arrow's functions work."""
    kind = array.type
    if pa.types.is_string_view(kind) or pa.types.is_large_string(kind):
        return array.cast(pa.string())
    if pa.types.is_decimal(kind) and kind.bit_width < 128:
        return array.cast(pa.decimal128(kind.precision, kind.scale))
    return array


def of_numpy(values: np.ndarray) -> Array:
    """An array of numbers, booleans or times."""
    size, validity = len(values), None
    if values.dtype.kind == "b":
        return pa.Array.from_buffers(pa.bool_(), size, [None, _bits(values)])
    if values.dtype.kind == "M":
        # Python's own times go down to microseconds.
        values, validity = values.astype("datetime64[us]"), _bits(~np.isnat(values))
    elif values.dtype.kind == "f" and values.dtype != np.float32:
        values = values.astype(np.float64, copy=False)
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    data = pa.py_buffer(values.view(np.uint8))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), size, [validity, data])


def of_bytes(content: bytes, ends: Ints, valid: Bools | None = None, kind: Any = None) -> Array:
    """The text, or the values of another `kind`, that `bytes_of` would give so."""
    validity = None if valid is None else _bits(valid)
    buffers = [validity, pa.py_buffer(ends.astype(np.int32)), pa.py_buffer(content)]
    return pa.Array.from_buffers(kind or pa.string(), len(ends) - 1, buffers)


def _bits(values: Bools) -> Any:
    return pa.py_buffer(np.packbits(values, bitorder="little"))


def _of_series(series: Any) -> Array:
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biufM":
        return of_numpy(series.to_numpy())
    is_nullable_number = dtype.kind in "biuf" and hasattr(series.array, "__arrow_array__")
    if is_nullable_number or hasattr(dtype, "storage"):
        return pa.array(series.array)
    if dtype == np.dtype(object) and sys.modules["pandas"].__version__ < "3.1":
        # Until then, pandas' own coding takes texts that agree up to a NUL for the same.
        with suppress(*COLUMN_ERRORS):
            return pa.array(series, pa.string())
    # Arrow would store a period as its number, and an interval as its two ends.
    codes, distinct = series.factorize()
    values = [*distinct.to_numpy(object), *[None] * bool((codes < 0).any())]
    return _dictionary(Coded(codes % max(len(values), 1), values))  # A missing value's code is −1.


def _of_objects(cells: Sequence[Any]) -> Array:
    if {float, type(None)}.issuperset(map(type, cells)):
        return of_numpy(np.array(cells, dtype=np.float64))
    return _dictionary(Coded.of(cells))


def _dictionary(column: Coded) -> Array:
    """Cells of any mix of types. A number stays one, since its text would need a decimal mark."""
    cells = [_stored(value) for value in column.values]
    kinds = np.array([(str, bytes, float).index(type(cell)) for cell in cells], dtype=np.int8)
    texts = [cell.encode(errors="backslashreplace") for cell in cells if type(cell) is str]
    values = _joined(texts, pa.string())
    if kinds.any():
        binary = _joined([cell for cell in cells if type(cell) is bytes], pa.binary())
        fractions = of_numpy(np.array([cell for cell in cells if type(cell) is float]))
        places = np.choose(kinds, [np.cumsum(kinds == kind) - 1 for kind in range(3)])
        values = pa.UnionArray.from_dense(
            of_numpy(kinds), of_numpy(places.astype(np.int32)), [values, binary, fractions]
        )
    return pa.DictionaryArray.from_arrays(of_numpy(column.codes), values)


def _joined(values: list[bytes], kind: Any) -> Array:
    return of_bytes(b"".join(values), np.cumsum([0, *map(len, values)]), kind=kind)


def _stored(cell: Any) -> str | bytes | float:
    """A float for a fraction or a blank. All else but bytes is text, as in a CSV file."""
    if type(cell) in (str, bytes, float):
        return cell
    if cell is None or (isinstance(cell, datetime.date | np.datetime64) and cell != cell):
        return math.nan
    if isinstance(cell, np.floating):
        return float(str(cell))  # Widening would spell 0.1 as 0.10000000149.
    if isinstance(cell, Decimal | numbers.Real) and not isinstance(cell, numbers.Integral):
        return str(math.trunc(cell)) if float(cell).is_integer() else float(cell)
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, datetime.date) else str(cell)


def is_number(array: Array) -> bool:
    """Whether its type is an integer or a float."""
    return pa.types.is_floating(array.type) or pa.types.is_integer(array.type)


def coded(array: Array) -> Coded:
    """Its distinct values as Python objects, with None for a null."""
    if isinstance(array.type, pa.BaseExtensionType):
        return Coded.of(array.to_pylist())  # What is stored need not be what a value means.
    indices, dictionary = _dictionary_parts(array)
    if dictionary.type == pa.float32():
        dictionary = dictionary.cast(pa.string())  # Widening would spell 0.1 as 0.10000000149.
    values = _to_microseconds(in_calendar(dictionary)).to_pylist()
    codes = _values_of(indices, str(indices.type), np.int64, missing=len(values))
    return Coded(codes, [*values, None] if indices.null_count else values)


def cell(array: Array, row: int) -> Any:
    """One row's value."""
    return coded(array.slice(row, 1)).at(0)


def floats(array: Array) -> Floats:
    """Numbers, or text that Arrow reads as numbers, with NaN for a null."""
    if array.type != pa.float64():
        array = array.cast(pa.float64(), safe=False)
    return _values_of(array, "float64", np.float64, missing=np.nan)


def seconds(stamps: Array) -> Floats:
    """Timestamps as seconds from the start of 1970."""
    return floats(stamps.cast(pa.int64())) / PER_SECOND[stamps.type.unit]


def bytes_of(texts: Array) -> tuple[bytes, Ints]:
    """All the bytes of an array of text, and the `n + 1` places where its values start and end."""
    if not len(texts):
        return b"", np.zeros(1, dtype=np.int64)
    _, offsets, data = texts.buffers()
    ends = np.frombuffer(offsets, np.int32, texts.offset + len(texts) + 1)[texts.offset :]
    return bytes(memoryview(data or b"")[ends[0] : ends[-1]]), ends.astype(np.int64) - ends[0]


def nulls(array: Array) -> Bools:
    """Which rows are null."""
    if not array.null_count:
        return np.zeros(len(array), dtype=bool)
    packed = np.frombuffer(array.buffers()[0], dtype=np.uint8)[array.offset // 8 :]
    start = array.offset % 8
    return np.unpackbits(packed, count=start + len(array), bitorder="little")[start:] == 0


def in_calendar(array: Array) -> Array:
    """`array`, with nulls for any dates or times that are infinite."""
    if pa.types.is_date32(array.type):
        since = floats(array.view(pa.int32())) * DAY
    elif pa.types.is_timestamp(array.type):
        since = seconds(array)
    else:
        return array
    beyond = (since < CALENDAR[0]) | (since > CALENDAR[1])
    return array.take(pa.array(np.arange(len(array)), mask=beyond)) if beyond.any() else array


def _to_microseconds(array: Array) -> Array:
    """Python's times are no finer."""
    kind = array.type
    if getattr(kind, "unit", None) != "ns":
        return array
    if pa.types.is_timestamp(kind):
        return array.cast(pa.timestamp("us", kind.tz), safe=False)
    return array.cast(pa.time64("us") if pa.types.is_time(kind) else pa.duration("us"), safe=False)


def _values_of(array: Array, stored: str, wanted: type, missing: float) -> Any:
    if not len(array):
        return np.empty(0, dtype=wanted)
    values = np.frombuffer(array.buffers()[1], stored, array.offset + len(array))[array.offset :]
    values = values.astype(wanted)
    if array.null_count:
        values[nulls(array)] = missing
    return values
