"""Reading the columns that say how an experiment was run."""

import time
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from cpet_gym.files import GuessWarning
from cpet_gym.files.arrays import as_arrow
from cpet_gym.files.formats import frames, workbook
from cpet_gym.support.errors import InputError
from evaluation.analysis.log import reading, times
from evaluation.analysis.log.users import keys_of
from evaluation.analysis.options import Options

pytestmark = pytest.mark.filterwarnings("error")

HEADER = "encouragement;treatment;outcome"


def read_rows(source, keep_outcomes=False, **options):
    return reading.read_rows(source, Options(**options), keep_outcomes)


@pytest.fixture
def save(tmp_path):
    def write(content):
        (tmp_path / "log.csv").write_text(content, "utf-8")
        return tmp_path / "log.csv"

    return write


def outcomes(*cells):
    return HEADER + "".join(f"\na;x;{cell}" for cell in cells)


def spelled(factor):
    return [factor.labels[code] for code in factor.codes]


def test_a_text_outcome_needs_its_good_value(save):
    path = save(outcomes("Renewed", "churned", "renewed ", ""))
    with pytest.raises(InputError, match="--good 'Renewed'"):
        read_rows(path)
    log = read_rows(path, good="RENEWED").log
    assert (log.means.item(), log.dropped) == (pytest.approx(2 / 3), 1)
    assert read_rows(path, good="renewed", blank_outcome="churned").log.means.item() == 0.5
    with pytest.raises(InputError, match="no outcome is 'renewd'"):
        read_rows(path, good="renewd")
    with pytest.raises(InputError, match=r"line 4: .* must have two values"):
        read_rows(save(outcomes("a", "b", "c")), good="a")


def test_a_column_for_each_arm_gives_labels(save):
    text = "a,b,outcome\n1,0,1\n0,yes,2\n0,0,3\n1,1,4\n1,,5\n"
    options = {"encouragement": ["a", "b"], "treatment": ["a"], "outcome": "outcome"}
    rows = read_rows(save(text), **options, keep_outcomes=True)
    assert (spelled(rows.encouragement), rows.log.dropped) == (["a", "b", "neither", "a + b"], 1)
    with pytest.raises(InputError, match="line 7: 'b' holds '2'"):
        read_rows(save(text + "0,2,6\n"), **options)


def test_a_missing_uptake_column_is_accepted_unless_it_seems_misspelt(save):
    assert not read_rows(save("encouragement,outcome,street\na,1,2\n")).has_uptake
    with pytest.raises(InputError, match="Did you mean 'treatmnet'"):
        read_rows(save("encouragement,treatmnet,outcome\na,x,1\n"))


@pytest.mark.parametrize("form", ["csv", "comma", "parquet", "xlsx", "frame", "arrow", "lists"])
def test_every_format_gives_the_same_columns(form, tmp_path, monkeypatch):
    monkeypatch.setattr("cpet_gym.files.formats.text.FIRST_BLOCK_BYTES", 2000)
    for module in frames, workbook:
        monkeypatch.setattr(module, "PIECE_ROWS", 37)
    n = np.arange(90)
    frame = pd.DataFrame({"encouragement": n % 2, "treatment": n % 3, "outcome": n / 4})
    frame["Batch"] = pd.Timestamp("2030-01-01 00:10") + pd.to_timedelta(n, "h")
    frame = frame.assign(site=n % 5, age=n / 8, device=np.array(["web", "ios"])[n % 2], w=n + 0.5)
    frame = frame.assign(home=n // 4 * 1000, user_id=[f"user number {i}" for i in n])
    frame["seen"] = frame.Batch
    path = tmp_path / f"log.{form}"
    source = {
        "csv": lambda: frame.to_csv(path) or path,
        "comma": lambda: frame.to_csv(path, sep=";", decimal=",") or path,
        "parquet": lambda: frame.to_parquet(path) or path,
        "xlsx": lambda: frame.to_excel(path) or path,
        "frame": lambda: frame,
        "arrow": lambda: pa.table(frame),
        "lists": lambda: frame.to_dict("list"),
    }[form]()
    rows = read_rows(
        source, strata=["site"], covariate=["age", "device"], cluster="home", weight="w"
    )
    days = frame.Batch.dt.strftime("%Y-%m-%d").tolist()
    assert spelled(rows.period) == spelled(rows.spares["seen"]) == days
    assert spelled(rows.strata["site"]) == frame.site.astype(str).tolist()
    assert spelled(rows.covariates["device"]) == frame.device.tolist()
    np.testing.assert_equal([rows.covariates["age"], rows.weight], [frame.age, frame.w])
    np.testing.assert_equal(rows.cluster, keys_of(as_arrow(frame.home.astype(str))))
    np.testing.assert_equal(rows.ids["user_id"], keys_of(as_arrow(frame.user_id)))


def test_unused_sampling_weights_are_reported(save):
    with pytest.warns(GuessWarning, match="--weight 'Weights'"):
        read_rows(save(HEADER + ";Weights\na;x;1;2\n"))


def test_ids_have_one_key_however_they_are_written():
    texts = [
        "7",
        "7.0",
        " 7",
        "７",
        "NA",
        "",
        None,
        "07",
        "a" * 8,
        "a" * 9,
        "a" * 40,
        "a" * 39 + "b",
    ]
    found = keys_of(pa.array(["skipped", *texts])[1:])
    np.testing.assert_equal(found, keys_of(as_arrow([*texts, 0.5]))[:-1])
    assert [found.tolist().index(key) for key in found] == [0, 0, 0, 0, 4, 4, 4, 7, 8, 9, 10, 11]
    assert len(np.unique(keys_of(as_arrow(np.arange(200_000))))) == 200_000


def test_a_blank_stratum_cluster_or_weight_drops_the_row(save):
    text = HEADER + ";s;c;w\na;x;1;;1;1\na;x;1;1;;1\nb;x;1;1;1;\na;x;1;1;1;0\na;x;1;1;1;2\n"
    rows = read_rows(save(text), strata=["s"], cluster="c", weight="w")
    assert (len(rows), rows.log.dropped, rows.missing["weight column 'w'"]) == (1, 3, {"b": 1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": "n"}, r"line 2: the weight column 'n' '-1' must be a number from 0"),
        ({"covariate": ["n"]}, r"line 22: the covariate column 'n' 'old' is not a number"),
        ({"covariate": ["outcome"]}, "as outcome and as covariate"),
        ({"strata": ["n", "N"]}, "named twice"),
        ({"cluster": "m"}, "no cluster column 'm'"),
        ({"period": 3}, "period must be the name"),
    ],
)
def test_a_bad_column_is_named(options, message, save):
    text = HEADER + ";n" + "".join(f"\na;x;1;{n}" for n in [*range(-1, 19), "old"])
    with pytest.raises(InputError, match=message):
        read_rows(save(text), **options)


def test_too_many_strata_are_refused_but_a_spare_column_is_let_go(monkeypatch, save):
    monkeypatch.setattr("evaluation.analysis.log.reading.MAX_STRATA", 10)
    path = save(HEADER + ";week" + "".join(f"\na;x;1;{n}" for n in range(20)))
    rows = read_rows(path)
    assert (rows.spares, "were not checked" in rows.notes[0]) == ({}, True)
    with pytest.raises(
        InputError, match=r"line 12: the period column 'week' passes the limit of 10"
    ):
        read_rows(path, period="week")


def test_the_starts_of_batches_are_not_cut_to_days():
    assert not times.are_moments(["2030-01-01 09:00:00", "2030-01-01 10:00:00"])
    assert not times.are_moments(["2030-01-01 09:13", "2030-01-01 15:47"] * 50)
    assert times.are_moments([f"2030-01-01 09:{minute}" for minute in range(10, 60)] * 9)


def test_a_category_may_have_200_slopes():
    def read(values):
        table = {"z": ["a"] * values, "y": [1] * values, "v": [f"c{i}" for i in range(values)]}
        return read_rows(table, encouragement=["z"], treatment=["z"], outcome="y", covariate=["v"])

    assert len(read(201).covariates["v"].labels) == 201
    with pytest.raises(InputError, match="limit of 201 distinct labels"):
        read(202)


def test_one_long_cell_in_a_spare_column_costs_little():
    # The outcome grows with `k`, so the rows are examined as a table of groups.
    sizes, notes = [*range(1, 1001)], ["1" * 100_000 + "x", *["short"] * 999]
    table = {"z": ["a", "b"] * 500, "y": sizes, "k": sizes, "note": notes}
    tracemalloc.start()
    start = time.process_time()
    rows = read_rows(table, encouragement=["z"], treatment=["z"], outcome="y")
    seconds, (_, peak) = time.process_time() - start, tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert rows.log.rows == 1000
    assert peak < 1e8
    assert seconds < 10
