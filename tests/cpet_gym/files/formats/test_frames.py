"""Typed tables, in memory and in Parquet, give the same log as text does."""

import uuid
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
    with np.errstate(invalid="ignore"):  # pandas 2 tries each float as an integer.
        table = convert(frame)
    with pytest.raises(InputError, match=r"row 150 \(counting from 0\): the outcome inf"):
        read_log(table)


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


def test_a_polars_column_that_arrow_lacks_stops_only_a_read_of_itself(read_rows):
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame(SIX).with_columns(user_id=pl.Series(range(6), dtype=pl.Int128))
    assert read_rows(frame).outcome.tolist() == SIX["outcome"]
    with pytest.raises(InputError, match="the column 'user_id' must hold one number or text"):
        read_rows(frame, cluster="user_id")


def test_typed_numbers_among_text_keep_their_value_under_either_decimal_mark():
    table = {"encouragement": ["a"] * 3, "treatment": ["x"] * 3, "outcome": [1.234, "1,5", None]}
    for decimal in None, ",":
        log = read_log(table, decimal=decimal, keep_rows=True)
        assert (log.distinct.outcome.tolist(), log.dropped) == ([1.234, 1.5], 1)


def test_pandas_own_types_are_spelled_as_pandas_writes_them():
    weeks = pd.period_range("2030-03-04", periods=1, freq="W")
    frame = pd.DataFrame({"encouragement": pd.cut([3], [0, 5]), "treatment": weeks, "outcome": 1})
    log = read_log(frame)
    assert (log.encouragements, log.treatments) == (("(0, 5]",), ("2030-03-04/2030-03-10",))


def test_a_librarys_message_is_cut_before_the_row_that_it_quotes():
    text = "email,encouragement,treatment,outcome\n" + "u,a,x,1\n" * 2000 + "ann@example.org,a\n"
    stream = csv.open_csv(pa.BufferReader(text.encode()), csv.ReadOptions(block_size=1000))
    with pytest.raises(InputError, match="CSV parse error") as refusal:
        read_log(stream)
    assert "ann@" not in str(refusal.value)


def test_a_column_that_is_no_list_is_named_by_its_type():
    with pytest.raises(InputError, match=r"'outcome' must be a list or a 1-D array, not dict$"):
        read_log({"encouragement": ["a"], "treatment": ["x"], "outcome": {"ann@example.org": 1}})


SIX = {"encouragement": ["a", "b"] * 3, "treatment": ["x"] * 6, "outcome": [1.0, 2, 3, 4, 5, 6]}
MARCH_4 = 21_977
"""2030-03-04, in days from 1970."""

ODD_COLUMNS = {
    "struct": lambda: pa.array([{"a": 1}] * 6),
    "list": lambda: pa.array([[1]] * 6),
    "uuid": lambda: pa.array([uuid.UUID(int=i).bytes for i in range(6)], pa.uuid()),
    "decimal32": lambda: pa.array([Decimal("1.5")] * 6, pa.decimal32(3, 1)),
    "infinite date": lambda: pa.array([MARCH_4] * 5 + [2**31 - 1], pa.date32()),
    "infinite time": lambda: pa.array([-(2**63) + 1] + [0] * 5, pa.timestamp("us")),
    "unknown zone": lambda: pa.array([0] * 6, pa.timestamp("us", "Mars/Base")),
    "endless duration": lambda: pa.array([1] * 5 + [2**62], pa.duration("s")),
    "not UTF-8": lambda: pa.array([b"a"] * 5 + [b"\xff"]).view(pa.string()),
}


@pytest.fixture(params=["arrow", "parquet"])
def stored(request, tmp_path):
    def to_parquet(table):
        if pa.decimal32(3, 1) in table.schema.types and int(pa.__version__.split(".")[0]) < 22:
            pytest.skip("this pyarrow cannot write decimal32 to Parquet")
        parquet.write_table(table, tmp_path / "log.parquet")
        return tmp_path / "log.parquet"

    return to_parquet if request.param == "parquet" else lambda table: table


@pytest.mark.parametrize("kind", ODD_COLUMNS)
def test_a_column_that_nobody_asked_for_never_stops_a_read(kind, stored, monkeypatch, read_rows):
    # The odd value may come after the rows that decide which columns are watched.
    monkeypatch.setattr("cpet_gym.files.table.SAMPLE_ROWS", 4)
    table = pa.table(SIX)
    for name in ("extra", "user_id", "date", "country", "country"):
        table = table.append_column(name, ODD_COLUMNS[kind]())
    assert read_rows(stored(table)).outcome.tolist() == SIX["outcome"]


@pytest.mark.parametrize("name", ["user_id", "date", "batch"])
@pytest.mark.parametrize("odd", [[[1]] * 6, {"a": 1}, np.ones((6, 2))], ids=type)
def test_nor_does_such_a_column_of_a_mapping(name, odd, read_rows):
    assert read_rows({**SIX, name: odd}).log.rows == 6


def test_only_the_wanted_columns_need_one_length(read_rows):
    assert read_rows({**SIX, "site": ["north"]}).log.rows == 6


@pytest.mark.parametrize("kind", [pa.uuid(), pa.binary(16)], ids=str)
def test_a_uuid_is_an_id(kind, stored, read_rows):
    # Tab, line feed and carriage return would all be spaces in text.
    ids = [uuid.UUID(int=i).bytes for i in (9, 10, 13, 9, 0)]
    table = pa.table({**SIX, "shop": pa.array([*ids, None], kind)})
    clusters = read_rows(stored(table), cluster="shop").cluster.tolist()
    assert [clusters.index(key) for key in clusters] == [0, 1, 2, 0, 4]


def test_an_infinite_date_is_missing_and_a_narrow_decimal_is_a_number(stored, read_rows):
    odd = {"day": ODD_COLUMNS["infinite date"](), "outcome": ODD_COLUMNS["decimal32"]()}
    rows = read_rows(stored(pa.table(SIX | odd)), period="day")
    assert (rows.period.labels, rows.log.dropped, rows.log.offset) == (("2030-03-04",), 1, 1.5)


def test_a_wanted_column_of_lists_is_refused_by_name(stored, read_rows):
    with pytest.raises(InputError, match=r"'shop' must hold one number or text.*nested"):
        read_rows(stored(pa.table({**SIX, "shop": [[1]] * 6})), cluster="shop")


def test_a_partitioned_folder_is_one_log(rows, tmp_path, assert_holds):
    table = pa.table(pd.DataFrame([*rows, (None, "None", 1.0)], columns=NAMES))
    parquet.write_to_dataset(table, tmp_path, partition_cols=["encouragement", "treatment"])
    (tmp_path / "_SUCCESS").touch()
    assert_holds(read_log(tmp_path), rows, dropped=1)


def test_a_partition_named_period_is_the_period(tmp_path, read_rows):
    table = pa.table({**SIX, "period": [1, 1, 1, 2, 2, 2]})
    parquet.write_to_dataset(table, tmp_path, partition_cols=["period"])
    assert read_rows(tmp_path).period.labels == ("1", "2")


def test_each_file_of_a_folder_keeps_its_own_types(tmp_path):
    parquet.write_table(pa.table(SIX | {"outcome": [True] * 6}), tmp_path / "part-0.parquet")
    parquet.write_table(pa.table(SIX), tmp_path / "part-1.parquet")
    log = read_log(tmp_path)
    assert (log.means + log.offset).tolist() == [[2], [2.5]]


@pytest.mark.parametrize(
    ("name", "message"), [("_delta_log", "a Delta table"), ("week1.csv", "is not Parquet")]
)
def test_a_folder_that_holds_more_than_its_rows_is_refused(name, message, tmp_path):
    parquet.write_table(pa.table(SIX), tmp_path / "part-0.parquet")
    (tmp_path / name).write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match=f"{tmp_path.name}': .*{message}"):
        read_log(tmp_path)
