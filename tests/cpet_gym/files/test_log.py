"""What `read_log` makes of labels, outcomes and counts, whatever the format."""

import json
import subprocess
import sys
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from cpet_gym.files import GuessWarning, read_log
from cpet_gym.support.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")

HEADER = "encouragement,treatment,outcome\n"
COUNTED = "encouragement,treatment,outcome,Count\n"


def columns(rows):
    return dict(zip(HEADER.strip().split(","), zip(*rows, strict=True), strict=True))


def test_missing_values_are_dropped_and_counted(save):
    gaps = "a,x,\na,x,NA\na,x,nan\na,x,null\na,x,#N/A\n,x,1\na, ,1\nNA,x,1\nunseen,x,\n"
    log = read_log(save(HEADER + gaps + "a,x,1\nNone,none,2\n"))
    assert (log.encouragements, log.treatments) == (("None", "a"), ("none", "x"))
    assert (log.rows, log.dropped) == (2, 9)


def test_yes_no_and_true_false_are_one_and_zero(save):
    words = ["Yes", "TRUE", " y", "1", "WAHR", "no", "False", "0"]
    log = read_log(save(HEADER + "".join(f"a,x,{word}\n" for word in words)))
    assert log.means.tolist() == [[5 / 8]]


def outcomes(*cells):
    return HEADER.strip().replace(",", ";") + "".join(f"\na;x;{cell}" for cell in cells)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (
            ["$1,200.50", "-$3", "$-4", "($5.25)", "$ (6)", "7", "$ -"],
            [1200.5, -3, -4, -5.25, -6, 7, 0],
        ),
        (["1.200,50 €", "-3 €", "€4"], [1200.5, -3, 4]),
        (["USD 1.5", "2 usd"], [1.5, 2]),
        (["12%", "-0,5 %", "0"], [12, -0.5, 0]),
    ],
)
def test_currency_and_percent_cells_are_their_numbers(cells, values, save):
    log = read_log(save(outcomes(*cells)), keep_rows=True)
    assert log.distinct.outcome.tolist() == sorted(values)


@pytest.mark.parametrize("cells", [["$1", "€2"], ["42%", "0.42"], ["0.42", "42%"], ["5%", "$5"]])
def test_two_units_in_a_column_are_refused(cells, save):
    with pytest.raises(InputError, match=r"line 3: .* another unit"):
        read_log(save(outcomes(*cells)))


def test_labels_are_text_with_numbers_first_and_in_order(save):
    labels = ["10", "b", "2", "2.0", "-1", "0.5", "A", "007", "cafe\u0301", "café"]
    log = read_log(save(HEADER + "".join(f"{text},x,1\n" for text in labels)))
    assert log.encouragements == ("-1", "0.5", "2", "007", "10", "A", "b", "café")


def test_labels_that_differ_only_in_case_are_reported(save):
    with pytest.warns(GuessWarning, match="'Mail', 'mail' differ only in case"):
        assert len(read_log(save(HEADER + "mail,x,1\nMail,x,1\n")).encouragements) == 2


def test_labels_may_be_the_columns_names(save):
    assert read_log(save(HEADER + "encouragement,treatment,1\n")).rows == 1


@pytest.mark.usefixtures("any_block_size")
def test_row_order_does_not_matter(rows):
    one, other = (read_log(columns(order), keep_rows=True) for order in (rows, sorted(rows)[::-1]))
    assert (one.encouragements, one.offset) == (other.encouragements, other.offset)
    np.testing.assert_allclose(one.means, other.means, rtol=1e-12)
    np.testing.assert_equal(vars(one.distinct), vars(other.distinct))


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize("offset", [1e12, -1e12])
def test_a_large_offset_keeps_differences_and_squares(offset, rows):
    plain, moved = (
        read_log(columns([(z, x, round(y) / 1024 + shift) for z, x, y in rows]))
        for shift in (0, offset)
    )
    np.testing.assert_allclose(moved.means + (moved.offset - offset), plain.means, atol=1e-13)
    np.testing.assert_allclose(moved.squares, plain.squares, rtol=1e-13)


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize("value", [0.1, -1e12 - 0.3])
def test_a_constant_outcome_gives_exact_zeros(value, rows):
    log = read_log(columns([(z, x, value) for z, x, _ in rows]))
    assert log.offset == value
    assert not log.means.any()
    assert not log.squares.any()


@pytest.mark.usefixtures("any_block_size")
def test_kept_rows_are_distinct_sorted_and_counted(rows):
    rows = [(z, x, float(y // 2000)) for z, x, y in rows]
    assert read_log(columns(rows)).distinct is None
    log = read_log(columns(rows), keep_rows=True)
    kept = [
        ((log.encouragements[z], log.treatments[x], y), n)
        for z, x, y, n in zip(*vars(log.distinct).values(), strict=True)
    ]
    assert kept == sorted(Counter(rows).items())


def test_a_count_column_stands_for_repeated_rows(save, assert_holds):
    body = "a,x,1,3\na,x,4,2\nb,y,0,1\nunused,x,1,0\na,x,,7\nTotal,,,13\n"
    rows = [("a", "x", 1)] * 3 + [("a", "x", 4)] * 2 + [("b", "y", 0)]
    log = read_log(save(COUNTED + body), keep_rows=True)
    assert_holds(log, rows, dropped=7)
    assert log.distinct.count.tolist() == [3, 2, 1]
    assert_holds(read_log(save(HEADER[:-1] + ",n\n" + body), count="n"), rows, dropped=7)


def test_a_column_named_count_can_be_the_outcome_or_be_ignored(save):
    path = save(COUNTED + "a,x,1,30\n")
    assert read_log(path, outcome="count").rows == read_log(path, count="").rows == 1


def test_a_column_that_may_be_a_count_is_reported(save):
    with pytest.warns(GuessWarning, match="--count 'Freq'"):
        read_log(save(HEADER[:-1] + ",Freq\na,x,1,30\n"))


def test_a_count_may_have_thousands_separators(save):
    assert read_log(save(COUNTED + 'a,x,1,"1,234"\n')).rows == 1234


@pytest.mark.parametrize("count", ["-1", "2.5", "many", "", "1e15"])
def test_a_bad_count_names_its_line(count, save):
    with pytest.raises(InputError, match=r"line 3: the count .* whole number"):
        read_log(save(COUNTED + f"a,x,1,2\na,x,1,{count}\n"))


def test_many_distinct_outcomes_follow_the_same_rules(save, monkeypatch):
    monkeypatch.setattr("cpet_gym.files.formats.text.FIRST_BLOCK_BYTES", 4000)
    monkeypatch.setattr("cpet_gym.files.formats.text.BLOCK_BYTES", 4000)
    text = HEADER.replace(",", ";") + "".join(f"a;x;{i}\n" for i in range(3000))
    log = read_log(save(text + "a;x;NA\n;;\nb;x;0,25\n"))
    assert (log.means.ravel().tolist(), log.dropped) == ([1499.5, 0.25], 1)
    with pytest.raises(InputError, match=r"line 3002: the outcome '1.234' could be"):
        read_log(save(text + "a;x;1.234\n"))
    with pytest.raises(InputError, match=r"line 3002: the outcome .*inf.* must be finite"):
        read_log(save(text + "a;x;inf\n"))


def test_an_id_column_hits_the_limit_before_the_rest_is_read(save):
    def ids(n):
        return (HEADER + "".join(f"user{i},x,1\n" for i in range(n))).encode()

    assert len(read_log(save(ids(100))).encouragements) == 100
    # The bytes at the end would be refused if they were reached.
    with pytest.raises(InputError, match=r"line 102: .* limit of 100 distinct labels"):
        read_log(save(ids(20_000) + b"\x81\n"))


def test_a_missing_column_suggests_the_nearest_and_lists_the_others(save):
    path = save("Spring trial\nencouragement;treatment;outcomes\na;x;1\n")
    expected = "Did you mean 'outcomes'.*line 2 are: 'encouragement', 'treatment', 'outcomes'"
    with pytest.raises(InputError, match=expected):
        read_log(path)
    with pytest.raises(InputError, match="line 2 are: 'z', 'x', 'y'"):
        read_log(save("Spring trial\nz,x,y\na,b,1\n"))


def test_duplicate_names_are_refused_only_where_they_are_used(save):
    with pytest.raises(InputError, match=r"line 1 has 2 columns named 'outcome' \(columns 3, 4"):
        read_log(save(HEADER[:-1] + ",Outcome\na,x,1,2\n"))
    path = save(HEADER[:-1] + ",y,Y\na,x,1,2,3\n")
    assert (read_log(path).offset, read_log(path, outcome="Y").offset) == (1, 3)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("log.csv", b"", "the file is empty"),
        ("log.csv", b"\xef\xbb\xbf\n \n", "the file is empty"),
        ("log.csv", HEADER, "no rows"),
        ("log.csv", HEADER + "a,x,\n", "no row is complete"),
        ("log.csv", np.random.default_rng(0).bytes(3000), "binary data"),
        ("log.xls", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600), "old .xls"),
        ("log.xlsx", b"junk", "not an xlsx workbook"),
        ("log.parquet", b"PAR1\x15junk", "Parquet file is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_an_unusable_file_is_named_with_the_cause(name, content, message, save):
    with pytest.raises(InputError, match=f"{name}': .*{message}"):
        read_log(save(content, name))


def test_a_missing_file_and_a_directory_are_named(tmp_path):
    with pytest.raises(InputError, match=r"absent.csv': no such file"):
        read_log(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a directory"):
        read_log(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decimal": ";"}, "decimal must be"),
        ({"encoding": "base64"}, "unknown encoding"),
        ({"outcome": 3}, "outcome must be the name"),
        ({"sheet": "one"}, "not a workbook"),
        ({"count": "outcome"}, "as outcome and as count"),
    ],
)
def test_a_bad_option_is_named(options, message, save):
    with pytest.raises(InputError, match=message):
        read_log(save(HEADER + "a,x,1\n"), **options)


def test_arrow_is_loaded_late_and_pandas_never(save, tmp_path):
    text = save(HEADER + "".join(f"a,x,{i}.5\n" for i in range(9000)) + "a,x,\n,,\n")
    # Arrow would give a time in nanoseconds as one of pandas' own.
    stamps = pa.array([21_977 * 86_400 * 10**9 + 1], pa.timestamp("ns"))
    spans = {"treatment": pa.array([1], pa.duration("ns")), "at": pa.array([1], pa.time64("ns"))}
    table = pa.table({"encouragement": stamps, "outcome": [1], **spans})
    parquet.write_table(table, typed := tmp_path / "log.parquet")
    code = """
import sys
from cpet_gym.files import read_log
assert not {"pyarrow", "charset_normalizer"} & set(sys.modules)
read_log(sys.argv[1])
read_log({"encouragement": ["a", 1], "treatment": [0.5, None], "outcome": [1, 2]})
assert read_log(sys.argv[2]).encouragements == ("2030-03-04",)
read_log(sys.argv[2], treatment="at")
assert "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code, text, typed], check=True)


@pytest.mark.parametrize("name", ["newhaven", "star_k_to_1", "star_1_to_3", "thornton"])
def test_real_trials_match_their_reference_crosstabs(name, shared):
    reference = json.loads((shared / "reference" / "trials.json").read_text())["trials"][name]
    log = read_log(shared / "trials" / f"{name}.csv")
    table = [dict(zip(log.treatments, row, strict=True)) for row in log.counts.tolist()]
    assert dict(zip(log.encouragements, table, strict=True)) == reference["crosstab"]
    assert (log.rows, log.dropped) == (reference["rows"], 0)


MAILED = "email," + HEADER
PEOPLE = "".join(f"user{i}@example.org,a,x,1\n" for i in range(101))


@pytest.mark.parametrize(
    ("text", "options", "message", "addresses"),
    [
        (MAILED + "ann@example.org,a,x,1,5\n", {}, "line 2 .* after the column 'outcome'", 0),
        (MAILED + "ann@example.org,a\n", {}, "line 2 .* before the column 'treatment'", 0),
        (MAILED + "ann@example.org,a,x,lots\n", {}, "line 2: the outcome 'lots'", 0),
        (PEOPLE, {}, "line 1 looks like a row of data", 0),
        (PEOPLE.replace(",", ":"), {}, "line 1 looks like a row of data", 0),
        (MAILED + PEOPLE, {"treatment": "email"}, "line 102: .* 'email' .*'user100@", 1),
    ],
    ids=["long", "short", "bad cell", "no header", "no known delimiter", "ids as labels"],
)
def test_a_refusal_shows_no_cell_but_the_bad_one(text, options, message, addresses, save):
    with pytest.raises(InputError, match=message) as caught:
        read_log(save(text), **options)
    assert str(caught.value).count("@") == addresses
