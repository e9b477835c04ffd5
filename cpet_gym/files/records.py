"""Follow quotes and line numbers through delimited text, where Arrow does not report them."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator

from cpet_gym.files.header import Header
from cpet_gym.files.labels import tidy
from cpet_gym.files.messages import shown
from cpet_gym.files.text import Block, count_breaks
from cpet_gym.support.errors import InputError

MAX_QUOTED_BYTES = 1 << 22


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
            break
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
    except csv.Error as error:
        if "limit" in str(error) and reader.line_num <= start + 1:
            raise InputError(
                f"line {block.line + start}: a field has over {csv.field_size_limit():,} characters"
            ) from None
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
            raise _ragged(line, cells, delimiter, named)
        if len(cells) > width and any(map(tidy, cells[width:] if may_trail else cells)):
            raise _ragged(line, cells, delimiter, width)
        cells.extend([""] * (width - len(cells)))
    return numbers, rows


def _ragged(line: int, cells: list[str], delimiter: str, width: int) -> InputError:
    if len(cells) < width:
        advice = f"Keep the {delimiter!r} before a blank value, and delete lines that are not data."
    else:
        advice = f"Put quotes round a label or a number that holds {delimiter!r}."
    return InputError(
        f"line {line} has {len(cells)} field{'s' * (len(cells) != 1)} where the header has "
        f"{width}: {shown(delimiter.join(cells))}. {advice}"
    )
