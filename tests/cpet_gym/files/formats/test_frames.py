"""Typed tables, in memory and in Parquet, give the same log as text does."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import csv, parquet

from cpet_gym.files import read_log
from cpet_gym.support.errors import InputError

pytestmark = pytest.mark.usefixtures("any_block_size")

NAMES = ["encouragement", "treatment", "outcome"]
KINDS = {
    "frame": lambda frame: frame,
    "objects": lambda frame: frame.astype(object),
    "categorical": lambda frame: frame.astype("category"),
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow-backed": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "series": lambda frame: dict(frame.items()),
    "arrays": lambda frame: {name: column.to_numpy() for name, column in frame.items()},
    "lists": lambda frame: {name: list(column) for name, column in frame.convert_dtypes().items()},
    "arrow": pa.Table.from_pandas,
    "arrow dictionaries": lambda frame: pa.Table.from_pandas(frame.astype("category")),
    "arrow pieces": lambda frame: pa.Table.from_batches(pa.table(frame).to_batches(50)),
}


@pytest.fixture(params=[*KINDS, "parquet"])
def convert(request, tmp_path):
    def to_parquet(frame):
        parquet.write_table(pa.table(frame), tmp_path / "log.parquet", row_group_size=70)
        return tmp_path / "log.parquet"

    return KINDS.get(request.param, to_parquet)


def test_every_kind_of_table_gives_the_same_log(convert, rows, assert_holds):
    gaps = [(None, "None", 1.0), ("visit", None, 1.0), ("visit", "None", None)]
    frame = pd.DataFrame(rows[:75] + gaps + rows[75:], columns=[n.title() for n in NAMES])
    frame.index = frame.index[::-1]
    assert_holds(read_log(convert(frame)), rows, dropped=3)


def test_numeric_labels_are_spelled_as_in_text(convert):
    frame = pd.DataFrame(
        {
            "encouragement": [10.0, 1.0, np.nan, 2.5],
            "treatment": [0, 1, 1, 0],
            "outcome": [True, False, True, True],
            "count": [2, 3, 4, 5],
        }
    )
    log = read_log(convert(frame))
    assert (log.encouragements, log.treatments) == (("1", "2.5", "10"), ("0", "1"))
    assert (log.counts.tolist(), log.dropped) == ([[0, 3], [5, 0], [2, 0]], 4)
    assert log.means.tolist() == [[0, 0], [1, 0], [1, 0]]


def test_an_infinite_outcome_names_its_row(convert, rows):
    frame = pd.DataFrame([*rows, ("visit", "None", 0.5)], columns=NAMES)
    frame.loc[150, "outcome"] = np.inf
    with pytest.raises(InputError, match=r"row 150 \(counting from 0\): the outcome inf"):
        read_log(convert(frame))


@pytest.mark.parametrize("wrap", [dict, pd.DataFrame, pa.table])
def test_narrow_floats_dates_and_decimals_keep_their_spelling(wrap):
    values = [np.float32([0.1]), np.array(["2024-03-01"], dtype="M8[ns]"), [Decimal("2.5")]]
    log = read_log(wrap(dict(zip(NAMES, values, strict=True))))
    assert (log.encouragements, log.treatments, log.offset) == (("0.1",), ("2024-03-01",), 2.5)


def test_unused_categories_are_not_labels():
    labels = pd.Categorical(["7"], categories=[str(i) for i in range(500)])
    frame = pd.DataFrame({"encouragement": labels, "treatment": labels, "outcome": [1]})
    assert read_log(frame).treatments == read_log(pa.table(frame)).treatments == ("7",)


def test_masked_values_are_missing():
    outcome = np.ma.array([1.0, 99.0], mask=[False, True])
    log = read_log({"encouragement": ["a", "a"], "treatment": ["x", "x"], "outcome": outcome})
    assert (log.rows, log.dropped, log.offset) == (1, 1, 1)


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        ([1], "one length"),
        ("12", "list or a 1-D array"),
        (np.ones((2, 2)), "list or a 1-D array"),
        ([[1], [2]], "one number or text in each row"),
        ([1, 2j], "row 1 .* not a number"),
        ([1, 10**400], "row 1 "),
    ],
)
def test_a_malformed_column_is_named(outcome, message):
    with pytest.raises(InputError, match=message):
        read_log({"encouragement": ["a", "b"], "treatment": ["x", "y"], "outcome": outcome})


def test_something_that_is_no_table_is_refused():
    with pytest.raises(InputError, match="a log must be a path"):
        read_log([("a", "x", 1)])


def test_a_parquet_file_cut_short_is_refused(rows, tmp_path):
    pd.DataFrame(rows, columns=NAMES).to_parquet(path := tmp_path / "log.parquet")
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(InputError, match="Parquet file is damaged"):
        read_log(path)


class Streaming:
    """Offers Arrow's stream interface and nothing else, once, in small batches."""

    def __init__(self, table):
        self._reader = table.to_reader(max_chunksize=70)

    def __arrow_c_stream__(self, requested_schema=None):
        return self._reader.__arrow_c_stream__(requested_schema)


def test_any_table_with_arrows_stream_is_read():
    rng = np.random.default_rng(0)
    offers, cents = rng.choice(["mail", "none", None], 3000), rng.integers(999, size=3000)
    plain = {"encouragement": offers, "treatment": cents % 2, "outcome": cents / 100}
    typed = {
        "encouragement": pa.array(offers, pa.string_view()),
        "treatment": pa.array(cents % 2, pa.uint8()),
        "outcome": pa.array([Decimal(n) / 100 for n in cents.tolist()], pa.decimal128(9, 2)),
        "tags": pa.array([[1]] * 3000),
    }
    found, expected = read_log(Streaming(pa.table(typed))), read_log(plain)
    assert (found.dropped, found.counts.tolist()) == (expected.dropped, expected.counts.tolist())
    assert found.means == pytest.approx(expected.means)
    with pytest.raises(InputError, match="no rows"):
        read_log(Streaming(pa.table(typed)[:0]))
    with pytest.raises(InputError, match="does not give a table"):
        read_log(pa.chunked_array([[1, 2]]))


def test_a_librarys_message_is_cut_before_the_row_that_it_quotes():
    text = "email,encouragement,treatment,outcome\n" + "u,a,x,1\n" * 2000 + "ann@example.org,a\n"
    stream = csv.open_csv(pa.BufferReader(text.encode()), csv.ReadOptions(block_size=1000))
    with pytest.raises(InputError, match=r"Expected 4 columns, got 2'$"):
        read_log(stream)


def test_a_column_that_is_no_list_is_named_by_its_type():
    with pytest.raises(InputError, match=r"'outcome' must be a list or a 1-D array, not dict$"):
        read_log({"encouragement": ["a"], "treatment": ["x"], "outcome": {"ann@example.org": 1}})
