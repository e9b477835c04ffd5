"""Read typed tables: data frames, mappings of columns, Arrow's streams, and Parquet."""

from __future__ import annotations

import functools
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from cpet_gym.files.arrays import pa
from cpet_gym.files.messages import cause, shown
from cpet_gym.files.table import PIECE_ROWS, SAMPLE_ROWS, Column, Columns, Piece, Table, rows_of
from cpet_gym.support.errors import InputError

_TABLE_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi"}
"""The folder of such a table keeps the files of rows that were since changed or deleted."""

_DAMAGED = "a Parquet file is damaged or cut short, or is not Parquet"


def in_memory(source: Any) -> Table:
    """The table of a data frame, a mapping of columns, or anything that offers an Arrow stream."""
    if isinstance(source, Mapping):
        return Frame(source, list(source.values()).__getitem__)
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return Frame(source.columns, lambda position: source.iloc[:, position])
    if hasattr(source, "to_series"):
        # polars. As a stream, one column of a type that Arrow lacks would stop all of them.
        return Frame(source.columns, source.to_series)
    if hasattr(source, "__arrow_c_stream__"):
        return _Stream(source)
    lazy = " Call its collect() first." if hasattr(source, "collect") else ""
    raise InputError(
        "a log must be a path, a pandas DataFrame, a table that offers Arrow's stream "
        "interface, such as those of polars and DuckDB, or a mapping of column names to "
        f"arrays, not {type(source).__name__}.{lazy}"
    )


class Frame(Table):
    """A table whose columns are at hand, by their position."""

    def __init__(self, names: Iterable[object], values_at: Callable[[int], Any]) -> None:
        super().__init__(names)
        self._values_at = values_at

    def _first_values(self, position: int) -> Iterable[Any]:
        return [_sliceable(self._values_at(position))]

    def _values(self, column: Column) -> Any:
        try:
            return _sliceable(self._values_at(column.position))
        except TypeError as error:
            raise InputError(f"the column {shown(column.name)} {error}") from None

    def pieces(self, columns: Columns) -> Iterator[Piece]:
        values = {key: self._values(column) for key, column in columns.items()}
        size = len(values["outcome"])
        for key, column in columns.items():
            if not column.asked and len(values[key]) != size:
                values[key] = pa.nulls(size)
        if any(len(each) != size for each in values.values()):
            sizes = (f"{shown(columns[key].name)} has {len(v):,}" for key, v in values.items())
            raise InputError(f"the columns must have one length, but {', '.join(sizes)}")
        return _pieces(columns, [values])


def _sliceable(values: Any) -> Any:
    is_column = hasattr(values, "__arrow_c_stream__") or hasattr(values, "iloc")
    if not (is_column or isinstance(values, pa.Array)) and hasattr(values, "__array__"):
        values = np.asanyarray(values)
    is_list = isinstance(values, Sequence) and not isinstance(values, str | bytes)
    if not (is_list or hasattr(values, "__array__")) or len(getattr(values, "shape", [0])) != 1:
        what = f"shape {values.shape}" if hasattr(values, "shape") else type(values).__name__
        raise TypeError(f"must be a list or a 1-D array, not {what}")
    return list(values) if is_list and not isinstance(values, list) else values


def _pieces(columns: Columns, parts: Iterable[Mapping[str, Any]]) -> Iterator[Piece]:
    """Pieces of consecutive `parts` of any size, each of which has the columns' values."""
    done = 0
    for part in parts:
        size = len(part["outcome"])
        for start in range(0, size, PIECE_ROWS):
            values = {key: rows_of(each, start, PIECE_ROWS) for key, each in part.items()}
            yield Piece(columns, values, functools.partial(_place, done + start))
        done += size


def _place(start: int, row: int) -> str:
    return f"row {start + row} (counting from 0)"


class _Stream(Table):
    """It can be read only once, so the batches that samples are taken from are kept."""

    def __init__(self, source: Any) -> None:
        self._problem = f"this {type(source).__name__} does not give a table"
        self._first: list[Any] = []
        with _arrow_errors(self._problem):
            self._stream = pa.RecordBatchReader.from_stream(source)
            for batch in self._stream:
                self._first.append(batch)
                if sum(map(len, self._first)) >= SAMPLE_ROWS:
                    break
        super().__init__(self._stream.schema.names)

    def _first_values(self, position: int) -> Iterable[Any]:
        return (batch.column(position) for batch in self._first)

    def pieces(self, columns: Columns) -> Iterator[Piece]:
        parts = (
            {key: batch.column(column.position) for key, column in columns.items()}
            for batch in itertools.chain(self._first, self._stream)
        )
        with _arrow_errors(self._problem):
            yield from _pieces(columns, parts)


class Parquet(Table):
    """One file or a folder of them, of which only the wanted columns are read."""

    def __init__(self, source: BinaryIO | Path) -> None:
        from pyarrow import parquet

        with _arrow_errors(_DAMAGED):
            if isinstance(source, Path):
                names, self._files = _in_folder(source)
            else:
                names, self._files = parquet.read_schema(source).names, [(source, {})]
        super().__init__(names)

    def _first_values(self, position: int) -> Iterable[Any]:
        name = self.names[position]
        return (batch[name] for batch in self._batches({name}, SAMPLE_ROWS, labels=set()))

    def pieces(self, columns: Columns) -> Iterator[Piece]:
        names = {key: self.names[column.position] for key, column in columns.items()}
        labels = {names[key] for key, column in columns.items() if column.form == "label"}
        batches = self._batches(set(names.values()), PIECE_ROWS, labels)
        parts = ({key: batch[name] for key, name in names.items()} for batch in batches)
        with _arrow_errors(_DAMAGED):
            yield from _pieces(columns, parts)

    def _batches(self, names: set[str], size: int, labels: set[str]) -> Iterator[dict[str, Any]]:
        from pyarrow import parquet

        for file, partition in self._files:
            metadata = parquet.read_metadata(file)
            reader = parquet.ParquetFile(
                file,
                metadata=metadata,
                read_dictionary=sorted(labels.intersection(metadata.schema.names)),
                # Without these a whole row group is held at once.
                buffer_size=1 << 20,
                pre_buffer=False,
            )
            stored = sorted(names.intersection(reader.schema_arrow.names))
            for batch in reader.iter_batches(size, columns=stored, use_threads=False):
                yield {
                    name: batch[name]
                    if name in stored
                    else pa.repeat(partition.get(name), len(batch))
                    for name in names
                }


def _in_folder(folder: Path) -> tuple[list[str], list[tuple[Any, dict]]]:
    """The columns' names, and each file with the values that folders such as `week=3` give it."""
    from pyarrow import dataset

    for log, kind in _TABLE_LOGS.items():
        if (folder / log).exists():
            raise InputError(
                f"this is a {kind} table, whose files may hold rows that were since deleted. "
                "Export its present rows as Parquet or CSV."
            )
    found = dataset.dataset(folder, format="parquet", partitioning="hive")
    # Arrow's own scanner reads far ahead, and casts each file to the types of the first.
    return found.schema.names, [
        (part.path, dataset.get_partition_keys(part.partition_expression))
        for part in found.get_fragments()
    ]


def is_parquet_folder(path: str) -> bool:
    """Whether this is a folder of Parquet files, or of partitions such as `week=3`."""
    return os.path.isdir(path) and any(any(Path(path).glob(name)) for name in ("*.parquet", "*=*"))


@contextmanager
def _arrow_errors(problem: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise InputError(f"{problem}: {cause(error)}") from None
