from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from cpet_gym import InputError
from evaluation import Result, Results, Trial, evaluate, leaderboard
from evaluation.scores.records import Settings
from evaluation.scores.statistics import paired_difference, paired_ratio

TRIAL = Trial(0, 0, 0, True, True, 100, 1, 0.0, None, 50.0, (100,), ((100, True),))


def took(case, agent, samples):
    trials = [replace(TRIAL, number=number, samples=n) for number, n in samples.items()]
    return Result(case, agent, Settings(), trials)


def covers(ends, truth):
    low, high = np.array(ends).T
    return np.mean((low <= truth) & (truth <= high))


@pytest.mark.parametrize(
    ("pairs", "wins", "losses"),
    [(20, 0.2, 0.1), (100, 0.02, 0), (100, 0.15, 0.15), (400, 0.3, 0.1)],
)
def test_the_interval_for_a_difference_of_rates_covers(pairs, wins, losses):
    law = [wins, losses, 1 - wins - losses]
    draws = np.random.default_rng(0).choice([1.0, -1.0, 0.0], (2000, pairs), p=law)
    coverage = covers([paired_difference(row) for row in draws], wins - losses)
    assert 0.935 < coverage < (0.98 if losses else 1)


def test_the_interval_for_a_difference_of_returns_covers():
    rng = np.random.default_rng(1)
    right, costs = rng.random((2, 2000, 150)) < 0.85, rng.exponential(size=(2, 2000, 150))
    differences = (right[0] - 0.1 * costs[0]) - (right[1] - 0.15 * costs[1])
    assert 0.935 < covers([paired_difference(row) for row in differences], 0.05) < 0.97


@pytest.mark.parametrize("cases", [1, 4])
def test_the_interval_for_a_ratio_of_samples_covers_where_instances_differ(cases):
    rng = np.random.default_rng(2)
    hardness = rng.lognormal(0, 0.5, (1200, cases, 1, 100))
    draws = hardness * rng.gamma(2, size=(1200, cases, 2, 100)) * np.array([[1.3], [1.0]])
    assert 0.93 < covers([paired_ratio(list(groups)) for groups in draws], 1.3) < 0.97


def test_for_equal_means_the_ratios_interval_is_the_paired_t_tests():
    a, b = np.array([[3.0, 9, 4, 8], [4, 8, 2, 10]])
    expected = np.array(stats.ttest_rel(a, b).confidence_interval()) / 6
    assert np.log(paired_ratio([np.array([a, b])])) == pytest.approx(expected)


def test_pairing_finds_a_small_saving_among_very_unequal_instances():
    hard = {number: 100 * 2**number for number in range(8)}
    saving = {number: round(0.9 * n) + number % 2 for number, n in hard.items() if number != 3}
    results = Results([took("x", "a", saving), took("x", "b", hard)])
    (row,) = results.compare("a", "b")
    assert (row["better"], row["pairs"]) == ("a", 7)
    assert row["interval"] == pytest.approx([-0.1, -0.1], abs=0.005)
    assert results.compare("b", "a")[0]["better"] == "a"


def test_there_is_a_row_for_each_board_or_case_that_both_ran():
    same, double = {0: 100, 1: 100}, {0: 200, 1: 200}
    entries = [took("x", "a", same), took("x", "b", same), took("y", "a", double)]
    entries += [took("y", "b", same), replace(took("z", "a", same), board="other")]
    results = Results([*entries, replace(took("z", "c", {}), board="other")])
    assert [row["difference"] for row in results.compare("a", "b")] == [pytest.approx(2**0.5 - 1)]
    by_case = results.compare("a", "b", by_case=True)
    assert [(row["case"], row["difference"]) for row in by_case] == [("x", 0), ("y", 1)]
    with pytest.raises(InputError, match="no finished trial in common"):
        results.compare("a", "c")
    with pytest.raises(InputError, match="unknown agent 'd'"):
        results.compare("a", "d")


def test_at_a_budget_the_difference_is_that_of_the_boards_scores():
    results = evaluate("family:compliance(vary=1)", ["ab-naive", "round-robin"], 40, budget=4000)
    (row,), (leader, other) = results.compare("ab-naive", "round-robin"), leaderboard(results)
    assert row["better"] == leader["agent"] == "round-robin"
    assert row["difference"] == pytest.approx(other["score"] - leader["score"])
    assert row["interval"] == other["difference_interval"]
