"""Read CSV, TSV and their relatives, a block at a time.

We search for the header. Arrow splits the rows under it, with every column as text. It wants rows
of one width, and tells neither their lines nor of a quote left open. So Python's `csv` first
rewrites a block that is not plainly one row a line, or finds the line at fault.
"""

from __future__ import annotations

import csv
import functools
import io
import re
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from cpet_gym.files.arrays import of_numpy, pa
from cpet_gym.files.formats.text import MAX_LINE_BYTES, Block, Text
from cpet_gym.files.labels import tidy
from cpet_gym.files.messages import shown
from cpet_gym.files.table import (
    MAX_TITLE_LINES,
    SAMPLE_ROWS,
    Columns,
    Piece,
    Table,
    likeliest_header,
    matches,
)
from cpet_gym.support.arrays import Ints
from cpet_gym.support.errors import InputError

MAX_QUOTED_BYTES = 1 << 22
"""A quoted field of several lines may be this long. Past it, the quote is probably a stray one."""

_DELIMITERS = ",;\t|"
_DECLARED = re.compile(r'"?sep=([^\w"\r\n\x80-\U0010ffff])"?[,;\t]*[ \t]*\n', re.I)
_field_limit_lock = threading.RLock()


class _Regular(NamedTuple):
    """Rows of the header's width, the line on which each starts, and a last one that goes on."""

    data: bytes
    lines: list[int]
    unfinished: Block | None


class Delimited(Table):
    """Text whose header has the `main` names, or is else the likeliest line."""

    def __init__(self, text: Text, main: Sequence[str]) -> None:
        self._text, self._blocks = text, text.blocks()
        top: list[str] = []
        for block in self._blocks:
            top += _lines_of(block)
            if len(top) > MAX_TITLE_LINES:
                break
        delimiter, start = _find_header(top, main)
        names, end = _header_at(top, start, delimiter)
        super().__init__(names, f"line {start + 1}")
        self._first = Block(end + 1, "".join(top[end:]).encode(), len(top) - end)
        self._delimiter = delimiter
        # Semicolons and tabs are how spreadsheets export where 1.234 is a whole number.
        self.dot_groups = delimiter in ";\t"
        self.guess = text.guess
        self._all = dict.fromkeys(range(len(names)), pa.string())
        self._last_is_note = False
        self._unfinished: Block | None = None

    def _first_values(self, position: int) -> Iterable[Any]:
        return [self._top[position]]

    @functools.cached_property
    def _top(self) -> Any:
        """The first rows that are not empty."""
        lines = self._first.data.splitlines(keepends=True)[:SAMPLE_ROWS]
        filled = [line for line in lines if line.strip(f"{self._delimiter}\n ".encode())]
        try:
            return self._split(Block(0, b"".join(filled), len(filled)), self._all)[0]
        except InputError:  # Again with the empty lines, so that the message has the right line.
            return self._split(self._first, self._all)[0]

    def pieces(self, columns: Columns) -> Iterator[Piece]:
        types = {c.position: pa.dictionary(pa.int32(), pa.string()) for c in columns.values()}
        types |= {c.position: pa.string() for c in columns.values() if c.form != "label"}
        last = [c for c in columns.values() if c.position == len(self.names) - 1]
        self._last_is_note = not any(c.asked or c.form != "id" for c in last)
        piece_of = functools.partial(self._piece, columns, types)
        yield piece_of(self._first)
        # Each block is split while the reader works on the one before.
        with ThreadPoolExecutor(1) as pool:
            coming = None
            for block in self._blocks:
                ready, coming = coming, pool.submit(piece_of, block)
                if ready:
                    yield ready.result()
            if coming:
                yield coming.result()
        if self._unfinished:
            raise _unclosed(self._unfinished.line)

    def _piece(self, columns: Columns, types: Mapping[int, Any], block: Block) -> Piece:
        if start := self._unfinished:
            block = Block(start.line, start.data + block.data, start.lines + block.lines)
        rows, self._unfinished = self._split(block, types)
        self.guess = self._text.guess
        values = {key: rows[str(column.position)] for key, column in columns.items()}
        whole_rows = functools.partial(self._whole_rows, block)
        return Piece(columns, values, functools.partial(self._place, block), whole_rows)

    def _place(self, block: Block, row: int) -> str:
        return f"line {self._regular(block).lines[row]}"

    def _whole_rows(self, block: Block, chosen: Ints) -> Iterable[Sequence[str]]:
        rows = self._split(block, self._all)[0].take(of_numpy(chosen))
        return zip(*(column.to_pylist() for column in rows.columns), strict=True)

    def _split(self, block: Block, types: Mapping[int, Any]) -> tuple[Any, Block | None]:
        """An Arrow table of the block's whole rows, and a last row that the next block ends."""
        is_quoted = b'"' in block.data
        # Arrow takes a quote after a space literally, and a run of spaces as empty fields.
        if self._delimiter != " " and not (is_quoted and self._has_spaced_quote(block.data)):
            with suppress(pa.ArrowInvalid):
                rows = self._arrow_table(block.data, types)
                if not is_quoted or len(rows) == block.lines:
                    return rows, None
        regular = self._regular(block)
        return self._arrow_table(regular.data, types), regular.unfinished

    def _has_spaced_quote(self, data: bytes) -> bool:
        spaced = rb'(?<![^%s\n]) +"' % re.escape(self._delimiter.encode())
        return b" " in data and b' "' in data and re.search(spaced, data) is not None

    def _arrow_table(self, data: bytes, types: Mapping[int, Any]) -> Any:
        from pyarrow import csv as arrow

        # A quote that is left open swallows this last row, so that one row too few comes back.
        data += b'""' + self._delimiter.encode() * (len(self.names) - 1)
        rows = arrow.read_csv(
            pa.BufferReader(data),
            arrow.ReadOptions(
                column_names=list(map(str, self._all)), block_size=len(data) + 1, use_threads=False
            ),
            arrow.ParseOptions(delimiter=self._delimiter),
            arrow.ConvertOptions(
                column_types={str(position): kind for position, kind in types.items()},
                include_columns=list(map(str, types)),
                check_utf8=False,
            ),
        )
        return rows[:-1]

    def _regular(self, block: Block) -> _Regular:
        """The block without empty lines, padding or trailing delimiters."""
        lines, rows, numbers, start = _lines_of(block), [], [], 0
        # A quote that is left open swallows the empty line at the end.
        with _reader([*lines, "\n"], self._delimiter) as reader:
            for cells in reader:
                end, number = reader.line_num, block.line + start
                if end > start + 1:
                    _check_quoted(lines[start:end], self._delimiter, number)
                if end > len(lines):
                    break
                if cells:
                    rows.append(cells)
                    numbers.append(number)
                start = end
        rest = Block(block.line + start, "".join(lines[start:]).encode(), len(lines) - start)
        text = io.StringIO()
        csv.writer(text, delimiter=self._delimiter).writerows(self._of_one_width(rows, numbers))
        return _Regular(text.getvalue().encode(), numbers, rest if rest.lines else None)

    def _of_one_width(self, rows: list[list[str]], numbers: list[int]) -> Iterator[list[str]]:
        width = len(self.names)
        named = max(i for i, name in enumerate(self.names) if tidy(name)) + 1
        # A stray delimiter, as in 1,5, can push a blank note past the last column. So blanks there
        # are trusted only if every row has them, or if the last column is no note.
        may_trail = not self._last_is_note or all(
            len(row) > width or _is_blank(row) for row in rows
        )
        for row, line in zip(rows, numbers, strict=True):
            if len(row) < named and not _is_blank(row):
                raise _ragged(line, len(row), self._delimiter, self.names[:named])
            if len(row) > width and not _is_blank(row[width:] if may_trail else row):
                raise _ragged(line, len(row), self._delimiter, self.names)
            yield row[:width] + [""] * (width - len(row))


def _lines_of(block: Block) -> list[str]:
    return io.StringIO(block.data.decode()).readlines()


def _is_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip(" \t")


@contextmanager
def _reader(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[Any]:
    """Python's reader. Its limit on a field is the whole process's, so that is put back after."""
    with _field_limit_lock:
        limit = csv.field_size_limit(2 * MAX_LINE_BYTES)
        try:
            yield csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
        finally:
            csv.field_size_limit(limit)


def _find_header(top: list[str], main: Sequence[str]) -> tuple[str, int]:
    """The delimiter, and the header's place among the first lines."""
    declared = _DECLARED.match("".join(top[:1]))
    starts = range(bool(declared), min(len(top), MAX_TITLE_LINES + 1))

    def likeliest(delimiters: str) -> tuple[tuple[str, int], Sequence[object]] | None:
        rows = (((d, start), _header_at(top, start, d)[0]) for start in starts for d in delimiters)
        return likeliest_header(main, rows)

    best = likeliest(declared[1] if declared else _DELIMITERS)
    if best is None:
        raise InputError("the file is empty")
    if not matches(main, best[1]):
        # Spaces come last, since any title has them.
        spaced = likeliest(" ")
        if spaced and matches(main, spaced[1]) == len(main):
            return spaced[0]
    return best[0]


def _header_at(top: list[str], start: int, delimiter: str) -> tuple[list[str], int]:
    """The cells of a possible header, and the place of the line after it."""
    with _reader(top[start:], delimiter) as reader:
        return next(reader), start + reader.line_num


def _check_quoted(lines: list[str], delimiter: str, number: int) -> None:
    """Refuse a row of several lines, from the line `number` on, that a stray quote has made."""
    if sum(map(len, lines[:-1])) > MAX_QUOTED_BYTES:
        raise InputError(
            f'line {number}: a quote (") opens a field and is not closed within '
            f"{MAX_QUOTED_BYTES >> 20} MB, the limit for a field of several lines"
        )
    # A stray quote swallows rows up to the next one, which then has text after it.
    with _reader([*lines, '"'], delimiter, strict=True) as reader:
        try:
            next(reader)
        except csv.Error:
            raise _unclosed(number) from None


def _unclosed(line: int) -> InputError:
    return InputError(f'line {line}: a quote (") opens a field and is not closed where it ends')


def _ragged(line: int, fields: int, delimiter: str, names: Sequence[str]) -> InputError:
    """No cell is shown: in such a row any of them may have moved, and may be personal."""
    if fields < len(names):
        fault = f"it ends before the column {shown(names[fields])}"
        advice = f"Keep the {delimiter!r} before a blank value, and delete lines that are not data."
    else:
        fault = f"it goes on after the column {shown(names[-1])}"
        advice = f"Put quotes round a label or a number that holds {delimiter!r}."
    return InputError(
        f"line {line} has {fields} field{'s' * (fields != 1)} where the header has "
        f"{len(names)}: {fault}. {advice}"
    )
