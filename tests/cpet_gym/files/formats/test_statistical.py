"""Stata, SPSS, SAS and R files."""

import gzip
import struct
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

from cpet_gym.files import GuessWarning, read_log
from cpet_gym.support.errors import InputError

NAMES = {"encouragement": "z", "treatment": "x", "outcome": "y"}
LABELS = {"z": {1: "mail", 2: "none"}, "x": {0: "free", 1: "pro"}}


@pytest.fixture
def frame():
    return pd.DataFrame({"z": [1.0, 1, 2, 2, 2], "x": [1.0, 0, 0, 1, 0], "y": [5, 2, 1, 4, np.nan]})


def cells(path, **options):
    log = read_log(path, **NAMES, **options)
    return log.encouragements, log.treatments, (log.means + log.offset).tolist(), log.dropped


EXPECTED = (("mail", "none"), ("free", "pro"), [[2, 5], [1, 4]], 1)


def test_stata_gives_value_labels_and_lettered_missing_codes(frame, tmp_path):
    frame["y"] = [5, 2, 1, 4, "a"]
    path = tmp_path / "log.dta"
    pyreadstat.write_dta(
        frame, path, variable_value_labels=LABELS, missing_user_values={"y": ["a"]}
    )
    assert cells(path) == EXPECTED
    (tmp_path / "packed").write_bytes(gzip.compress(path.read_bytes()))
    assert cells(tmp_path / "packed") == EXPECTED


@pytest.mark.parametrize("compress", [False, True])
def test_spss_gives_value_labels_and_declared_missing_codes(compress, frame, tmp_path):
    options = {"variable_value_labels": LABELS, "missing_ranges": {"y": [-99]}}
    pyreadstat.write_sav(
        frame.fillna(-99), path := tmp_path / "log.sav", compress=compress, **options
    )
    assert cells(path) == EXPECTED


@pytest.mark.parametrize(("form", "name"), [("xport", "log.xpt"), ("por", "log.por")])
def test_sas_transport_and_spss_portable_files_are_read(form, name, frame, tmp_path):
    getattr(pyreadstat, f"write_{form}")(frame, path := tmp_path / name)
    assert cells(path) == (("1", "2"), ("0", "1"), *EXPECTED[2:])


def test_a_code_labelled_as_no_answer_is_missing_with_a_warning(frame, tmp_path):
    labels = {**LABELS, "y": {99: "Don't know"}}
    pyreadstat.write_dta(
        frame.fillna(99), path := tmp_path / "log.dta", variable_value_labels=labels
    )
    with pytest.warns(GuessWarning, match="taken as missing"):
        assert cells(path) == EXPECTED


def test_labelled_codes_are_not_taken_for_quantities(frame, tmp_path, read_rows):
    frame = frame.assign(y=[1, 2, 2, 1, 2], region=[1, 2, 3, 1, 2])
    path = tmp_path / "log.sav"
    labels = {"y": {1: "Yes", 2: "No"}, "region": {1: "north", 2: "east", 3: "west"}}
    pyreadstat.write_sav(frame, path, variable_value_labels=labels)
    rows = read_rows(path, **NAMES, covariate=["region"])
    assert rows.outcome.tolist() == [1, 0, 0, 1, 0]
    assert rows.covariates["region"].labels == ("east", "north", "west")
    pyreadstat.write_sav(frame, path, variable_value_labels={"y": {1: "stayed", 2: "left"}})
    with pytest.warns(GuessWarning, match="--good 'stayed'"):
        read_rows(path, **NAMES)
    rows = read_rows(path, **NAMES, good="stayed")
    assert rows.outcome.tolist() == [1, 0, 0, 1, 0]


def test_r_gives_factors_and_the_frame_that_holds_the_log(frame, tmp_path):
    for name, labels in LABELS.items():
        frame[name] = frame[name].map(labels).astype("category")
    rdata.write_rds(tmp_path / "log.rds", frame)
    rdata.write_rda(tmp_path / "one.rda", {"log": frame, "other": frame[["y"]], "n": 3})
    rdata.write_rda(tmp_path / "two.RData", {"first": frame[:2], "second": frame})
    assert cells(tmp_path / "log.rds") == cells(tmp_path / "one.rda") == EXPECTED
    assert cells(tmp_path / "two.RData", sheet="second") == EXPECTED
    with pytest.raises(InputError, match="--sheet 'first'"):
        cells(tmp_path / "two.RData")


R_NA = -(2**31)
"""Among R's integers."""


def words(*integers):
    return struct.pack(f">{len(integers)}i", *integers)


def r_text(text):
    """R's binary serialisation of one string, in UTF-8."""
    return words(9, -1) if text is None else words(0x8009, len(text.encode())) + text.encode()


def r_pairs(items):
    pairs = [words(0x402, 1) + r_text(name) + item for name, item in items.items()]
    return b"".join(pairs) + words(254)


def r_vector(values, classes=(), **attributes):
    """The same for a vector: an array of numbers, or a list of texts or of serialised objects."""
    if isinstance(values, np.ndarray):
        kind = 13 if values.dtype == np.int32 else 14
        content = values.astype(values.dtype.newbyteorder(">")).tobytes()
    elif isinstance(values[0], bytes):
        kind, content = 19, b"".join(values)
    else:
        kind, content = 16, b"".join(map(r_text, values))
    if classes:
        attributes["class"] = r_vector(classes)
    head = words(kind + 0x100 * bool(classes) + 0x200 * bool(attributes), len(values))
    return head + content + (r_pairs(attributes) if attributes else b"")


def r_frame(names, columns, rows):
    row_names = {"row.names": r_vector(np.int32([R_NA, -rows]))}
    return r_vector(columns, ["data.frame"], names=r_vector(list(names)), **row_names)


def r_file(content):
    return b"X\n" + words(2, 0x40000, 0x20300) + content


def r_labelled(values, labels, **more):
    stored = list if isinstance(values[0], str) else np.float64
    codes = r_vector(stored([*labels]), names=r_vector([*labels.values()]))
    return r_vector(stored(values), ["haven_labelled"], labels=codes, **more)


R_MAIN = [r_vector(list("abab")), r_vector(list("xxxx")), r_vector(np.float64([1, 2, 3, 4]))]
MARCH_4 = 21_977
"""2030-03-04, in days from 1970."""

NOON = MARCH_4 * 86_400 + 43_200
R_CLASSES = {
    "integer64": (
        r_vector(np.int64([-1, 2**53 + 1, 2**53, -(2**63)]), ["integer64"]),
        ["-1", "9007199254740993", "9007199254740992", "(blank)"],
    ),
    "nanotime": (
        r_vector(np.int64([NOON * 10**9] * 3 + [-(2**63)]), ["nanotime"]),
        ["2030-03-04 12:00:00"] * 3 + ["(blank)"],
    ),
    "tzone": (
        r_vector(
            np.float64([NOON, NOON + 43_200, np.inf, np.nan]),
            ["POSIXct", "POSIXt"],
            tzone=r_vector(["America/New_York"]),
        ),
        ["2030-03-04 07:00:00", "2030-03-04 19:00:00", "(blank)", "(blank)"],
    ),
    "IDate": (
        r_vector(np.int32([MARCH_4] * 3 + [R_NA]), ["IDate", "Date"]),
        ["2030-03-04"] * 3 + ["(blank)"],
    ),
    "Date": (
        r_vector(np.float64([MARCH_4, MARCH_4 + 0.5, np.inf, -np.inf]), ["Date"]),
        ["2030-03-04", "2030-03-04", "(blank)", "(blank)"],
    ),
    "hms": (
        r_vector(np.float64([0, 34_210, 90_000.5, np.nan]), ["hms", "difftime"]),
        ["00:00:00", "09:30:10", "25:00:00.5", "(blank)"],
    ),
    "difftime": (
        r_vector(np.float64([1, 2, 2.5, 1]), ["difftime"], units=r_vector(["days"])),
        ["1", "2", "2.5", "1"],
    ),
    "labelled text": (
        r_labelled(["m", "f", "x", None], {"m": "Male", "f": "Female"}),
        ["Male", "Female", "x", "(blank)"],
    ),
    "addNA": (
        r_vector(np.int32([2, 1, 3, R_NA]), ["factor"], levels=r_vector(["a", "b", None])),
        ["b", "a", "(blank)", "(blank)"],
    ),
    "ts": (
        r_vector(np.float64([5, 6, 7, 8]), ["ts"], tsp=r_vector(np.float64([1, 4, 1]))),
        ["5", "6", "7", "8"],
    ),
}


@pytest.mark.parametrize("name", R_CLASSES)
def test_an_r_column_means_what_its_class_says(name, save, read_rows):
    column, expected = R_CLASSES[name]
    path = save(r_file(r_frame("zxyv", [*R_MAIN, column], 4)), "log.rds")
    segment = read_rows(path, **NAMES, segment="v").segment
    assert [segment.labels[code] for code in segment.codes] == expected


def test_rs_integer64_is_an_outcome_and_an_id(save, read_rows):
    outcome = r_vector(np.int64([-5, 0, 7, 2**40]), ["integer64"])
    columns = [*R_MAIN[:2], outcome, R_CLASSES["integer64"][0]]
    rows = read_rows(save(r_file(r_frame("zxyv", columns, 4)), "log.rds"), **NAMES, cluster="v")
    assert (rows.outcome.tolist(), len(set(rows.cluster))) == ([-5, 0, 7], 3)


def test_r_gives_havens_labels_and_missing_codes(save):
    columns = [r_labelled([1, 1, 2, 2, 2], LABELS["z"]), r_labelled([1, 0, 0, 1, 0], LABELS["x"])]
    columns.append(r_labelled([5, 2, 1, 4, 9], {9: "gone"}, na_values=r_vector(np.float64([9]))))
    assert cells(save(r_file(r_frame("zxy", columns, 5)), "log.rds")) == EXPECTED


def test_a_repeated_name_in_r_is_refused_only_where_it_is_used(save):
    columns = [*R_MAIN, R_MAIN[2], R_MAIN[2]]
    assert read_log(save(r_file(r_frame("zxyvv", columns, 4)), "log.rds"), **NAMES).rows == 4
    with pytest.raises(InputError, match="2 columns named 'y'"):
        read_log(save(r_file(r_frame("zxyyv", columns, 4)), "log.rds"), **NAMES)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (r_vector(R_MAIN[:1] * 4), "must hold one number or text"),
        (r_vector(np.ones(8), dim=r_vector(np.int32([4, 2]))), "must hold one number or text"),
        (r_vector(np.ones(4), ["POSIXct"], tzone=r_vector(["Mars"])), "has the unknown time zone"),
    ],
    ids=["list", "matrix", "zone"],
)
def test_an_unreadable_r_column_is_refused_only_where_it_is_used(column, message, save, read_rows):
    path = save(r_file(r_frame([*"zxy", "date"], [*R_MAIN, column], 4)), "log.rds")
    assert read_rows(path, **NAMES).log.rows == 4
    with pytest.raises(InputError, match=f"the column 'date' {message}"):
        read_rows(path, **NAMES, period="date")


def test_a_function_saved_beside_the_log_is_ignored(save):
    function = words(0x403, 253, 254, 254)
    workspace = r_pairs({"f": function, "log": r_frame("zxy", R_MAIN, 4)})
    assert read_log(save(b"RDX2\n" + r_file(workspace), "log.RData"), **NAMES).rows == 4


def test_raw_bytes_in_an_r_file_are_named_as_the_cause(save):
    raw = words(24, 4) + b"abcd"
    with pytest.raises(InputError, match=r"kind of object that rdata cannot read.*RAW"):
        read_log(save(r_file(r_frame("zxyv", [*R_MAIN, raw], 4)), "log.rds"), **NAMES)


def test_a_stata_float_has_its_labels_and_its_own_spelling(frame, tmp_path):
    frame = frame.assign(x=[1, 0.1, 0.1, 1, 0.1]).astype("float32")
    frame.to_stata(path := tmp_path / "log.dta", write_index=False, value_labels=LABELS)
    assert cells(path) == (EXPECTED[0], ("0.1", "pro"), *EXPECTED[2:])


def test_two_codes_that_both_say_no_are_both_zero(frame, tmp_path):
    labels = {"y": {5: "Yes", 4: "Yes", 2: "No", 1: "No"}}
    pyreadstat.write_dta(frame, path := tmp_path / "log.dta", variable_value_labels=labels)
    assert cells(path)[2] == [[0, 1], [0, 1]]


def in_code_page(frame, path, column, encoded):
    """Saves `frame` with these bytes in each row of a column."""
    stand_in = "Q" * len(encoded)
    frame = frame.assign(**{column: stand_in})
    if path.suffix == ".sav":
        pyreadstat.write_sav(frame, path)
    else:
        frame.to_stata(path, write_index=False, version=114)
    path.write_bytes(path.read_bytes().replace(stand_in.encode(), encoded))
    return path


@pytest.mark.parametrize("name", ["log.dta", "log.sav"])
@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1251", "письмо"), ("mac-roman", "café"), ("euc_kr", "편지")]
)
def test_a_named_code_page_is_used(name, encoding, word, frame, tmp_path):
    path = in_code_page(frame, tmp_path / name, "z", word.encode(encoding))
    assert cells(path, encoding=encoding)[0] == (word,)


def test_a_code_page_that_is_not_named_is_asked_for(frame, tmp_path):
    encoded = "письмо".encode("cp1251")
    with pytest.warns(GuessWarning, match=r"Windows-1252 was assumed.*--encoding"):
        cells(in_code_page(frame, tmp_path / "log.dta", "z", encoded))
    with pytest.raises(InputError, match=r"column 'z' has text in another encoding.*--encoding"):
        cells(in_code_page(frame, tmp_path / "log.sav", "z", encoded))


def test_bad_text_or_an_endless_date_is_refused_only_where_it_is_used(frame, tmp_path, read_rows):
    text = in_code_page(frame, tmp_path / "log.sav", "site", b"\xff\xfeabc")
    dated = tmp_path / "log.dta"
    pyreadstat.write_dta(frame.assign(date=1e15), dated, variable_format={"date": "%td"})
    assert read_rows(text, **NAMES).log.rows == read_rows(dated, **NAMES).log.rows == 4
    with pytest.raises(InputError, match="the column 'date' has a date beyond"):
        read_rows(dated, **NAMES, period="date")


@pytest.mark.parametrize("name", ["log.dta", "log.sav", "log.sas7bdat", "log.xpt", "log.rda"])
def test_a_damaged_file_is_named(name, save):
    with pytest.raises(InputError, match=r"this is no \w+ data file, or it is damaged"):
        read_log(save(b"junk" * 100, name))


def test_a_missing_library_names_the_extra(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"needs pyreadstat: pip install \"\.\[stats\]\""):
        read_log(save(b"<stata_dta>", "log.dta"))
