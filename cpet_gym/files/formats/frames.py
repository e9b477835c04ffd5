"""Read typed tables: Parquet, pandas, mappings of columns, and all that offers an Arrow stream."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from cpet_gym.files.chunk import CHUNK_ROWS, Chunk, Coded, Column, Moments
from cpet_gym.files.columns import keys, roles, times
from cpet_gym.files.columns.header import SAMPLE_ROWS, Header, Wanted
from cpet_gym.files.columns.roles import Form
from cpet_gym.files.columns.unasked import UNREADABLE_SAMPLE
from cpet_gym.files.messages import cause, shown
from cpet_gym.support.arrays import Floats
from cpet_gym.support.errors import InputError

_ISO_DAY = len("2030-01-31")
_CLOCK_TEXT = r"(?P<clock>[T ]\d{1,2}:\d\d(?::\d\d)?)(?:[.,]\d+)?(?P<rest>.*)$"
"""A time of day, less the fraction of a second that would make every value distinct."""

_PER_SECOND = dict(zip(("s", "ms", "us", "ns"), times.UNIX_UNITS, strict=True))
_COLUMN_ERRORS = (TypeError, ValueError, LookupError, OverflowError, NotImplementedError)
"""What Arrow, pandas and numpy raise for a column that holds no plain values."""

_TABLE_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi"}
"""The folder of such a table keeps the files of rows that were since changed or deleted."""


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
    header = wanted.locate(names, lambda i: _sample([column(i)]))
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
    header = wanted.locate(top.column_names, lambda i: _sample([top.column(i)]))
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
    size = len(columns["outcome"])
    for role in header.of_kind(*roles.UNASKED):
        if len(columns[role]) != size:
            columns[role] = [None] * size
    if any(len(values) != size for values in columns.values()):
        sizes = (f"{shown(header.name(role))} has {len(c):,}" for role, c in columns.items())
        raise InputError(f"the columns must have one length, but {', '.join(sizes)}")
    for start in range(0, size, CHUNK_ROWS):
        rows = slice(start, start + CHUNK_ROWS)
        yield _chunk(header, {r: getattr(c, "iloc", c)[rows] for r, c in columns.items()}, start)


def read_parquet(file: BinaryIO, wanted: Wanted) -> tuple[Header, Iterator[Chunk]]:
    """The header and the rows of a Parquet file."""
    from pyarrow import parquet

    problem = "the Parquet file is damaged or cut short"
    with _arrow_errors(problem):
        metadata = parquet.read_metadata(file)
        names = metadata.schema.to_arrow_schema().names
    batches = functools.partial(_parquet_batches, file, metadata)
    return _read_by_name(names, batches, wanted, problem)


def _parquet_batches(
    file: BinaryIO | str, metadata: Any, columns: list[str], size: int, labels: list[str]
) -> Iterator[Any]:
    from pyarrow import parquet

    reader = parquet.ParquetFile(
        file,
        metadata=metadata,
        read_dictionary=[name for name in labels if name in metadata.schema.names],
        # Without these a whole row group is held at once.
        buffer_size=1 << 20,
        pre_buffer=False,
    )
    yield from reader.iter_batches(size, columns=columns, use_threads=False)


def is_parquet_folder(folder: Path) -> bool:
    """Whether this is a folder of Parquet files, or of partitions such as `week=3`."""
    return any(folder.glob("*.parquet")) or any(folder.glob("*=*"))


def read_parquet_folder(folder: Path, wanted: Wanted) -> tuple[Header, Iterator[Chunk]]:
    """The header and the rows of all its files. A partition's name gives a column."""
    import pyarrow as pa
    from pyarrow import dataset

    for log, kind in _TABLE_LOGS.items():
        if (folder / log).exists():
            raise InputError(
                f"this is a {kind} table, whose files may hold rows that were since deleted. "
                "Export its present rows as Parquet or CSV."
            )
    problem = "a file in this directory is not Parquet, or is damaged"
    with _arrow_errors(problem):
        parts = dataset.dataset(folder, format="parquet", partitioning="hive")

    def batches(columns: list[str], size: int, labels: list[str]) -> Iterator[Any]:
        # Arrow's own scanner reads far ahead, and casts each file to the types of the first.
        for part in parts.get_fragments():
            partition = dataset.get_partition_keys(part.partition_expression)
            stored = [name for name in columns if name in part.physical_schema.names]
            for batch in _parquet_batches(part.path, part.metadata, stored, size, labels):
                found = {name: batch.column(name) for name in stored}
                for name in set(columns) - set(stored):
                    found[name] = pa.repeat(partition.get(name), len(batch))
                yield pa.record_batch(found)

    return _read_by_name(parts.schema.names, batches, wanted, problem)


def _read_by_name(
    names: list[str],
    batches: Callable[[list[str], int, list[str]], Iterator[Any]],
    wanted: Wanted,
    problem: str,
) -> tuple[Header, Iterator[Chunk]]:
    """The header and the rows of a source that reads only the columns that it is asked for.

    Args:
        batches: Takes the columns' names, the rows in a batch, and the names of those with labels.
    """

    def sample(position: int) -> Sequence[object]:
        name = names[position]
        return _sample(batch.column(name) for batch in batches([name], SAMPLE_ROWS, []))

    header = wanted.locate(names, sample)
    used = {role: header.name(role) for role in header.positions}
    labels = [name for role, name in used.items() if header.forms[role] == "label"]
    found = batches(sorted(set(used.values())), CHUNK_ROWS, labels)
    return header, _batch_chunks(header, found, used, problem)


@contextmanager
def _arrow_errors(problem: str) -> Iterator[None]:
    import pyarrow as pa

    try:
        yield
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise InputError(f"{problem}: {cause(error)}") from None


def _is_arrow(value: object) -> bool:
    return type(value).__module__.startswith("pyarrow")


def _sample(parts: Iterable[Any]) -> Sequence[object]:
    """The first values of a column that comes in `parts`."""
    found: list[object] = []
    try:
        for part in parts:
            values = _sliceable(part, "")
            top = _column(getattr(values, "iloc", values)[: SAMPLE_ROWS - len(found)], "label")
            assert isinstance(top, Coded)
            found += [top.values[code] for code in top.codes]
            if len(found) == SAMPLE_ROWS:
                break
    except (*_COLUMN_ERRORS, OSError):
        return UNREADABLE_SAMPLE
    return found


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
        except _COLUMN_ERRORS as error:
            if roles.kind(role) not in roles.UNASKED:
                raise InputError(
                    f"the column {shown(header.name(role))} must hold one number or text in each "
                    f"row: {cause(error)}"
                ) from None
            columns[role] = Coded(np.zeros(len(values), dtype=np.int64), [None])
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
    if is_arrow_backed and (form in ("key", "day", "moment") or hasattr(dtype, "pyarrow_dtype")):
        return arrow_column(values.array.__arrow_array__(), form)
    if hasattr(values, "iloc"):
        if numeric and values.dtype.kind in "biuf":
            return values.to_numpy(dtype=np.float64, na_value=np.nan)
        if _stops_at_nul(dtype):
            import pyarrow as pa

            with suppress(*_COLUMN_ERRORS):  # Only a column that is all text is at risk.
                return _coded(pa.array(values, pa.string()))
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


def _stops_at_nul(dtype: Any) -> bool:
    """Before 3.1, pandas takes Python strings that agree up to a NUL for the same."""
    import pandas as pd

    holds_objects = dtype == np.dtype(object) or getattr(dtype, "storage", None) == "python"
    return holds_objects and pd.__version__ < "3.1"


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
    if isinstance(kind, pa.BaseExtensionType):
        # What is stored tells ids apart, but need not be what a value means.
        return arrow_column(array.storage, form) if form == "key" else Coded.of(array.to_pylist())
    if pa.types.is_decimal(kind) and kind.bit_width < 128:
        array = array.cast(pa.decimal128(kind.precision, kind.scale))  # Only these can be coded.
    array = _in_calendar(array)
    text = pa.types.is_string(kind) or pa.types.is_large_string(kind)
    if text and form in ("key", "moment") and len(array) and not keys.are_plain(array):
        return _coded(array)  # Slower, but each cell is then cleaned as a label is.
    if form == "key" and len(array) and (text or pa.types.is_integer(kind)):
        return keys.of_arrow(array)
    if form == "key" and len(array) and getattr(kind, "unit", None) == "ns":
        return keys.of_arrow(array.cast(pa.int64()))  # As labels, they would lose three digits.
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


def _in_calendar(array: Any) -> Any:
    """`array`, with nulls for any dates or times that are infinite."""
    import pyarrow as pa

    if pa.types.is_date32(array.type):
        seconds = _floats(array.view(pa.int32())) * times.DAY
    elif pa.types.is_timestamp(array.type):
        seconds = _seconds(array)
    else:
        return array
    beyond = (seconds < times.CALENDAR[0]) | (seconds > times.CALENDAR[1])
    return array.take(pa.array(np.arange(len(array)), mask=beyond)) if beyond.any() else array


def _python_values(array: Any) -> list[Any]:
    """Python's times go down to microseconds, so finer ones are cut to that."""
    import pyarrow as pa

    kind, array = array.type, _in_calendar(array)
    if getattr(kind, "unit", None) != "ns":
        return array.to_pylist()
    if pa.types.is_timestamp(kind):
        coarser = pa.timestamp("us", kind.tz)
    else:
        coarser = pa.time64("us") if pa.types.is_time(kind) else pa.duration("us")
    return array.cast(coarser, safe=False).to_pylist()


def _floats(array: Any) -> Floats:
    import pyarrow as pa

    if array.type != pa.float64():
        array = array.cast(pa.float64(), safe=False)
    return _buffer_values(array, "f8", "f8", np.nan)


def _coded(array: Any) -> Coded:
    import pyarrow as pa

    if not pa.types.is_dictionary(array.type):
        array = array.dictionary_encode()
    values, indices = _python_values(array.dictionary), array.indices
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

    return _floats(stamps.cast(pa.int64())) / _PER_SECOND[stamps.type.unit]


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
