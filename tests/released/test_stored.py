"""What users stored with a released main still opens. Commit 0db7c47 wrote these files."""

import shutil
from pathlib import Path

import pytest

from evaluation import benchmark, evaluate, load, write_report

DATA = Path(__file__).parent / "data"
AGENTS = ["track-iv", "certified-iv", "cpeg", "round-robin"]


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(DATA / "results", tmp_path / "results")


def test_a_released_folder_opens_whole(folder):
    results = load(folder)
    lines = (folder / "trials.jsonl").read_text().splitlines()
    assert len(results.records()) == len(lines) == 18
    assert [trial.samples for trial in results["jump-around", "track-iv"].trials] == [500, 3920]
    assert "needs Γ" in results["hidden", "cpeg"].not_applicable
    assert "certified-iv" in write_report(folder)[0].read_text("utf-8")


@pytest.mark.filterwarnings("ignore:.*other versions")
def test_a_released_folder_resumes_with_its_command_and_loses_no_trial(folder):
    before = [trial for result in load(folder) for trial in result.trials]
    results = benchmark(DATA / "suite.toml", AGENTS, trials=3, out=folder)
    assert {len(result.trials) for result in results if result.not_applicable is None} == {3}
    after = [trial for result in load(folder) for trial in result.trials]
    assert all(trial in after for trial in before)


def test_a_released_policy_plays_as_it_did():
    (result,) = evaluate("CPETLB-JumpAroundIdentify-v0", [DATA / "policy.zip"], 5)
    assert [(trial.recommendation, trial.pulls) for trial in result.trials] == [
        (4, (0, 0, 150, 0, 450, 0)),
        (3, (0, 0, 550, 25, 25, 0)),
        (1, (0, 0, 275, 25, 300, 0)),
        (2, (0, 0, 375, 25, 200, 0)),
        (2, (0, 0, 50, 0, 550, 0)),
    ]
