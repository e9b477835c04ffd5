"""Read CSV, TSV and their relatives, a block at a time.

We search for the header. Arrow splits the rows under it, with every column as text. It wants rows
of one width, and tells neither their lines nor of a quote left open. So a block that is not plainly
one row a line goes through `_regular` first, which mends it or names the line at fault.
"""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from cpet_gym.files.arrays import of_numpy, pa
from cpet_gym.files.formats.text import Block, Text, count_breaks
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
_DECLARED = re.compile(r'"?sep=([^\w"\r\n\x80-\U0010ffff])"?[,;\t]*[ \t]*[\r\n]', re.I)
_LINE_END = re.compile(r"\r\n?|\n")

_FIELD = b"\xff"
"""Stands in for a quoted field. UTF-8 never has this byte."""


class _Regular(NamedTuple):
    """Rows of the header's width, the line on which each starts, and a last one that goes on."""

    data: bytes
    lines: Ints
    unfinished: Block | None


class Delimited(Table):
    """Text whose header has the `main` names, or is else the likeliest line."""

    def __init__(self, text: Text, main: Sequence[str]) -> None:
        self._text, self._blocks = text, text.blocks()
        top, lines = "", 0
        for block in self._blocks:
            top, lines = top + block.data.decode(), lines + block.lines
            if lines > MAX_TITLE_LINES:
                break
        delimiter, start = _find_header(top, main)
        names, end = _cells(top, start, delimiter)
        super().__init__(names, f"line {count_breaks(top[:start].encode()) + 1}")
        above = count_breaks(top[:end].encode())
        self._first = Block(above + 1, top[end:].encode(), lines - above)
        self._delimiter = delimiter.encode()
        # Semicolons and tabs are how spreadsheets export where 1.234 is a whole number.
        self.dot_groups = delimiter in ";\t"
        self.guess = text.guess
        self._all = dict.fromkeys(range(len(names)), pa.string())
        self._last_is_read = True
        self._unfinished: Block | None = None

    def _first_values(self, position: int) -> Iterable[Any]:
        return [self._top[position]]

    @functools.cached_property
    def _top(self) -> Any:
        """The first rows that are not empty."""
        lines = self._first.data.splitlines(keepends=True)[:SAMPLE_ROWS]
        filled = [line for line in lines if line.strip(self._delimiter + b"\r\n ")]
        try:
            return self._split(Block(0, b"".join(filled), len(filled)), self._all)[0]
        except InputError:  # Again with the empty lines, so that the message has the right line.
            return self._split(self._first, self._all)[0]

    def pieces(self, columns: Columns) -> Iterator[Piece]:
        types = {c.position: pa.dictionary(pa.int32(), pa.string()) for c in columns.values()}
        types |= {c.position: pa.string() for c in columns.values() if c.form != "label"}
        self._last_is_read = len(self.names) - 1 in types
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
        if self._delimiter != b" " and not (is_quoted and self._has_spaced_quote(block.data)):
            with suppress(pa.ArrowInvalid):
                rows = self._arrow_table(block.data, types)
                if not is_quoted or len(rows) == block.lines:
                    return rows, None
        regular = self._regular(block)
        return self._arrow_table(regular.data, types), regular.unfinished

    def _has_spaced_quote(self, data: bytes) -> bool:
        spaced = rb'(?<![^%s\r\n]) +"' % re.escape(self._delimiter)
        return b" " in data and b' "' in data and re.search(spaced, data) is not None

    def _arrow_table(self, data: bytes, types: Mapping[int, Any]) -> Any:
        from pyarrow import csv

        # A quote that is left open swallows this last row, so that one row too few comes back.
        data += b'""' + self._delimiter * (len(self.names) - 1)
        rows = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(
                column_names=list(map(str, self._all)), block_size=len(data) + 1, use_threads=False
            ),
            csv.ParseOptions(delimiter=self._delimiter.decode()),
            csv.ConvertOptions(
                column_types={str(position): kind for position, kind in types.items()},
                include_columns=list(map(str, types)),
                check_utf8=False,
            ),
        )
        return rows[:-1]

    def _regular(self, block: Block) -> _Regular:
        """The block without empty lines, padding or trailing delimiters."""
        lines, numbers, fields = _without_quoted(block, self._delimiter)
        unfinished = None
        if fields and not fields[-1].endswith(b'"'):
            lines.pop()
            done = int(numbers[-1]) - block.line
            rest = b"".join(block.data.splitlines(keepends=True)[done:])
            unfinished = Block(block.line + done, rest, block.lines - done)
        numbers = numbers[np.flatnonzero([len(line) for line in lines])]
        lines = self._of_one_width([line for line in lines if line], numbers)
        between = b"\n".join([*lines, b""]).split(_FIELD)
        parts = zip(between, [*fields[: len(between) - 1], b""], strict=True)
        return _Regular(b"".join(itertools.chain.from_iterable(parts)), numbers, unfinished)

    def _of_one_width(self, lines: list[bytes], numbers: Ints) -> list[bytes]:
        delimiter, width = self._delimiter, len(self.names)
        named = max(i for i, name in enumerate(self.names) if tidy(name)) + 1
        blank = delimiter + b' \t"'
        widths = [line.count(delimiter) + 1 for line in lines]
        # A stray delimiter, as in 1,5, can push a blank note past the last column. So blanks there
        # are trusted only if every row has them, or if the last column is no note.
        may_trail = self._last_is_read or not any(
            fields <= width and line.strip(blank)
            for line, fields in zip(lines, widths, strict=True)
        )
        for row in np.flatnonzero(np.array(widths) != width).tolist():
            line, fields = lines[row], widths[row]
            if fields < width:
                lines[row] = line + delimiter * (width - fields)
                if fields < named and line.strip(blank):
                    raise _ragged(numbers[row], fields, delimiter.decode(), self.names[:named])
                continue
            lines[row] = line.rsplit(delimiter, fields - width)[0]
            if (line[len(lines[row]) :] if may_trail else line).strip(blank):
                raise _ragged(numbers[row], fields, delimiter.decode(), self.names)
        return lines


def _find_header(top: str, main: Sequence[str]) -> tuple[str, int]:
    """The delimiter, and where in the text the header starts."""
    declared = _DECLARED.match(top)
    ends = itertools.islice(_LINE_END.finditer(top), MAX_TITLE_LINES)
    starts = [0, *(found.end() for found in ends)][bool(declared) :]

    def likeliest(delimiters: str) -> tuple[tuple[str, int], Sequence[object]] | None:
        rows = (((d, start), _cells(top, start, d)[0]) for start in starts for d in delimiters)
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


def _cells(text: str, start: int, delimiter: str) -> tuple[list[str], int]:
    """The cells of a possible header, and where it ends. A quoted name may hold line ends."""
    edge = re.escape(delimiter)
    field = re.compile(rf' *+(?:"((?:[^"]++|"")*+)")?([^{edge}\r\n]*+)({edge}|\r\n?|\n|\Z)')
    cells = []
    for found in field.finditer(text, start):
        cells.append((found[1] or "").replace('""', '"') + found[2])
        if found[3] != delimiter:
            break
    return cells, found.end()


def _without_quoted(block: Block, delimiter: bytes) -> tuple[list[bytes], Ints, list[bytes]]:
    """The rows with `_FIELD` for each quoted field, the line of each row, and those fields.

    An empty field stays as it is. The last one lacks its closing quote if the block ends inside it.
    """
    opening = rb'(?<![^%s\r\n]) *+("(?:[^"]++|"")*+"?)' % re.escape(delimiter)
    parts = re.split(opening, block.data) if b'"' in block.data else [block.data]
    fields = [field for field in parts[1::2] if field != b'""']
    parts[1::2] = [field if field == b'""' else _FIELD for field in parts[1::2]]
    outline = b"".join(parts)
    if delimiter == b" ":
        outline = re.sub(rb"(?<![^ \r\n]) +", b"", outline)
    lines = outline.splitlines()
    numbers = block.line + np.arange(len(lines))
    if len(lines) == block.lines and outline[-1:] != _FIELD:
        return lines, numbers, fields

    rows = np.arange(len(lines)).repeat([line.count(_FIELD) for line in lines])
    breaks = np.array([f.count(b"\n") + f.count(b"\r") - f.count(b"\r\n") for f in fields])
    openings = numbers[rows] + breaks.cumsum() - breaks
    following = outline.split(_FIELD)[1:]
    for i in np.flatnonzero(breaks).tolist():
        if len(fields[i]) > MAX_QUOTED_BYTES:
            raise InputError(
                f'line {openings[i]}: a quote (") opens a field and is not closed within '
                f"{MAX_QUOTED_BYTES >> 20} MB, the limit for a field of several lines"
            )
        # A stray quote swallows rows up to the next one, which then has text after it.
        if following[i][:1] not in (delimiter, b"\r", b"\n", b""):
            raise _unclosed(openings[i])
    inside = np.bincount(rows, breaks, len(lines)).astype(np.int64)
    return lines, numbers + inside.cumsum() - inside, fields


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
