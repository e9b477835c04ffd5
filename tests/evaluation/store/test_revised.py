import shutil

import pytest

from agents.paper import CPEG
from evaluation import benchmark, evaluate, leaderboard, load, write_report

ENV, OLD = "CPETLB-Compliance-v0", "cpeg (revision 1)"

pytestmark = pytest.mark.filterwarnings("ignore:.*other versions")


def test_two_revisions_are_never_mixed_and_each_can_be_resumed(tmp_path, monkeypatch):
    monkeypatch.setattr(CPEG, "revision", 1)
    first = evaluate(ENV, "cpeg", 3, out=tmp_path)[0].trials
    with monkeypatch.context() as patch:
        patch.setattr(CPEG, "revision", 2)
        patch.setattr(CPEG, "recommend", lambda self: 2)
        with pytest.warns(UserWarning, match=r"kept as 'cpeg \(revision 1\)'"):
            evaluate(ENV, "cpeg", 4, out=tmp_path)
        evaluate(ENV, "cpeg", 5, out=tmp_path)
    old, new = load(tmp_path)
    assert (old.agent, old.retired, old.trials, old.missing) == (OLD, True, first, 0)
    assert (new.agent, new.retired) == ("cpeg", False)
    assert [trial.recommendation for trial in new.trials] == [2] * 5
    with pytest.warns(UserWarning, match=r"kept as 'cpeg \(revision 2\)'"):
        assert evaluate(ENV, "cpeg", 3, out=tmp_path)[0].trials == first
    assert load(tmp_path)["cpeg (revision 2)"].trials == new.trials


def test_a_folder_of_format_1_keeps_its_trials_beside_a_new_revisions(root, tmp_path, monkeypatch):
    data = root / "tests/released/data/0.1.0"
    folder = shutil.copytree(data / "results", tmp_path / "results")
    before = load(folder)["jump-around", "cpeg"].trials
    monkeypatch.setattr(CPEG, "revision", 99)
    with pytest.warns(UserWarning, match="revision 99 runs beside them"):
        benchmark(data / "suite.toml", "cpeg", 3, out=folder)
    results = load(folder)
    assert results["jump-around", OLD].trials == before
    assert len(results["jump-around", "cpeg"].trials) == 3
    assert not any(result.missing for result in results)
    rows = {r["agent"]: r for r in leaderboard(results) if r["board"].endswith("ence, Γ known")}
    assert (rows[OLD]["rank"], rows[OLD]["flag"], rows["cpeg"]["rank"] > 0) == (None, "retired", 1)
    assert rows[OLD]["score"] > 1
    page = write_report(folder, tmp_path / "page.html")[0].read_text("utf-8")
    assert f"{OLD} is another revision" in page
    assert not any(words in page for words in ("Unfinished", "still to run", "Your agent"))
