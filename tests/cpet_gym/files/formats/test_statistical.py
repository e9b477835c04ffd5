"""Stata, SPSS, SAS and R files."""

import gzip
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

from cpet_gym.files import GuessWarning, read_log
from cpet_gym.files.log import read_rows
from cpet_gym.files.rows.interpreter import Meanings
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


def test_labelled_codes_are_not_taken_for_quantities(frame, tmp_path):
    frame = frame.assign(y=[1, 2, 2, 1, 2], region=[1, 2, 3, 1, 2])
    path, main = tmp_path / "log.sav", {"encouragement": ["z"], "treatment": ["x"], "outcome": "y"}
    labels = {"y": {1: "Yes", 2: "No"}, "region": {1: "north", 2: "east", 3: "west"}}
    pyreadstat.write_sav(frame, path, variable_value_labels=labels)
    rows = read_rows(path, **main, covariate=["region"])
    assert rows.outcome.tolist() == [1, 0, 0, 1, 0]
    assert rows.covariates["region"].labels == ("east", "north", "west")
    pyreadstat.write_sav(frame, path, variable_value_labels={"y": {1: "stayed", 2: "left"}})
    with pytest.warns(GuessWarning, match="--good 'stayed'"):
        read_rows(path, **main)
    rows = read_rows(path, **main, meanings=Meanings("stayed"), keep_outcomes=True)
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


def test_r_gives_havens_labels_and_missing_codes(tmp_path):
    def vector(kind, values, **attributes):
        """R's ASCII serialisation. The kinds are 14 for numbers, 16 for text and 19 for a list."""
        if kind == 16:
            values = [f"262153 {len(text)} {text}" for text in values]
        pairs = [f"1026 1 262153 {len(key)} {key} {value}" for key, value in attributes.items()]
        words = [
            kind + 512 * bool(pairs) + 256 * ("class" in attributes),
            len(values),
            *values,
            *pairs,
            *[254] * bool(pairs),
        ]
        return " ".join(map(str, words))

    def labelled(values, labels, **more):
        codes = vector(14, [*labels], names=vector(16, [*labels.values()]))
        return vector(14, values, labels=codes, **more, **{"class": vector(16, ["haven_labelled"])})

    columns = [labelled([1, 1, 2, 2, 2], LABELS["z"]), labelled([1, 0, 0, 1, 0], LABELS["x"])]
    columns.append(labelled([5, 2, 1, 4, 9], {9: "gone"}, na_values=vector(14, [9])))
    table = vector(19, columns, names=vector(16, "zxy"), **{"class": vector(16, ["data.frame"])})
    (tmp_path / "log.rds").write_text(f"A 2 262144 131840 {table} ".replace(" ", "\n"))
    assert cells(tmp_path / "log.rds") == EXPECTED


@pytest.mark.parametrize("name", ["log.dta", "log.sav", "log.sas7bdat", "log.xpt", "log.rda"])
def test_a_damaged_file_is_named(name, save):
    with pytest.raises(InputError, match=r"this is no \w+ data file, or it is damaged"):
        read_log(save(b"junk" * 100, name))


def test_a_missing_library_names_the_extra(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"needs pyreadstat: pip install \"\.\[stats\]\""):
        read_log(save(b"<stata_dta>", "log.dta"))
