"""Read typed tables: Parquet, Arrow, pandas and mappings of columns."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from cpet_gym.files.chunk import CHUNK_ROWS, Chunk, Coded, Column
from cpet_gym.files.columns import keys
from cpet_gym.files.columns.header import SAMPLE_ROWS, Header, Wanted
from cpet_gym.files.columns.roles import TIME_OF_DAY, Form
from cpet_gym.files.messages import shown
from cpet_gym.support import moved
from cpet_gym.support.errors import InputError


def read_table(source: Any, wanted: Wanted) -> tuple[Header, Iterator[Chunk]]:
    """The header and the rows of a table in memory."""
    if isinstance(source, Mapping):
        names, column = list(source), list(source.values()).__getitem__
    elif hasattr(source, "iloc") and hasattr(source, "columns"):
        names, column = source.columns, lambda i: source.iloc[:, i]
    elif _is_arrow(source) and hasattr(source, "column_names"):
        names, column = source.column_names, source.column
    else:
        raise InputError(
            "a log must be a path, a pandas DataFrame, a pyarrow Table or a mapping of column "
            f"names to arrays, not {type(source).__name__}"
        )
    header = wanted.locate(names, lambda i: _sample(column(i)))
    return header, chunks_of(header, {role: column(i) for role, i in header.positions.items()})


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

    with _parquet_errors():
        metadata = parquet.read_metadata(file)
        schema = metadata.schema.to_arrow_schema()

    def sample(position: int) -> Sequence[object]:
        field = schema.field(position)
        if not re.match("date|timestamp|string|large_string|dictionary", str(field.type)):
            return []
        with _parquet_errors():
            reader = parquet.ParquetFile(file, metadata=metadata, buffer_size=1 << 20)
            batches = reader.iter_batches(SAMPLE_ROWS, columns=[field.name], use_threads=False)
            return next((_sample(batch[0]) for batch in batches), [])

    header = wanted.locate(schema.names, sample)
    used = {role: header.name(role) for role in header.positions}

    def chunks() -> Iterator[Chunk]:
        start = 0
        with _parquet_errors():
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
            for batch in reader.iter_batches(
                CHUNK_ROWS, columns=sorted(set(used.values())), use_threads=False
            ):
                yield _chunk(header, {role: batch[name] for role, name in used.items()}, start)
                start += len(batch)

    return header, chunks()


@contextmanager
def _parquet_errors() -> Iterator[None]:
    import pyarrow as pa

    try:
        yield
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise InputError(
            f"the Parquet file is damaged or cut short: {shown(str(error), 120)}"
        ) from None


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
        what = f"shape {values.shape}" if hasattr(values, "shape") else shown(values)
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
    if form in ("key", "day") and hasattr(getattr(values, "array", None), "__arrow_array__"):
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
    """An Arrow array as floats or keys if `form` asks for them and its type allows, else coded."""
    import pyarrow as pa

    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if pa.types.is_dictionary(array.type) and len(array.dictionary) > max(len(array), CHUNK_ROWS):
        array = array.dictionary_decode()  # A slice carries the whole column's dictionary.
    kind = array.type
    if pa.types.is_nested(kind):
        raise TypeError("nested values")
    text = pa.types.is_string(kind) or pa.types.is_large_string(kind)
    if form == "key" and len(array) and (text or pa.types.is_integer(kind)):
        return keys.of_arrow(array)
    if form == "day" and (text or pa.types.is_timestamp(kind)):
        from pyarrow import compute

        array = compute.replace_substring_regex(array.cast(pa.string()), TIME_OF_DAY, "")
    if form == "number" and (pa.types.is_floating(kind) or pa.types.is_integer(kind)):
        if kind != pa.float64():
            array = array.cast(pa.float64(), safe=False)
        return _buffer_values(array, "f8", "f8", np.nan)
    if kind == pa.float32():
        array = array.cast(pa.string())  # Widening would spell 0.1 as 0.10000000149.
    if not pa.types.is_dictionary(kind):
        array = array.dictionary_encode()
    values, indices = array.dictionary.to_pylist(), array.indices
    stored = str(indices.type)
    codes = _buffer_values(indices, stored, "i8", len(values))
    return Coded(codes, [*values, None] if indices.null_count else values)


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
