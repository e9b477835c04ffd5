"""Workbooks as people lay them out."""

import datetime
import sys
import zipfile

import openpyxl
import pytest

from cpet_gym.files import read_log
from cpet_gym.support.errors import InputError

NAMES = ("encouragement", "treatment", "outcome")


@pytest.fixture
def book(tmp_path):
    def write(merged=None, formats=(), **sheets):
        workbook = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = workbook.create_sheet(name)
            for row in rows:
                sheet.append(row)
            for address, code in dict(formats).items():
                sheet[address].number_format = code
            if merged:
                sheet.merge_cells(merged)
        workbook.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    return write


@pytest.mark.usefixtures("any_block_size")
def test_the_table_is_found_among_titles_margins_and_other_sheets(book, rows, assert_holds):
    table = [["Spring trial"], [], [n.title() for n in NAMES], *rows, [], ["Total", None, 9]]
    path = book(notes=[["read me"]], data=[[], *([None, *row] for row in table)])
    assert_holds(read_log(path), rows)


def test_typed_cells_give_the_labels_and_outcomes_of_text(book):
    log = read_log(book(data=[NAMES, (1, 0.5, True), ("1", 0.5, "no"), (1.0, 0.5, "#N/A")]))
    assert (log.encouragements, log.treatments) == (("1",), ("0.5",))
    assert (log.means.tolist(), log.dropped) == ([[0.5]], 1)


def test_a_merged_label_covers_its_rows(book):
    log = read_log(book("A2:A3", data=[NAMES, ("a", "x", 1), (None, "y", 2)]))
    assert (log.counts.tolist(), log.dropped) == ([[1, 1]], 0)


def test_a_fault_names_the_sheet_and_the_row(book):
    path = book(data=[[], NAMES, ("a", "x", 1), ("a", "x", datetime.date(2024, 5, 1))])
    with pytest.raises(InputError, match=r"sheet 'data', row 4: the outcome .* not a number"):
        read_log(path)


def test_two_logs_in_one_workbook_need_a_choice(book):
    path = book(May=[NAMES, ("a", "x", 5)], June=[NAMES, ("a", "x", 6)])
    with pytest.raises(InputError, match=r"'May', 'June' each hold a log.*--sheet"):
        read_log(path)
    assert [read_log(path, sheet=sheet).offset for sheet in ("june", 2, "3")] == [6, 5, 6]
    with pytest.raises(InputError, match=r"no sheet 'July'.*'May', 'June'"):
        read_log(path, sheet="July")


def test_an_empty_or_damaged_workbook_is_refused(book):
    with pytest.raises(InputError, match="there is nothing in"):
        read_log(path := book())
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match="damaged"):
        read_log(path)


def test_without_calamine_the_extra_is_named(book, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(InputError, match=r'pip install "\.\[xlsx\]"'):
        read_log(book(data=[NAMES]))


@pytest.mark.parametrize("decimal", [None, ","])
@pytest.mark.parametrize("code", ["0%", "0.00%", "0.0%;[Red]-0.0%"])
def test_a_percentage_is_read_as_in_text(code, decimal, book, read_rows):
    margin = [None] * 26
    table = [
        [*margin, *row] for row in (NAMES, (0.1, "x", 0.07), (1, "x", 0.12345), (1, "x", None))
    ]
    cells = ["AA2", "AA3", "AA4", "AC2", "AC3", "AC4", "AD9"]
    path = book(formats=dict.fromkeys(cells, code), notes=[["read me"]], data=table)
    rows = read_rows(path, decimal=decimal)
    assert rows.encouragement.labels == ("10%", "100%")
    assert (rows.outcome.tolist(), rows.unit, rows.log.dropped) == ([7, 12.345], "%", 1)


@pytest.mark.parametrize("code", ['0"%"', "0\\%"])
def test_a_percent_sign_that_is_only_text_does_not_scale(code, book):
    assert read_log(book(formats={"C2": code}, data=[NAMES, ("a", "x", 12)])).offset == 12


def test_a_percentage_beside_a_bare_number_is_refused(book):
    path = book(formats={"C2": "0%"}, data=[NAMES, ("a", "x", 0.12), ("a", "x", 12)])
    with pytest.raises(InputError, match=r"row 3: .* another unit than '12%'"):
        read_log(path)


def ods(path, last_cell):
    """A workbook with one row, whose outcome's cell has these attributes."""

    def texts(*cells):
        cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
        return "".join(map(cell.format, cells))

    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            '<office:document-content><table:table table:name="data">'
            f"<table:table-row>{texts(*NAMES)}</table:table-row>"
            f"<table:table-row>{texts('a', 'x')}<table:table-cell {last_cell}/></table:table-row>"
            "</table:table></office:document-content>",
        )
    return path


def test_ods_is_read_unless_that_would_lose_a_meaning(tmp_path):
    path, number = tmp_path / "log.ods", 'office:value-type="float" office:value="0.12"'
    assert read_log(ods(path, number)).offset == 0.12
    for cell in (number.replace("float", "percentage"), f'{number} table:number-rows-spanned="2"'):
        with pytest.raises(InputError, match=r"cannot be read from ods\. Save it as \.xlsx"):
            read_log(ods(path, cell))
