import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from cpet_gym import InputError
from evaluation import Results, benchmark, leaderboard
from evaluation.store import packed

SUITE = """
trials = 4
[[case]]
name = "family"
env = "family:compliance"
budget = 400
trials = 12
[[case]]
name = "priced"
env = "family:compliance(gap=0.5)"
costs = [0, 0.5, 2, 8]
hide_gamma = true
[[case]]
name = "nobody-beats"
env = "CPETLB-Compliance-v0"
goal = "beats(0)"
[[case]]
name = "each"
env = "CPETLB-Segments-v0"
goal = "each"
budget = 2000
[[case]]
name = "tie"
env = "CPETLB-Compliance-v0(theta=[0.5, 0.5, 0])"
budget = 50000000
"""
AGENTS = ["track-iv", "ab-naive", "cpeg-offline"]


@pytest.fixture(scope="module")
def suite(tmp_path_factory):
    path = tmp_path_factory.mktemp("suite") / "mixed.toml"
    path.write_text(SUITE)
    return path


@pytest.fixture(scope="module")
def results(suite):
    return benchmark(suite, AGENTS)


@pytest.fixture
def file(results, tmp_path):
    (tmp_path / "trials.npz").write_bytes(packed.pack(results))
    return tmp_path / "trials.npz"


def test_every_kind_of_trial_comes_back(results, file):
    trials = [trial for result in results for trial in result.trials]
    assert {len(t.recommendation) for t in trials if isinstance(t.recommendation, tuple)} >= {0, 3}
    assert any(t.floor is None for t in trials)
    assert any(t.tolerance for t in trials)
    assert {len(t.history) % 2 for t in trials if not t.correct} == {0, 1}

    for before, after in zip(results, packed.read(file), strict=True):
        assert replace(after, trials=[], stored=False) == replace(before, trials=[])
        for old, new in zip(before.trials, after.trials, strict=True):
            rounded = {key: getattr(old, key) for key in ("shortfall", "tolerance", "floor")}
            for key, value in rounded.items():
                assert getattr(new, key) == (value and pytest.approx(value, rel=1e-7))
            assert new.pulls == (old.pulls if before.case in ("priced", "nobody-beats") else ())
            assert replace(new, pulls=old.pulls, **rounded) == old


def test_the_scores_are_those_of_the_run(results, file):
    scores = [[row["score"] for row in leaderboard(own)] for own in (packed.read(file), results)]
    assert scores[0] == [score and pytest.approx(score, rel=1e-6) for score in scores[1]]


def test_some_cases_read_alone_are_as_in_the_whole(file):
    whole = [result for result in packed.read(file) if result.case in ("priced", "tie")]
    assert list(packed.read(file, ["priced", "tie"])) == whole


def test_results_that_come_agent_by_agent_are_packed_alike(results):
    by_agent = sorted(results, key=lambda result: AGENTS.index(result.agent))
    assert packed.pack(replace(results, results=by_agent)) == packed.pack(results)


def test_an_unfinished_run_is_refused(results):
    with pytest.raises(InputError, match="track-iv has not finished every trial of family"):
        packed.pack(Results([replace(results[0], trials=results[0].trials[:1])]))


@pytest.mark.parametrize("kept", [0, 3, 0.5, 0.99])
def test_a_file_that_is_cut_short_is_named(file, kept):
    content = file.read_bytes()
    file.write_bytes(content[: kept if isinstance(kept, int) else int(kept * len(content))])
    with pytest.raises(InputError, match=r"trials\.npz' is damaged"):
        packed.read(file)


def test_a_damaged_directory_is_named(file):
    content = bytearray(file.read_bytes())
    content[content.rindex(b"PK\x01\x02") + 10] = 77  # The last member's method of compression.
    file.write_bytes(content)
    with pytest.raises(InputError, match="is damaged"):
        packed.read(file)


def test_an_array_whose_header_is_damaged_is_named(file):
    """numpy parses a long array's header before the archive's checksum has been reached."""
    with np.load(file) as archive:
        np.savez(stream := io.BytesIO(), **archive, long=np.zeros(10_000))
    file.write_bytes(stream.getvalue().replace(b"(10000,)", b"(10000,("))
    with pytest.raises(InputError, match="is damaged"):
        packed.read(file)


def test_a_file_of_version_1_still_opens_whole():
    (result,) = packed.read(Path(__file__).with_name("packed-v1.npz"))
    assert [t.pulls for t in result.trials] == [(1484, 1134, 760, 643), (2692, 2667, 390, 100)]


def test_a_later_format_asks_for_an_upgrade(file):
    with np.load(file) as archive:
        arrays = dict(archive) | {"version": packed.VERSION + 1}
    np.savez(stream := io.BytesIO(), **arrays)
    file.write_bytes(stream.getvalue())
    with pytest.raises(InputError, match="Upgrade cpet-gym"):
        packed.read(file)


def test_stored_trials_join_a_run_of_the_same_instances(suite, file):
    own = benchmark(suite, ["ab-naive", "round-robin"], trials=2, case="family")
    joined = [(r.agent, r.stored, len(r.trials)) for r in packed.beside(own, file)]
    assert joined == [
        ("ab-naive", False, 2),
        ("round-robin", False, 2),
        ("track-iv", True, 12),
        ("cpeg-offline", True, 12),
    ]


def test_trials_of_other_instances_are_never_paired(suite, file):
    """As if numpy drew other numbers: the settings are the same, and the instances are not."""
    (same,), (other,) = (benchmark(suite, ["round-robin"], seed=s, case="family") for s in (0, 1))
    own = Results([replace(same, trials=other.trials)])
    with pytest.warns(UserWarning, match="instances of 'family' are not those of this run"):
        assert packed.beside(own, file) == own


def test_agents_that_met_other_instances_are_not_stored_under_one_set_of_floors(suite):
    first, second = benchmark(suite, AGENTS[:2], 3, case="family")
    moved = [replace(trial, floor=2 * trial.floor) for trial in second.trials]
    with pytest.raises(InputError, match="met other instances of family"):
        packed.pack(Results([first, replace(second, trials=moved)]))
