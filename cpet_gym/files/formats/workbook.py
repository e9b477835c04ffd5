"""Read a sheet of an xlsx or ods workbook.

calamine gives each cell's value but not its format, so percentages are looked up in the file's XML.
"""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple
from xml.etree import ElementTree

from cpet_gym.files.chunk import CHUNK_ROWS, Chunk
from cpet_gym.files.columns.header import MAX_TITLE_LINES, SAMPLE_ROWS, Header, Wanted, folded
from cpet_gym.files.columns.labels import label
from cpet_gym.files.messages import cause, listed, option, shown
from cpet_gym.support.errors import InputError

_PERCENT_FORMATS = {"9": "0%", "10": "0.00%"}
"""Those that are built into xlsx, by their number."""

_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^]]*\]')
"""The parts of a number format in which a percent sign does not multiply by 100."""

_LOST_IN_ODS = re.compile(rb'value-type="percentage"|number-rows-spanned="(?!1")')


class _Sheet(NamedTuple):
    name: str
    content: Any
    header_row: int
    names: list[str]


def read_workbook(
    file: BinaryIO, wanted: Wanted, sheet: str | int | None, decimal: str | None = None
) -> tuple[Header, Iterator[Chunk]]:
    """The header and the rows of `sheet`, or of the one sheet that has the wanted columns.

    Args:
        decimal: The mark that the user named, with which a percentage is then written.
    """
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
                "this ods workbook has percentages or cells merged down rows, which cannot be read "
                "from ods. Save it as .xlsx."
            )
        file.seek(0)
        book = calamine.CalamineWorkbook.from_filelike(file)
        names = book.sheet_names if sheet is None else [sheet_named(book.sheet_names, sheet)]
        contents = {n: book.get_sheet_by_name(n, load_merged_cells=not is_ods) for n in names}
        sheets = [_opened(name, content, wanted) for name, content in contents.items()]
        chosen = _choose([found for found in sheets if found], wanted, sheet)
        rows = chosen.content.to_python(skip_empty_area=False)
        for row, column in _percent_cells(archive, chosen.name):
            # A formula with no saved value may lie beyond the last row or column.
            value = rows[row][column] if row < len(rows) and column < len(rows[row]) else None
            if type(value) in (int, float):
                rows[row][column] = _as_percentage(value, decimal or ".")
    except (calamine.CalamineError, zipfile.BadZipFile, ElementTree.ParseError, KeyError) as error:
        raise InputError(
            f"this is not an xlsx workbook, or it is damaged: {cause(error)}"
        ) from None
    where = f"sheet {shown(chosen.name)}"
    top = [row for row in rows[chosen.header_row + 1 :][:SAMPLE_ROWS] if any(row)]
    place = f"{where}, row {chosen.header_row + 1}"
    header = wanted.locate(chosen.names, lambda i: [row[i] for row in top], place)
    if not is_ods:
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


def _as_percentage(share: Any, mark: str) -> str:
    """As a CSV file has it. The 15 digits are Excel's, and hide the product's rounding error."""
    return f"{100 * share:.15g}%".replace(".", mark)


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
