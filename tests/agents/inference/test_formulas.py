"""Figures worked from the formulas. A simulation cannot see a lost factor in a cautious rule."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

from agents.inference import Evidence, Model, fit, threshold
from agents.inference.intervals import intervals, over_identification, scarcities
from agents.inference.rare import burn_in_pulls
from cpet_gym import Batch, Problem


def means_of(values, counts, variance=1.0, **problem):
    """Perfect compliance, with exactly these means and this sample variance."""
    size, counts = len(values), np.broadcast_to(counts, len(values))
    cells = np.diag(counts), np.diag(values) * 1.0, np.diag((counts - 1.0) * variance)
    return Model(Problem(np.eye(size), np.eye(size), **problem)), Batch.from_cells(*cells)


def level_at(rate):
    return optimize.brentq(lambda z: z * stats.norm.pdf(z) / 2 - rate, 1, 20) ** 2


def test_the_threshold_solves_its_crossing_rate():
    area = 15 * math.pi / math.sqrt(8) - math.log(20)
    open_ended = level_at(0.05 / area / (1 + (math.log(1000) / 15) ** 4))
    assert threshold(1000, 0.05) == pytest.approx(open_ended, abs=2e-3)
    corrected = (math.sqrt(open_ended) - 0.583 * math.sqrt(math.log(1.2))) ** 2
    assert threshold(1000, 0.05, 0.2) == pytest.approx(corrected, abs=2e-3)
    early = 0.3 / math.log(10**6 / 20)
    assert threshold(9_999, 0.05, 0, 10**6) == pytest.approx(level_at(0.05 * early), abs=2e-3)
    late = early + 0.7 / math.log(100)
    assert threshold(10_000, 0.05, 0, 10**6) == pytest.approx(level_at(0.05 * late), abs=2e-3)


@pytest.mark.parametrize(("goal", "claims"), [("best", 4), ("top(2)", 6), ("above(9)", 5)])
def test_a_tolerance_splits_delta_among_the_claims_and_implies_a_horizon(goal, claims):
    model, batch = means_of([4, 3, 2, 1, 0], 2000, goal=goal)
    error = math.sqrt((1 if "above" in goal else 2) / 2000)
    horizon = 10_000 * threshold(10_000, 0.1 / claims, 0, 10_000) * (error / 0.002) ** 2
    wanted = threshold(10_000, 0.1 / claims, 0, horizon)
    assert Evidence(model, batch, 0.1, 0.002).level == pytest.approx(wanted)
    assert Evidence(model, batch, 0.1).level == threshold(10_000, 0.1)


def test_a_sets_claims_split_delta_beyond_four():
    model, batch = means_of([1, -1] * 6, 100, goal="above(0)")
    evidence = Evidence(model, batch, 0.1)
    assert evidence.levels == pytest.approx([evidence.level + 2 * math.log(12 / 4)] * 12)


def test_the_control_variates_own_error_lowers_the_precision():
    # Each instrument has 100 users, of whom 60 and 50 took treatment 0, where Γ says 50 and 20.
    counts = np.array([[60, 40], [50, 50]])
    batch = Batch.from_cells(counts, np.array([[1.0, 0], [1, 0]]), counts - 1.0)
    found = fit(Model(Problem(np.eye(2), np.eye(2), gamma=[[0.5, 0.5], [0.2, 0.8]])), batch)
    variance = 196 / 197  # The squares, over 200 users less two means and one slope.
    slope_variance = variance / (100 * 0.6 * 0.4 + 100 * 0.5 * 0.5)
    wanted = 1 / (variance / 100 + np.array([0.1, 0.3]) ** 2 * slope_variance)
    assert found.precisions == pytest.approx(wanted)
    assert found.value(np.array([[1.0, -1]])) == pytest.approx([1])


def test_a_low_variance_is_raised_towards_the_pooled_one():
    variances = fit(*means_of([0, 0], [11, 991], np.array([0.9, 2]))).variances
    assert variances == pytest.approx([(9 + 5 * 1.989) / 15, 2])
    quiet = fit(*means_of([0, 0], [4001, 4001], np.array([0, 2]))).variances
    assert quiet == pytest.approx([1000 / 4000, 2])


@pytest.mark.parametrize("gamma", [None, np.eye(2)])
def test_an_interval_is_students_at_satterthwaites_degrees_of_freedom(gamma):
    model, batch = means_of([3, 1], 16, gamma=gamma)
    freedom = 1 / (2 * 0.5**2 / (16 + 4))
    width = math.sqrt(freedom * math.expm1(9 / freedom) * 2 / 16)
    found = intervals(model, batch, fit(model, batch), np.array([[1.0, -1]]), 9.0)
    assert found[0] == pytest.approx([2 - width, 2 + width])


def test_a_variance_from_two_users_of_a_rare_cell_has_three_degrees_of_freedom():
    counts = np.array([[9998, 2], [0, 10_000]])
    batch = Batch.from_cells(counts, np.array([[0.0, 500], [0, 0]]), np.zeros((2, 2)))
    found = fit(Model(Problem(np.eye(2), np.eye(2))), batch)
    assert scarcities(batch, found)[0] == pytest.approx(1 / 3, rel=1e-3)


def test_the_j_statistic_is_the_weighted_misfit():
    counts = np.array([[2000, 0], [1000, 1000], [0, 2000]])
    batch = Batch.from_cells(counts, np.array([[0, 0], [0.3, 0.3], [0, 0]]), counts * 1.0)
    model = Model(Problem(np.eye(3), np.eye(2)))
    # The contrast (−½, 1, −½) is 0.3, with the variance 1.5 / 2,000.
    assert over_identification(model, batch, fit(model, batch)) == pytest.approx((120, 1), rel=1e-3)


def test_the_burn_in_shows_a_group_under_every_treatment_but_for_half_of_delta():
    assert burn_in_pulls(6, 0.01, 0.02) == math.ceil(50 * math.log(1200)) == 355
    assert 6 * (1 - 0.02) ** 355 < 0.01 / 2


def test_with_no_bound_each_instrument_is_owed_the_burn_in():
    evidence = Evidence(*means_of([9, 0], [100, 300]), 0.1)
    assert (evidence.separated, evidence.owed.tolist()) == (True, [269, 69])
    assert Evidence(*means_of([9, 0], 369), 0.1).decided
    assert Evidence(*means_of([9, 0], 369), 0.1, rarest=0.001).owed.tolist() == [3320] * 2


@pytest.mark.parametrize(("bound", "hidden"), [(1, 0), (3, 2), (0.3, np.inf)])
def test_what_may_hide_is_the_room_under_a_bound_that_the_data_allow(bound, hidden):
    evidence = Evidence(*means_of([9, 0], 50, epsilon_bound=bound), 0.1)
    assert evidence.guard.hidden == pytest.approx([hidden] * 2)
    assert evidence.decided == (hidden < np.inf)
    unverified = Evidence(*means_of([9, 0], 50, epsilon_bound=bound, verified=False), 0.1)
    assert not unverified.decided


@pytest.mark.parametrize(
    ("pulls", "bound", "variance", "scarcity"), [(1000, None, 1, 0.1), (200, 3, 3, 0.04)]
)
def test_the_guard_adds_what_may_hide_and_allows_for_skew(pulls, bound, variance, scarcity):
    # One pull in 100 may make the variance; under a bound of 3, one in 4 · (3 − 1).
    freedom = 1 / (2 * (0.5 / variance) ** 2 * scarcity)
    edge = math.sqrt(freedom * math.expm1(9 / freedom) * 2 * variance / pulls)
    for factor in (0.999, 1.001):
        model, batch = means_of([factor * edge, 0], pulls, epsilon_bound=bound)
        evidence = Evidence(model, batch, 0.1, level=9.0)
        assert (evidence.separated, evidence.decided) == (True, factor > 1)


def test_a_rare_treatment_waits_for_its_own_takers():
    counts = np.array([[1000, 0], [900, 100]])
    batch = Batch.from_cells(counts, np.array([[0.0, 0], [0, 50]]), counts * 1.0)
    guard = Evidence(Model(Problem(np.eye(2), np.eye(2))), batch, 0.1).guard
    assert guard.needed.tolist() == [369, math.ceil(100 * math.log(10) / 0.1)]


def test_a_promised_cell_that_is_still_empty_may_hide_what_the_bound_allows():
    gamma = [[1 - 1e-5, 1e-5], [0, 1]]
    guard = Evidence(*means_of([1, 0], 1000, gamma=gamma, epsilon_bound=1e6), 0.1).guard
    assert guard.hidden == pytest.approx([2e6 * 1e-5 * math.log(1e5), 0])
    assert Evidence(*means_of([1, 0], 1000, gamma=gamma), 0.1).guard.hidden.tolist() == [np.inf, 0]
