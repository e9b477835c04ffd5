"""Characters that do not show never make a new arm, segment, period or user."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from cpet_gym.files import GuessWarning, read_log
from cpet_gym.support.errors import InputError
from evaluation.analysis.loading import load
from evaluation.analysis.options import Options

USERS = 240
MARKS = {
    "NUL": "{}\0",
    "leading NUL": "\0{}",
    "colour": "\x1b[1;31m{}\x1b[0m",
    "tput": "\x1b[32m{}\x1b(B\x1b[m",
    "link": "\x1b]8;;https://example.org\x1b\\{}\x1b]8;;\x1b\\",
    "bell and delete": "\x07{}\x7f",
    "soft hyphen": "{}\xad",
    "direction": "\u202a{}\u202c",
    "joiner": "{}\u200d",
}
FLAGS = {"segment": "device", "strata": "site", "period": "at", "cluster": "shop"}


@pytest.fixture
def clean():
    rng = np.random.default_rng(0)
    values = {
        "encouragement": ["mail", "none"],
        "treatment": ["0", "1"],
        "device": ["ios", "web"],
        "site": ["north", "south"],
        "at": [
            f"2030-03-0{day} 10:{minute}:07+02:00" for day in (4, 5) for minute in range(10, 60)
        ],
        "shop": [f"shop{i}" for i in range(60)],
    }
    columns = {name: rng.choice(labels, USERS).tolist() for name, labels in values.items()}
    return pd.DataFrame({**columns, "outcome": rng.normal(size=USERS).round(2)})


def marked(frame, mark):
    """`frame` with the mark on each label of every twentieth row."""
    frame = frame.copy()
    for name in frame.columns.drop("outcome"):
        frame.loc[::20, name] = [mark.format(text) for text in frame[name][::20]]
    return frame


def assert_merged(source, clean):
    found, expected = (load(each, Options(**FLAGS))[0] for each in (source, clean))
    for role in ("encouragement", "treatment", "segment", "period"):
        np.testing.assert_equal(getattr(found, role), getattr(expected, role))
    np.testing.assert_equal(found.strata, expected.strata)
    np.testing.assert_equal(found.cluster, expected.cluster)
    (note,) = set(found.notes) - set(expected.notes)
    assert "'at', 'device', 'encouragement', 'shop', 'site', 'treatment', colour codes" in note


@pytest.mark.parametrize("mark", MARKS)
def test_each_hidden_mark_is_merged_with_a_note(mark, clean, tmp_path):
    marked(clean, MARKS[mark]).to_csv(tmp_path / "log.csv", index=False)
    assert_merged(tmp_path / "log.csv", clean)


@pytest.mark.parametrize("form", ["frame", "objects", "lists", "parquet", "dta"])
def test_each_format_merges_them(form, clean, tmp_path):
    # In a Stata file a NUL is the end of the text.
    frame = marked(clean, MARKS["colour" if form == "dta" else "leading NUL"])
    frame.to_parquet(tmp_path / "parquet")
    pyreadstat.write_dta(frame, tmp_path / "dta")
    tables = {"frame": frame, "objects": frame.astype(object), "lists": frame.to_dict("list")}
    assert_merged(tables.get(form, tmp_path / form), clean)


def test_read_log_merges_them_with_a_warning(clean):
    with pytest.warns(GuessWarning, match="'encouragement', 'treatment', colour codes"):
        assert read_log(marked(clean, MARKS["NUL"])).encouragements == ("mail", "none")


def test_a_coloured_header_names_its_columns(clean):
    assert read_log(clean.rename(columns=MARKS["colour"].format)).rows == USERS


@pytest.mark.filterwarnings("error")
def test_joiners_that_shape_a_label_stay():
    labels = ["\u0645\u06cc\u200c\u0631\u0648\u0645", "\u2764\ufe0f", "\U0001f469\u200d\U0001f4bb"]
    log = read_log({"encouragement": labels, "treatment": [0] * 3, "outcome": [1] * 3})
    assert list(log.encouragements) == labels


def test_a_number_with_a_control_character_is_still_refused():
    with pytest.raises(InputError, match=r"the outcome '1\\x005' is not a number"):
        read_log({"encouragement": ["a"], "treatment": [0], "outcome": ["1\x005"]})


def test_binary_labels_lose_only_their_padding():
    labels = [b"mail\0\0", b"mail", b"\xff\x01", b"\xff\x02"]
    log = read_log({"encouragement": labels, "treatment": [0] * 4, "outcome": [1] * 4})
    assert log.counts.ravel().tolist() == [1, 1, 2]
