"""Read a sheet of an xlsx workbook."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

from cpet_gym.files.chunk import CHUNK_ROWS, Chunk
from cpet_gym.files.columns.header import MAX_TITLE_LINES, SAMPLE_ROWS, Header, Wanted, folded
from cpet_gym.files.columns.labels import label
from cpet_gym.files.messages import cause, listed, option, shown
from cpet_gym.support.errors import InputError


class _Sheet(NamedTuple):
    name: str
    content: Any
    header_row: int
    names: list[str]


def read_workbook(
    file: BinaryIO, wanted: Wanted, sheet: str | int | None
) -> tuple[Header, Iterator[Chunk]]:
    """The header and the rows of `sheet`, or of the one sheet that has the wanted columns."""
    try:
        import python_calamine as calamine
    except ImportError:
        raise InputError(
            'reading xlsx needs python-calamine: pip install ".[xlsx]", or save the sheet as CSV'
        ) from None
    try:
        book = calamine.CalamineWorkbook.from_filelike(file)
        names = book.sheet_names if sheet is None else [sheet_named(book.sheet_names, sheet)]
        contents = {name: book.get_sheet_by_name(name, load_merged_cells=True) for name in names}
        sheets = [_opened(name, content, wanted) for name, content in contents.items()]
    except calamine.CalamineError as error:
        raise InputError(
            f"this is not an xlsx workbook, or it is damaged: {cause(error)}"
        ) from None
    chosen = _choose([found for found in sheets if found], wanted, sheet)
    where = f"sheet {shown(chosen.name)}"
    rows = chosen.content.to_python(skip_empty_area=False)
    top = [row for row in rows[chosen.header_row + 1 :][:SAMPLE_ROWS] if any(row)]
    place = f"{where}, row {chosen.header_row + 1}"
    header = wanted.locate(chosen.names, lambda i: [row[i] for row in top], place)
    _fill_merged_labels(rows, chosen, header)

    def chunk(start: int) -> Chunk:
        part = rows[start : start + CHUNK_ROWS]
        return Chunk.of_rows(part, header.positions, lambda row: f"{where}, row {start + row + 1}")

    return header, map(chunk, range(chosen.header_row + 1, len(rows), CHUNK_ROWS))


def sheet_named(names: list[str], sheet: str | int) -> str:
    """Which of `names` the user means by `sheet`."""
    if isinstance(sheet, str):
        if sheet in names:
            return sheet
        for name in names:
            if folded(name) == folded(sheet):
                return name
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise InputError(
        f"no sheet {shown(sheet)}. Give a name, or a number counting from 1. "
        f"The sheets are: {listed(names)}."
    )


def _opened(name: str, content: Any, wanted: Wanted) -> _Sheet | None:
    top = content.to_python(skip_empty_area=False, nrows=MAX_TITLE_LINES + 1)
    found = wanted.likeliest(enumerate(top))
    if found is None:
        return None
    # A column named 2024 arrives as 2024.0.
    names = [value if isinstance(value, str) else label(value) for value in found[1]]
    return _Sheet(name, content, found[0], names)


def _choose(sheets: list[_Sheet], wanted: Wanted, sheet: str | int | None) -> _Sheet:
    if not sheets:
        raise InputError(
            "the workbook is empty" if sheet is None else f"sheet {shown(sheet)} is empty"
        )
    fitting = [found.name for found in sheets if wanted.matches(found.names) == 3]
    if len(fitting) > 1:
        raise InputError(
            f"the sheets {listed(fitting)} each hold a log. Choose one, as in "
            f"{option('sheet', fitting[0])}."
        )
    return max(sheets, key=lambda found: (wanted.matches(found.names), len(found.names) > 2))


def _fill_merged_labels(rows: list[list[Any]], sheet: _Sheet, header: Header) -> None:
    """A label merged down several rows is stored only in the first."""
    columns = {header.positions[role] for role, form in header.forms.items() if form != "number"}
    for (top, left), (bottom, right) in sheet.content.merged_cell_ranges:
        if left == right and left in columns and top > sheet.header_row:
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
