"""Read CSV, TSV and their relatives, a block at a time."""

from __future__ import annotations

import csv
import functools
import itertools
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from cpet_gym.files import arrow, records
from cpet_gym.files.chunk import Chunk, Coded
from cpet_gym.files.header import MAX_TITLE_LINES, SAMPLE_ROWS, Header, Wanted
from cpet_gym.files.numerals import MISSING_NUMBERS
from cpet_gym.files.readings import Readings
from cpet_gym.files.text import Block, Text
from cpet_gym.support.errors import InputError

_DELIMITERS = ",;\t|"
_DECLARED = re.compile(r'"?sep=([^\w"\r\n])"?[,;\t]*\s*', re.I)
_NULLS = sorted({form for text in MISSING_NUMBERS for form in (text, text.upper(), text.title())})
_MANY_VALUES = 200
# Two parsers keep the tallying thread busy. More would only hold more blocks in memory.
_THREADS = 2


def read_delimited(
    text: Text, wanted: Wanted, readings: Readings
) -> tuple[Header, Iterator[Chunk]]:
    """The header of delimited text, and the rows under it."""
    blocks = text.blocks()
    lines: list[str] = []
    for block in blocks:
        lines += records.lines_of(block)
        if len(lines) > MAX_TITLE_LINES:
            break
    delimiter, start, cells = _find_header(lines, wanted)
    # A quoted name may hold line ends.
    end = start + 1 + sum(len(re.findall(r"\r\n?|\n", str(name))) for name in cells)

    @functools.cache
    def top() -> list[list[str]]:
        try:
            rows = list(records.split(lines[end : end + SAMPLE_ROWS], delimiter))
        except csv.Error:
            return []
        return [row for row in rows if len(row) >= len(cells) and any(row)]

    header = wanted.locate(cells, lambda i: [row[i] for row in top()], f"line {start + 1}")
    rest = "".join(lines[end:]).encode()
    first = Block(end + 1, rest, len(lines[end:]) - (not rest.endswith((b"\r", b"\n"))))
    body = records.whole_records(itertools.chain([first] if rest else [], blocks), delimiter)
    # Semicolons and tabs are how spreadsheets export where 1.234 is a whole number.
    readings.dot_groups |= delimiter in ";\t"
    return header, _Parser(header, delimiter, readings).chunks(body)


def _find_header(lines: list[str], wanted: Wanted) -> tuple[str, int, Sequence[object]]:
    """The delimiter, the index of the header's line, and its cells."""
    declared = _DECLARED.fullmatch(lines[0]) if lines else None

    def candidates(delimiters: str) -> Iterator[tuple[tuple[str, int], list[str]]]:
        for start in range(bool(declared), min(len(lines), MAX_TITLE_LINES + 1)):
            for delimiter in delimiters:
                try:
                    cells = next(records.split(itertools.islice(lines, start, None), delimiter))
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

    def __init__(self, header: Header, delimiter: str, readings: Readings) -> None:
        self._header = header
        self._delimiter = delimiter
        self._readings = readings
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
        slowly = functools.cache(lambda: records.rows_of(block, delimiter, self._header))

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
            return list(records.split((filled[row].decode() for row in chosen), delimiter))

        columns = {
            role: arrow.column(table[str(position)], forms[role])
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
            elif self._header.forms[role] in ("key", "day"):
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
                    decimal_point=self._readings.settled or "\x01",
                ),
            )
        except pa.ArrowInvalid:
            return None


def _spaced_quote(data: bytes, delimiter: str) -> bool:
    """Whether spaces stand between the start of a field and its opening quote."""
    if b" " not in data or b' "' not in data:
        return False
    return re.search(rb'(?<![^%s\r\n]) +"' % re.escape(delimiter.encode()), data) is not None
