"""Read a sheet of an xlsx or ods workbook.

calamine gives each cell's value but not its format, so percentages are looked up in the file's XML.
"""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, BinaryIO
from xml.etree import ElementTree

from cpet_gym.files.labels import label
from cpet_gym.files.messages import cause, listed, option, shown
from cpet_gym.files.table import (
    MAX_TITLE_LINES,
    PIECE_ROWS,
    SAMPLE_ROWS,
    Columns,
    Piece,
    Table,
    likeliest_header,
    matches,
    sheet_named,
)
from cpet_gym.support.arrays import Ints
from cpet_gym.support.errors import InputError

_PERCENT_FORMATS = {"9": "0%", "10": "0.00%"}
"""Those that are built into xlsx, by their number."""

_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^]]*\]')
"""The parts of a number format in which a percent sign does not multiply by 100."""

_LOST_IN_ODS = re.compile(rb'value-type="percentage"|number-rows-spanned="(?!1")')


class Sheet(Table):
    """The sheet that was asked for, or else the one that has the `main` names.

    Args:
        decimal: The mark that the user named, with which a percentage is then written.
    """

    def __init__(
        self, file: BinaryIO, main: Sequence[str], sheet: str | int | None, decimal: str | None
    ) -> None:
        try:
            import python_calamine as calamine
        except ImportError:
            raise InputError(
                'reading a workbook needs python-calamine: pip install ".[xlsx]", or save it as CSV'
            ) from None
        try:
            archive = zipfile.ZipFile(file)
            is_ods = "content.xml" in archive.namelist()
            if is_ods and _LOST_IN_ODS.search(archive.read("content.xml")):
                raise InputError(
                    "this ods workbook has percentages or cells merged down rows, which cannot be "
                    "read from ods. Save it as .xlsx."
                )
            file.seek(0)
            book = calamine.CalamineWorkbook.from_filelike(file)
            names = book.sheet_names if sheet is None else [sheet_named(book.sheet_names, sheet)]
            contents = {n: book.get_sheet_by_name(n, load_merged_cells=not is_ods) for n in names}
            self._name, header_row, header = _choose(contents, main)
            self._rows: Any = contents[self._name].to_python(skip_empty_area=False)
            self._write_percentages(_percent_cells(archive, self._name), decimal or ".")
        except (calamine.CalamineError, zipfile.BadZipFile, ElementTree.ParseError, KeyError) as e:
            raise InputError(
                f"this is not an xlsx workbook, or it is damaged: {cause(e)}"
            ) from None
        self._first_row = header_row + 1
        self._merged = [] if is_ods else contents[self._name].merged_cell_ranges
        super().__init__(header, self._place(header_row, 0))

    def _place(self, start: int, row: int) -> str:
        return f"sheet {shown(self._name)}, row {start + row + 1}"

    def _first_values(self, position: int) -> Iterable[Any]:
        top = self._rows[self._first_row : self._first_row + SAMPLE_ROWS]
        return [[row[position] for row in top if any(row)]]

    def pieces(self, columns: Columns) -> Iterator[Piece]:
        self._fill_merged(
            {c.position for c in columns.values() if c.form in ("label", "time", "id")}
        )
        for start in range(self._first_row, len(self._rows), PIECE_ROWS):
            rows = self._rows[start : start + PIECE_ROWS]
            values = {
                key: [None if row[column.position] == "" else row[column.position] for row in rows]
                for key, column in columns.items()
            }
            yield Piece(columns, values, partial(self._place, start), partial(self._whole, start))

    def _whole(self, start: int, chosen: Ints) -> list[list[Any]]:
        return [self._rows[start + row] for row in chosen]

    def _fill_merged(self, positions: set[int]) -> None:
        """A label merged down several rows is stored only in the first."""
        for (top, left), (bottom, right) in self._merged:
            if left == right and left in positions and top >= self._first_row:
                for row in self._rows[top + 1 : bottom + 1]:
                    row[left] = self._rows[top][left]

    def _write_percentages(self, cells: Iterable[tuple[int, int]], mark: str) -> None:
        """As a CSV file has them. The 15 digits are Excel's, and hide the product's rounding."""
        rows = self._rows
        for row, column in cells:
            # A formula with no saved value may lie beyond the last row or column.
            share = rows[row][column] if row < len(rows) and column < len(rows[row]) else ""
            if type(share) in (int, float):
                rows[row][column] = f"{100 * share:.15g}%".replace(".", mark)


def _choose(contents: dict[str, Any], main: Sequence[str]) -> tuple[str, int, list[str]]:
    """The name of the likeliest sheet, the row of its header, and the names in that."""
    rows, headers = {}, {}
    for name, content in contents.items():
        top = content.to_python(skip_empty_area=False, nrows=MAX_TITLE_LINES + 1)
        if header := likeliest_header(main, enumerate(top)):
            # A column named 2024 arrives as 2024.0.
            headers[name] = [cell if isinstance(cell, str) else label(cell) for cell in header[1]]
            rows[name] = header[0]
    if not headers:
        raise InputError(f"there is nothing in {listed(list(contents))}")
    fitting = [name for name, cells in headers.items() if matches(main, cells) == len(main)]
    if len(fitting) > 1:
        raise InputError(
            f"the sheets {listed(fitting)} each hold a log. Choose one, as in "
            f"{option('sheet', fitting[0])}."
        )
    best = max(headers, key=lambda name: (matches(main, headers[name]), len(headers[name]) > 2))
    return best, rows[best], headers[best]


def _percent_cells(archive: zipfile.ZipFile, sheet: str) -> Iterator[tuple[int, int]]:
    """The row and the column of each cell that is shown as a percentage. It holds 0.12 for 12%."""
    styles = "|".join(_percent_styles(archive))
    if not styles:
        return
    # Searches are many times faster than a parser. The first spares a sheet that has none.
    xml, style = archive.read(_part_of(archive, sheet)), rf"""s=["'](?:{styles})["']"""
    if not re.search(style.encode(), xml):
        return
    filled_cell = rf"<(?:\w+:)?c(\s[^>]*?\b{style}[^>]*)(?<!/)>(?!</)"
    for attributes in re.findall(filled_cell.encode(), xml):
        address = re.search(rb"""\br=["']([A-Z]+)(\d+)""", attributes)
        if address is None:
            raise InputError("its percentages have no cell addresses. Save it again, or as CSV.")
        column = 0
        for letter in address[1]:
            column = 26 * column + letter - ord("A") + 1
        yield int(address[2]) - 1, column - 1


def _percent_styles(archive: zipfile.ZipFile) -> list[str]:
    """The numbers of the cell styles that show a percentage."""
    if "xl/styles.xml" not in archive.namelist():
        return []
    root = ElementTree.fromstring(archive.read("xl/styles.xml"))
    formats = dict(_PERCENT_FORMATS)
    for own in root.iterfind("{*}numFmts/{*}numFmt"):
        formats[own.get("numFmtId", "")] = _LITERAL.sub("", own.get("formatCode", ""))
    used = [style.get("numFmtId", "") for style in root.iterfind("{*}cellXfs/{*}xf")]
    return [str(place) for place, number in enumerate(used) if "%" in formats.get(number, "")]


def _part_of(archive: zipfile.ZipFile, sheet: str) -> str:
    """The name in the archive of a sheet's XML."""
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    entry = next(each for each in book.iterfind("{*}sheets/*") if each.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    return target.removeprefix("/") if target.startswith("/") else f"xl/{target}"
