"""Read typed tables: Parquet, pandas, mappings of columns, and all that offers an Arrow stream."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

import numpy as np

from cpet_gym.files.chunk import CHUNK_ROWS, Chunk, Coded, Column, Moments
from cpet_gym.files.columns import keys, times
from cpet_gym.files.columns.header import SAMPLE_ROWS, Header, Wanted
from cpet_gym.files.columns.roles import Form
from cpet_gym.files.messages import cause, shown
from cpet_gym.support import moved
from cpet_gym.support.arrays import Floats
from cpet_gym.support.errors import InputError

_ISO_DAY = len("2030-01-31")
_CLOCK_TEXT = r"(?P<clock>[T ]\d{1,2}:\d\d(?::\d\d)?)(?:[.,]\d+)?(?P<rest>.*)$"
"""A time of day, less the fraction of a second that would make every value distinct."""


def read_table(source: Any, wanted: Wanted) -> tuple[Header, Iterator[Chunk]]:
    """The header and the rows of a table in memory."""
    if isinstance(source, Mapping):
        names, column = list(source), list(source.values()).__getitem__
    elif hasattr(source, "iloc") and hasattr(source, "columns"):
        names, column = source.columns, lambda i: source.iloc[:, i]
    elif hasattr(source, "__arrow_c_stream__"):
        return _read_stream(source, wanted)
    else:
        lazy = " Call its collect() first." if hasattr(source, "collect") else ""
        raise InputError(
            "a log must be a path, a pandas DataFrame, a table that offers Arrow's stream "
            "interface, such as those of polars and DuckDB, or a mapping of column names to "
            f"arrays, not {type(source).__name__}.{lazy}"
        )
    header = wanted.locate(names, lambda i: _sample(column(i)))
    return header, chunks_of(header, {role: column(i) for role, i in header.positions.items()})


def _read_stream(source: Any, wanted: Wanted) -> tuple[Header, Iterator[Chunk]]:
    """A stream can be read only once, so the batches that the header is found from are kept."""
    import pyarrow as pa

    problem = f"this {type(source).__name__} does not give a table"
    with _arrow_errors(problem):
        stream = pa.RecordBatchReader.from_stream(source)
        first: list[Any] = []
        for batch in stream:
            first.append(batch)
            if sum(map(len, first)) >= SAMPLE_ROWS:
                break
        top = pa.Table.from_batches(first, stream.schema)
    header = wanted.locate(top.column_names, lambda i: _sample(top.column(i)))
    return header, _batch_chunks(header, itertools.chain(first, stream), header.positions, problem)


def _batch_chunks(
    header: Header, batches: Iterable[Any], places: Mapping[str, int | str], problem: str
) -> Iterator[Chunk]:
    """The rows of Arrow's record batches, in which each role's column is at one of `places`."""
    start = 0
    with _arrow_errors(problem):
        for batch in batches:
            for offset in range(0, len(batch), CHUNK_ROWS):
                rows = batch.slice(offset, CHUNK_ROWS)
                yield _chunk(header, {role: rows.column(i) for role, i in places.items()}, start)
                start += len(rows)


def chunks_of(header: Header, columns: Mapping[str, Any]) -> Iterator[Chunk]:
    """The rows of each role's column."""
    columns = {role: _sliceable(values, header.name(role)) for role, values in columns.items()}
    lengths = {len(values) for values in columns.values()}
    if len(lengths) > 1:
        sizes = (f"{shown(header.name(role))} has {len(c):,}" for role, c in columns.items())
        raise InputError(f"the columns must have one length, but {', '.join(sizes)}")
    for start in range(0, max(lengths), CHUNK_ROWS):
        rows = slice(start, start + CHUNK_ROWS)
        yield _chunk(header, {r: getattr(c, "iloc", c)[rows] for r, c in columns.items()}, start)


def read_parquet(file: BinaryIO, wanted: Wanted) -> tuple[Header, Iterator[Chunk]]:
    """The header and the rows of a Parquet file."""
    from pyarrow import parquet

    problem = "the Parquet file is damaged or cut short"
    with _arrow_errors(problem):
        metadata = parquet.read_metadata(file)
        schema = metadata.schema.to_arrow_schema()

    def sample(position: int) -> Sequence[object]:
        field = schema.field(position)
        if re.match("(large_|fixed_size_)?list|struct|map", str(field.type)):
            return []
        with _arrow_errors(problem):
            reader = parquet.ParquetFile(file, metadata=metadata, buffer_size=1 << 20)
            batches = reader.iter_batches(SAMPLE_ROWS, columns=[field.name], use_threads=False)
            return next((_sample(batch[0]) for batch in batches), [])

    header = wanted.locate(schema.names, sample)
    used = {role: header.name(role) for role in header.positions}
    with _arrow_errors(problem):
        reader = parquet.ParquetFile(
            file,
            metadata=metadata,
            read_dictionary=[
                name
                for role, name in used.items()
                if header.forms[role] == "label" and name in metadata.schema.names
            ],
            # Without these a whole row group is held at once.
            buffer_size=1 << 20,
            pre_buffer=False,
        )
        batches = reader.iter_batches(
            CHUNK_ROWS, columns=sorted(set(used.values())), use_threads=False
        )
    return header, _batch_chunks(header, batches, used, problem)


@contextmanager
def _arrow_errors(problem: str) -> Iterator[None]:
    import pyarrow as pa

    try:
        yield
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise InputError(f"{problem}: {cause(error)}") from None


def _is_arrow(value: object) -> bool:
    return type(value).__module__.startswith("pyarrow")


def _sample(values: Any) -> Sequence[object]:
    """A column's first values; none if it is no column of plain values."""
    try:
        values = _sliceable(values, "")
        top = _column(getattr(values, "iloc", values)[:SAMPLE_ROWS], "label")
    except (InputError, TypeError, NotImplementedError):
        return []
    assert isinstance(top, Coded)
    return [top.values[code] for code in top.codes]


def _sliceable(values: Any, name: str) -> Any:
    if not (_is_arrow(values) or hasattr(values, "iloc")) and hasattr(values, "__array__"):
        values = np.asanyarray(values)
    if (
        isinstance(values, str | bytes)
        or not (isinstance(values, Sequence) or hasattr(values, "__array__"))
        or getattr(values, "ndim", 1) != 1
    ):
        what = f"shape {values.shape}" if hasattr(values, "shape") else type(values).__name__
        raise InputError(f"the column {shown(name)} must be a list or a 1-D array, not {what}")
    return list(values) if isinstance(values, Sequence) and not isinstance(values, list) else values


def _chunk(header: Header, parts: Mapping[str, Any], start: int) -> Chunk:
    columns = {}
    for role, values in parts.items():
        try:
            columns[role] = _column(values, header.forms[role])
        except (TypeError, NotImplementedError):
            raise InputError(
                f"the column {shown(header.name(role))} must hold one number or text in each row"
            ) from None
    return Chunk(columns, functools.partial(_place, start))


def _place(start: int, row: int) -> str:
    return f"row {start + row} (counting from 0)"


def _column(values: Any, form: Form) -> Column:
    if _is_arrow(values):
        return arrow_column(values, form)
    numeric, dtype = form == "number", getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and not isinstance(values, np.ma.MaskedArray):
        if form == "key" and dtype.kind in "iu":
            return keys.of_integers(np.asarray(values))
        if form == "day" and dtype.kind == "M":
            values = np.asarray(values).astype("datetime64[D]")
        if form == "moment" and dtype.kind == "M":
            since = np.asarray(values).astype("datetime64[us]") - np.datetime64(0, "us")
            return times.moments_at(since / np.timedelta64(1, "s"))
        if form == "moment" and dtype.kind in "iuf":
            return times.moments_at(times.unix_seconds(np.asarray(values, dtype=np.float64)))
    is_arrow_backed = hasattr(getattr(values, "array", None), "__arrow_array__")
    if form in ("key", "day", "moment") and is_arrow_backed:
        return arrow_column(values.array.__arrow_array__(), form)
    if hasattr(values, "iloc"):
        if numeric and values.dtype.kind in "biuf":
            return values.to_numpy(dtype=np.float64, na_value=np.nan)
        codes, distinct = values.factorize()
        # Missing values have the code −1, which picks the last entry.
        return Coded(codes % (len(distinct) + 1), [*_cells(distinct.to_numpy()), None])
    if isinstance(values, np.ma.MaskedArray):
        return Coded.of(values.tolist())
    if numeric and isinstance(values, list) and set(map(type, values)) <= {float, bool}:
        return np.array(values, dtype=np.float64)
    if isinstance(values, np.ndarray) and values.dtype.kind in "biufM":
        if numeric and values.dtype.kind != "M":
            return values.astype(np.float64)
        distinct, codes = np.unique(values, return_inverse=True)
        return Coded(codes, _cells(distinct))
    return Coded.of(values.tolist() if isinstance(values, np.ndarray) else values)


def _cells(values: np.ndarray) -> list[Any]:
    # `tolist` would widen a float32, and turn a date in nanoseconds into an integer.
    if values.dtype.kind == "M":
        return values.astype("datetime64[us]").tolist()
    return list(values) if values.dtype.kind == "f" else values.tolist()


def arrow_column(array: Any, form: Form) -> Column:
    """An Arrow array as `form` asks for it if its type allows, and else coded."""
    import pyarrow as pa

    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if pa.types.is_dictionary(array.type) and len(array.dictionary) > max(len(array), CHUNK_ROWS):
        array = array.dictionary_decode()  # A slice carries the whole column's dictionary.
    if pa.types.is_string_view(array.type):
        array = array.cast(pa.string())  # polars' text, on which few of Arrow's functions work.
    kind = array.type
    if pa.types.is_nested(kind):
        raise TypeError("nested values")
    text = pa.types.is_string(kind) or pa.types.is_large_string(kind)
    if form == "key" and len(array) and (text or pa.types.is_integer(kind)):
        return keys.of_arrow(array)
    if form == "day" and (text or pa.types.is_timestamp(kind)):
        return _days(array.cast(pa.string()))
    is_number = pa.types.is_floating(kind) or pa.types.is_integer(kind)
    if form == "moment" and (text or is_number or pa.types.is_timestamp(kind)):
        moments = _moments(array)
        if moments is not None:
            return moments
    if form == "number" and is_number:
        return _floats(array)
    if kind == pa.float32():
        array = array.cast(pa.string())  # Widening would spell 0.1 as 0.10000000149.
    return _coded(array)


def _floats(array: Any) -> Floats:
    import pyarrow as pa

    if array.type != pa.float64():
        array = array.cast(pa.float64(), safe=False)
    return _buffer_values(array, "f8", "f8", np.nan)


def _coded(array: Any) -> Coded:
    import pyarrow as pa

    if not pa.types.is_dictionary(array.type):
        array = array.dictionary_encode()
    values, indices = array.dictionary.to_pylist(), array.indices
    stored = str(indices.type)
    codes = _buffer_values(indices, stored, "i8", len(values))
    return Coded(codes, [*values, None] if indices.null_count else values)


def _days(texts: Any) -> Coded:
    from pyarrow import compute

    return _coded(compute.replace_substring_regex(texts, times.TIME_OF_DAY, ""))


def _moments(array: Any) -> Moments | None:
    """Times, without a Python object for each. None for Unix times with other text among them."""
    import pyarrow as pa
    from pyarrow import compute

    if pa.types.is_floating(array.type) or pa.types.is_integer(array.type):
        return times.moments_at(times.unix_seconds(_floats(array)))
    if pa.types.is_timestamp(array.type) and array.type.tz is None:
        return times.moments_at(_seconds(array))

    texts = array.cast(pa.string())
    with suppress(pa.ArrowInvalid):
        return times.moments_at(_seconds(texts.cast(pa.timestamp("ns"))))
    with suppress(pa.ArrowInvalid):
        # With an offset from UTC, the day is still the one that is written.
        seconds = _seconds(texts.cast(pa.timestamp("ns", "UTC")))
        days = compute.utf8_slice_codeunits(texts, 0, _ISO_DAY)
        since_midnight = np.nan_to_num(seconds - _seconds(days.cast(pa.timestamp("s"))))
        return Moments(_coded(days), since_midnight.astype(np.float32))
    with suppress(pa.ArrowInvalid):
        return times.moments_at(times.unix_seconds(_floats(texts)))

    parts = compute.extract_regex(texts, _CLOCK_TEXT)
    if parts.null_count == len(parts):
        return None
    codes, values = _coded(compute.binary_join_element_wise(*parts.flatten(), ""))
    clocks = np.array([times.clock(text or "") for text in values], dtype=np.float32)
    return Moments(_days(texts), clocks[codes])


def _seconds(stamps: Any) -> Floats:
    import pyarrow as pa

    per_second = dict(zip(("s", "ms", "us", "ns"), times.UNIX_UNITS, strict=True))
    return _floats(stamps.cast(pa.int64())) / per_second[stamps.type.unit]


def _buffer_values(array: Any, stored: str, wanted: str, missing: float) -> Any:
    """An Arrow array of the type `stored` as a numpy array of the type `wanted`.

    The buffers are read directly because `to_numpy` imports pandas where it is installed, which
    takes longer than reading two million rows.
    """
    if not len(array):
        return np.empty(0, dtype=wanted)
    validity, data = array.buffers()
    end = array.offset + len(array)
    values = np.frombuffer(data, dtype=stored, count=end)[array.offset :].astype(wanted)
    if array.null_count:
        packed = np.frombuffer(validity, dtype=np.uint8)[array.offset // 8 : (end + 7) // 8]
        valid = np.unpackbits(packed, bitorder="little")[array.offset % 8 :][: len(array)]
        values[valid == 0] = missing
    return values


__getattr__ = moved.forward(__name__)
