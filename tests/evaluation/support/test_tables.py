from evaluation.support.tables import Table, rendered, stacked

HEADERS, ROWS = ["agent", "score", "trials"], [["[bold]mine", "1.5", "20"]]


def words(report, width=200):
    """Each line's words, less the rule under the headers."""
    return [line.split() for line in rendered(report, width).splitlines() if "─" not in line]


def test_a_terminal_shows_only_the_lines_that_a_table_has_and_reads_no_markup():
    assert words(Table(headers=HEADERS, rows=ROWS)) == [HEADERS, *ROWS]
    full = Table("Title", "Subtitle", HEADERS, ROWS, notes=["Note"])
    assert words(full) == [["Title"], ["Subtitle"], HEADERS, *ROWS, ["Note"]]


def test_a_spare_column_goes_only_when_the_table_is_too_wide():
    table = Table(headers=HEADERS, rows=ROWS, spare=["trials", "score"])
    whole = len("[bold]mine  score  trials")
    assert words(table, whole)[0] == HEADERS
    assert words(table, whole - 1)[0] == ["agent", "score"]


def test_stacked_tables_have_one_empty_line_between_them():
    assert words(stacked([Table("First"), Table("Second")])) == [["First"], [], ["Second"]]
