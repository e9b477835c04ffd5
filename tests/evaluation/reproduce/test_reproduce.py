import contextlib
import copy
import csv
import io

import pytest

from evaluation.cli import main
from evaluation.reproduce.claims import judge


def read_tables(folder):
    def value(text):
        for kind in (int, float, str):
            with contextlib.suppress(ValueError):
                return kind(text)

    return {
        path.stem: [
            {key: value(text) for key, text in row.items()}
            for row in csv.DictReader(io.StringIO(path.read_text(encoding="utf-8")))
        ]
        for path in folder.glob("*.csv")
    }


@pytest.fixture(scope="module")
def published(root):
    """The tables behind docs/results/paper.md."""
    return read_tables(root / "docs" / "figures" / "paper")


def test_the_command_writes_every_picture_with_its_numbers(tmp_path, capsys, published):
    out = tmp_path / "new" / "folder"
    with pytest.raises(SystemExit) as stop:
        main(["reproduce", "--out", str(out), "--trials", "2", "--horizon", "500", "--jobs", "1"])
    printed, tables = capsys.readouterr(), read_tables(out)
    assert stop.value.code == 0
    assert {name: len(rows) for name, rows in tables.items()} == {
        name: len(rows) for name, rows in published.items()
    }
    for name in tables.keys() - {"claims"}:
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert tables["identification"][-1]["samples"] == 500
    assert tables["known_jump_around"][0]["mean_samples"] == pytest.approx(1.29e7, rel=0.15)
    for row in tables["claims"]:
        (line,) = [line for line in printed.out.splitlines() if row["claim"] in line]
        assert line.startswith(row["verdict"])
    # Two trials cannot part two rates.
    assert tables["claims"][2]["verdict"] == "does not hold"
    assert "running hidden_theory" in printed.err


def test_the_docs_give_the_verdicts_of_their_own_tables(published, root):
    page = (root / "docs" / "results" / "paper.md").read_text(encoding="utf-8")
    for claim in judge(published):
        assert f"| {claim.claim} | {claim.verdict} | {claim.evidence} |" in page


@pytest.mark.parametrize(
    ("table", "wanted", "change", "flipped"),
    [
        ("values", {"label": "treatment", "level": 5}, {"exact": 2}, ["best encouragement"]),
        (
            "identification",
            {"label": "ucb-ols"},
            {"identification_rate": 0.5, "high": 0.6},
            ["ucb-ols is right", "than ucb-ols"],
        ),
        ("identification", {"label": "ucb-iv"}, {"high": 0.95}, ["stalls", "than ucb-iv"]),
        ("known_jump_around", {"label": "uniform"}, {"mean_samples": 1.4e7}, ["three baselines"]),
        ("known_jump_around", {"label": "oracle"}, {"mean_samples": 1e6}, ["close to"]),
        ("known_jump_around", {"label": "cpeg"}, {"share_z2": 0.9}, ["pulls most"]),
        (
            "known_interpolation",
            {},
            {"mean_samples": 1, "low": 0, "high": 2},
            ["close to", "weaken"],
        ),
        ("known_interpolation", {"label": "uniform"}, {"mean_samples": 1}, ["uniform overlap"]),
        (
            "known_interpolation",
            {"label": "action-elimination"},
            {"mean_samples": 1e9},
            ["cpeg overlap"],
        ),
        ("known_permuted", {}, {"mean_samples": 1, "error_rate": 0.2}, ["Permuted", "cpeg stops"]),
        ("hidden_jump_around", {"label": "uniform, xy"}, {"low": 1}, ["JumpAround, Γ hidden"]),
        ("hidden_interpolation", {}, {"low": 1, "error_rate": 0.2}, ["Γ hidden", "practical"]),
        ("hidden_theory", {}, {"stopped_rate": 0.5}, ["theory constants"]),
        ("weak_instruments", {}, {"mean_samples": 1e6}, ["1/ε²"]),
        ("lower_bound", {}, {"high": 0.99}, ["WorstCase"]),
    ],
)
def test_each_verdict_follows_the_numbers(published, table, wanted, change, flipped):
    altered = {**published, table: copy.deepcopy(published[table])}
    for row in altered[table]:
        if wanted.items() <= row.items():
            row.update(change)
    pairs = zip(judge(published), judge(altered), strict=True)
    changed = [before.claim for before, after in pairs if before.holds != after.holds]
    assert len(changed) == len(flipped)
    assert all(words in claim for words, claim in zip(flipped, changed, strict=True))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--trials", 1], "trials must be from 2"),
        (["--horizon", 3], "horizon must be from 50"),
        (["--seed", -1], "seed must be from 0"),
        ([], "it is a file"),
    ],
)
def test_bad_input_is_refused_before_any_run(cpet, tmp_path, arguments, message):
    (tmp_path / "taken").touch()
    status, out, err = cpet("reproduce", "--out", tmp_path / "taken", *arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
