"""Read CSV, TSV and their relatives, a block at a time.

Arrow parses each block. It reports neither quotes nor line numbers, so the second half of this
module follows those through the text.
"""

from __future__ import annotations

import csv
import functools
import io
import itertools
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from cpet_gym.files.chunk import Chunk, Coded
from cpet_gym.files.columns.header import MAX_TITLE_LINES, SAMPLE_ROWS, Header, Wanted
from cpet_gym.files.columns.labels import tidy
from cpet_gym.files.columns.numbers import MISSING_NUMBERS
from cpet_gym.files.formats.frames import arrow_column
from cpet_gym.files.formats.text import MAX_LINE_BYTES, Block, Text, count_breaks
from cpet_gym.files.messages import shown
from cpet_gym.files.rows.decimal_marks import DecimalMarks
from cpet_gym.support.errors import InputError

_DELIMITERS = ",;\t|"
_DECLARED = re.compile(r'"?sep=([^\w"\r\n])"?[,;\t]*\s*', re.I)
_NULLS = sorted({form for text in MISSING_NUMBERS for form in (text, text.upper(), text.title())})
_MANY_VALUES = 200
# Two parsers keep the tallying thread busy. More would only hold more blocks in memory.
_THREADS = 2

MAX_QUOTED_BYTES = 1 << 22
"""A quoted field of several lines may be this long. Past it, the quote is probably a stray one."""


def read_delimited(
    text: Text, wanted: Wanted, marks: DecimalMarks
) -> tuple[Header, Iterator[Chunk]]:
    """The header of delimited text, and the rows under it."""
    # The module's own limit of 128 KB is shared by the whole process, so it is only ever raised.
    csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE_BYTES))
    blocks = text.blocks()
    lines: list[str] = []
    for block in blocks:
        lines += lines_of(block)
        if len(lines) > MAX_TITLE_LINES:
            break
    delimiter, start, cells = _find_header(lines, wanted)
    # A quoted name may hold line ends.
    end = start + 1 + sum(len(re.findall(r"\r\n?|\n", str(name))) for name in cells)

    @functools.cache
    def top() -> list[list[str]]:
        try:
            rows = list(split(lines[end : end + SAMPLE_ROWS], delimiter))
        except csv.Error:
            return []
        return [row for row in rows if len(row) >= len(cells) and any(row)]

    header = wanted.locate(cells, lambda i: [row[i] for row in top()], f"line {start + 1}")
    rest = "".join(lines[end:]).encode()
    first = Block(end + 1, rest, len(lines[end:]) - (not rest.endswith((b"\r", b"\n"))))
    body = whole_records(itertools.chain([first] if rest else [], blocks), delimiter)
    # Semicolons and tabs are how spreadsheets export where 1.234 is a whole number.
    marks.dot_groups |= delimiter in ";\t"
    return header, _Parser(header, delimiter, marks).chunks(body)


def _find_header(lines: list[str], wanted: Wanted) -> tuple[str, int, Sequence[object]]:
    """The delimiter, the index of the header's line, and its cells."""
    declared = _DECLARED.fullmatch(lines[0]) if lines else None

    def candidates(delimiters: str) -> Iterator[tuple[tuple[str, int], list[str]]]:
        for start in range(bool(declared), min(len(lines), MAX_TITLE_LINES + 1)):
            for delimiter in delimiters:
                try:
                    cells = next(split(itertools.islice(lines, start, None), delimiter))
                except csv.Error:
                    continue
                yield (delimiter, start), cells

    usable = declared and declared[1].isascii()
    best = wanted.likeliest(candidates(declared[1] if declared and usable else _DELIMITERS))
    if best is None:
        raise InputError("the file is empty")
    if wanted.matches(best[1]) < 3:
        # Spaces come last, since any title has them.
        spaced = wanted.likeliest(candidates(" "))
        if spaced and wanted.matches(spaced[1]) == 3 and wanted.matches(best[1]) == 0:
            best = spaced
    return *best[0], best[1]


class _Parser:
    """Parses blocks with Arrow, and with the slower `csv` module those that are irregular."""

    def __init__(self, header: Header, delimiter: str, marks: DecimalMarks) -> None:
        self._header = header
        self._delimiter = delimiter
        self._marks = marks
        shared = Counter(header.positions.values())
        self._alone = {role for role, i in header.positions.items() if shared[i] == 1}
        # Numbers are read as text, one distinct value at a time, until they prove to be many.
        self._many: frozenset[str] = frozenset()

    def chunks(self, blocks: Iterator[Block]) -> Iterator[Chunk]:
        # The first block goes alone: it usually settles the decimal mark for the rest.
        for block in itertools.islice(blocks, 1):
            yield self._parse(block)
        with ThreadPoolExecutor(_THREADS) as pool:
            waiting: deque[Future[Chunk]] = deque()
            for block in blocks:
                waiting.append(pool.submit(self._parse, block))
                if len(waiting) > _THREADS:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()

    def _parse(self, block: Block) -> Chunk:
        positions, forms, delimiter = self._header.positions, self._header.forms, self._delimiter
        slowly = functools.cache(lambda: rows_of(block, delimiter, self._header))

        def place(row: int) -> str:
            return f"line {slowly()[0][row]}"

        quoted = b'"' in block.data
        table = None
        # Arrow takes a quote after a space literally, and runs of spaces as empty fields.
        if delimiter != " " and not (quoted and _spaced_quote(block.data, delimiter)):
            if self._many:
                table = self._table(block, self._many)
            if table is None:
                table = self._table(block, frozenset())
        lines = block.breaks + (not block.data.endswith((b"\r", b"\n")))
        if table is None or (quoted and table.num_rows != lines):
            return Chunk.of_rows(slowly()[1], positions, place)

        def whole_rows(chosen: Sequence[int]) -> list[list[str]]:
            filled = [line for line in block.data.splitlines() if line]
            return list(split((filled[row].decode() for row in chosen), delimiter))

        columns = {
            role: arrow_column(table[str(position)], forms[role])
            for role, position in positions.items()
        }
        self._many = frozenset(
            role
            for role, column in columns.items()
            if role in self._alone and forms[role] == "number"
            if not isinstance(column, Coded) or len(column.values) > _MANY_VALUES
        )
        return Chunk(columns, place, whole_rows)

    def _table(self, block: Block, typed: frozenset[str]) -> Any:
        """The block's Arrow table, or `None` if a row is ragged or a `typed` cell is no number."""
        import pyarrow as pa
        from pyarrow import csv as arrow_csv

        positions = self._header.positions
        types = dict.fromkeys(map(str, positions.values()), pa.dictionary(pa.int32(), pa.string()))
        for role in self._alone:
            if role in typed:
                types[str(positions[role])] = pa.float64()
            elif self._header.forms[role] in ("key", "day", "moment"):
                types[str(positions[role])] = pa.string()
        try:
            return arrow_csv.read_csv(
                pa.BufferReader(block.data),
                arrow_csv.ReadOptions(
                    column_names=[str(i) for i in range(len(self._header.names))],
                    block_size=len(block.data) + 1,
                    use_threads=False,
                ),
                arrow_csv.ParseOptions(delimiter=self._delimiter),
                arrow_csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=[*_NULLS, "NaN"],
                    check_utf8=False,
                    # While the mark is open, one that no file uses lets only whole numbers by.
                    decimal_point=self._marks.settled or "\x01",
                ),
            )
        except pa.ArrowInvalid:
            return None


def _spaced_quote(data: bytes, delimiter: str) -> bool:
    """Whether spaces stand between the start of a field and its opening quote."""
    if b" " not in data or b' "' not in data:
        return False
    return re.search(rb'(?<![^%s\r\n]) +"' % re.escape(delimiter.encode()), data) is not None


def lines_of(block: Block) -> list[str]:
    """The block's lines with their ends. `str.splitlines` would also split at other characters."""
    return io.StringIO(block.data.decode(), newline="").readlines()


def split(lines: Iterable[str], delimiter: str, *, strict: bool = False) -> Iterator[list[str]]:
    """The records in `lines`."""
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def whole_records(blocks: Iterable[Block], delimiter: str) -> Iterator[Block]:
    """`blocks`, joined wherever one ends inside a quoted field."""
    held, opening = None, 0
    for block in blocks:
        if held:
            block = Block(held.line, held.data + block.data, held.breaks + block.breaks)
        position = _open_quote(block.data, delimiter.encode())
        if position is None:
            held = None
            yield block
            continue
        opening = block.line + count_breaks(block.data[:position])
        held = block
        if len(block.data) - position > MAX_QUOTED_BYTES:
            raise InputError(
                f'line {opening}: a quote (") opens a field and is not closed within '
                f"{MAX_QUOTED_BYTES >> 20} MB, the limit for a field of several lines"
            )
        if len(block.data) > MAX_QUOTED_BYTES:
            # Every block may end inside quotes. Records before the open one need not wait.
            *_, (last, _) = _numbered(
                block._replace(data=block.data[: position + 1] + b'"'), delimiter
            )
            done = "".join(lines_of(block)[: last - block.line]).encode()
            if done:
                yield Block(block.line, done, last - block.line)
                held = Block(last, block.data[len(done) :], block.breaks - (last - block.line))
    if held:
        raise _unclosed(opening)


def _open_quote(data: bytes, delimiter: bytes) -> int | None:
    """The position of a quote that `data` opens and does not close."""
    last = data.rfind(b'"')
    if last < 0:
        return None
    edge = re.escape(delimiter) + rb"\r\n"
    # A lone quote after ordinary text closes a field or is literal. Either way no field is open
    # after it, so the scan can start there.
    known = re.compile(rb'[^%s" ]"(?!")' % edge).search(data, max(0, last - 1000))
    quoted = re.compile(rb'(?<![^%s]) *+"(?:[^"]++|"")*+("?)' % edge)
    for field in quoted.finditer(data, known.end() if known else 0):
        if not field[1]:
            return data.index(b'"', field.start())
    return None


def _unclosed(line: int) -> InputError:
    return InputError(f'line {line}: a quote (") opens a field and is not closed where it ends')


def _numbered(block: Block, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the line that it starts on."""
    lines = lines_of(block)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 0
    try:
        for cells in reader:
            if reader.line_num > start + 1:
                # A stray quote swallows rows up to the next one, which then has text after it.
                list(split(lines[start : reader.line_num], delimiter, strict=True))
            yield block.line + start, cells
            start = reader.line_num
    except csv.Error:
        raise _unclosed(block.line + start) from None


def rows_of(block: Block, delimiter: str, header: Header) -> tuple[list[int], list[list[str]]]:
    """The line and the cells of each record but the empty lines, padded to the header's width."""
    width = len(header.names)
    named = max(i for i, name in enumerate(header.names) if tidy(name)) + 1
    numbers, rows = [], []
    for line, cells in _numbered(block, delimiter):
        if cells:
            numbers.append(line)
            rows.append(cells)
    if all(len(cells) == width for cells in rows):
        return numbers, rows
    # A stray delimiter, as in 1,5, can push a blank note past the last column. So blanks there are
    # trusted only if every row has them, or if the last column is no note.
    may_trail = width - 1 in header.positions.values() or not any(
        len(cells) <= width and any(map(tidy, cells)) for cells in rows
    )
    for line, cells in zip(numbers, rows, strict=True):
        if len(cells) < named and any(map(tidy, cells)):
            raise _ragged(line, len(cells), delimiter, header.names[:named])
        if len(cells) > width and any(map(tidy, cells[width:] if may_trail else cells)):
            raise _ragged(line, len(cells), delimiter, header.names)
        cells.extend([""] * (width - len(cells)))
    return numbers, rows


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
