"""Figures worked from the formulas. A simulation cannot see a lost factor in a cautious rule."""

import math

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from agents.inference import Evidence, Model, fit, over_identification, threshold
from agents.inference.intervals import anderson_rubin, wilson_variances, with_spare_instruments
from agents.inference.rare_users import (
    burn_in_pulls,
    design_variances,
    group_variance,
    two_point_skew,
)
from agents.inference.thresholds import AnyTime, Schedule
from agents.inference.within import WithinBatches
from cpet_gym import Batch, Problem


def means_of(values, counts, variance=1.0, **problem):
    """Perfect compliance, with exactly these means and this sample variance."""
    size, counts = len(values), np.broadcast_to(counts, len(values))
    cells = np.diag(counts), np.diag(values) * 1.0, np.diag((counts - 1.0) * variance)
    return Model(Problem(np.eye(size), np.eye(size), **problem)), Batch.from_cells(*cells)


def student(freedom, threshold=9):
    """The t-score that is as rare as a squared z-score of `threshold`."""
    return stats.t.isf(stats.norm.sf(math.sqrt(threshold)), freedom)


def level_at(rate):
    return optimize.brentq(lambda z: z * stats.norm.pdf(z) / 2 - rate, 1, 20) ** 2


def test_the_threshold_solves_its_crossing_rate():
    def weight(log_time):
        return 1 / (1 + ((log_time - math.log(20_000)) / math.log(100)) ** 4)

    def share(samples, end):
        return weight(math.log(samples)) / integrate.quad(weight, math.log(20), end)[0]

    open_ended = level_at(0.94 * 0.05 * share(1000, np.inf))
    assert threshold(1000, 0.05) == pytest.approx(open_ended, abs=2e-3)
    corrected = (math.sqrt(open_ended) - 0.583 * math.sqrt(math.log(1.2))) ** 2
    assert threshold(1000, 0.05, 0.2) == pytest.approx(corrected, abs=2e-3)
    early = 0.3 * share(10_000, math.log(10**6))
    assert threshold(9_999, 0.05, 0, 10**6) == pytest.approx(level_at(0.05 * early), abs=2e-3)
    late = early + 0.7 / (math.log(100) + 0.4)
    assert threshold(10_000, 0.05, 0, 10**6) == pytest.approx(level_at(0.05 * late), abs=2e-3)


@pytest.mark.parametrize(("goal", "claims"), [("best", 4), ("top(2)", 6), ("above(9)", 5)])
def test_a_tolerance_splits_delta_among_the_claims_and_implies_a_horizon(goal, claims):
    model, batch = means_of([4, 3, 2, 1, 0], 2000, goal=goal)
    error = math.sqrt((1 if "above" in goal else 2) / 2000)
    horizon = 10_000 * threshold(10_000, 0.1 / claims, 0, 10_000) * (error / 0.002) ** 2
    wanted = threshold(10_000, 0.1 / claims, 0, 2 * horizon)
    assert Evidence(model, batch, 0.1, 0.002).level == pytest.approx(wanted, abs=1e-3)
    assert Evidence(model, batch, 0.1).level == threshold(10_000, 0.1)


def test_a_sets_claims_split_delta_beyond_four():
    model, batch = means_of([1, -1] * 6, 100, goal="above(0)")
    evidence = Evidence(model, batch, 0.1)
    assert evidence.levels == pytest.approx([threshold(1200, 0.1 * 4 / 12)] * 12)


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
    width = student(freedom) * math.sqrt(2 / 16)
    found = Evidence(model, batch, 0.1, level=9.0).bounds(np.array([[1.0, -1]]))
    assert found[0] == pytest.approx([2 - width, 2 + width])


@pytest.mark.parametrize("takers", [30, 300])
def test_the_freedom_of_a_rare_cell_gives_the_tail_of_its_poisson_count(takers):
    counts = np.array([[10**6 - takers, takers], [0, 10**6]])
    batch = Batch.from_cells(counts, np.array([[0.0, 500], [0, 0]]), np.zeros((2, 2)))
    freedom = Evidence(Model(Problem(np.eye(2), np.eye(2))), batch, 0.1).guard.freedom[0]
    # The mean at which so few takers have a chance of 2.5%, counting half of a tie.
    mean = optimize.brentq(
        lambda m: stats.poisson.cdf([takers - 1, takers], m).mean() - 0.025, takers, 3 * takers
    )
    exact = (mean - takers) / math.sqrt(takers)
    assert stats.t.isf(0.025, freedom) == pytest.approx(exact, abs=0.25 * (exact - 1.96))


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


# Fifty users have shown the variance 1, give or take √(2/49), and may have missed a group of 7.38%.
@pytest.mark.parametrize(
    ("bound", "hidden"),
    [
        (1.2, 0),
        (3, 2 - math.sqrt(2 / 49)),
        (100, 14.76 * math.log(2 * math.e / 0.0738)),
        (0.3, np.inf),
    ],
)
def test_what_may_hide_is_the_room_under_a_bound_that_the_data_allow(bound, hidden):
    evidence = Evidence(*means_of([9, 0], 50, epsilon_bound=bound), 0.1)
    assert evidence.guard.hidden == pytest.approx([hidden] * 2)
    assert evidence.decided == (hidden < np.inf)
    unverified = Evidence(*means_of([9, 0], 50, epsilon_bound=bound, verified=False), 0.1)
    assert not unverified.decided


@pytest.mark.parametrize(
    ("pulls", "bound", "variance", "scarcity"),
    [(1000, None, 1, 0.1), (201, 3, 1.62684, 4 * 1.9 / 201)],
)
def test_the_guard_adds_what_may_hide_and_allows_for_skew(pulls, bound, variance, scarcity):
    # One pull in 100 may make the variance; under a bound of 3, one in 4 · (3 − 1.1). A missed
    # group has the share q = 3.69 / 201 at most, and adds 3 · 2q · log(2e/q) = 0.62684.
    freedom = 1 / (2 * (0.5 / variance) ** 2 * scarcity)
    edge = student(freedom) * math.sqrt(2 * variance / pulls)
    for factor in (0.999, 1.001):
        model, batch = means_of([factor * edge, 0], pulls, epsilon_bound=bound)
        evidence = Evidence(model, batch, 0.1, level=9.0)
        assert (evidence.separated, evidence.decided) == (True, factor > 1)


@pytest.mark.parametrize("share", [1e-4, 0.01, 0.2])
def test_no_group_of_a_normal_noise_adds_more_than_its_bound_allows(share):
    edge = stats.norm.isf(share / 2)
    in_tails = 2 * integrate.quad(lambda t: t**2 * stats.norm.pdf(t), edge, np.inf)[0]
    assert in_tails < group_variance(share) < 2.1 * in_tails


@pytest.mark.parametrize(("horizon", "least"), [(math.inf, 0.07), (10**5, 0.08)])
def test_pure_noise_crosses_the_boundary_with_nearly_the_chance_delta(horizon, least):
    times = np.unique(
        np.geomspace(20, min(horizon, 1e12), round(math.log(min(horizon, 1e12) / 20, 1.1))).round()
    )
    steps = (
        np.random.default_rng(0).normal(size=(20_000, len(times)))
        * np.diff(times, prepend=0) ** 0.5
    )
    bars = np.sqrt(times * AnyTime(times, 0.1, horizon).at(np.full((len(times), 1), 0.1))[:, 0])
    assert least < (steps.cumsum(axis=1) > bars).any(axis=1).mean() < 0.104


def test_a_rare_treatment_waits_for_its_own_takers():
    counts = np.array([[1000, 0], [900, 100]])
    batch = Batch.from_cells(counts, np.array([[0.0, 0], [0, 50]]), counts * 1.0)
    guard = Evidence(Model(Problem(np.eye(2), np.eye(2))), batch, 0.1).guard
    assert guard.needed.tolist() == [369, math.ceil(100 * math.log(10) / 0.1)]


def test_a_promised_cell_that_is_still_empty_may_hide_what_the_bound_allows():
    gamma = [[1 - 1e-5, 1e-5], [0, 1]]
    guard = Evidence(*means_of([1, 0], 1000, gamma=gamma, epsilon_bound=1e6), 0.1).guard
    assert guard.hidden == pytest.approx([2e6 * 1e-5 * math.log(1e5) + 1000 * 1e-10, 0])
    assert Evidence(*means_of([1, 0], 1000, gamma=gamma), 0.1).guard.hidden.tolist() == [np.inf, 0]


@pytest.mark.parametrize(("misfit", "spare"), [(0, 0), (2.5, 3)])
def test_the_anderson_rubin_interval_spans_the_set_that_the_test_keeps(misfit, spare):
    direction, cross = np.array([2.0, 1]), np.array([0.12, -0.05])
    spread = np.array([[0.04, 0.01], [0.01, 0.02]])
    strength = 5 / (direction @ spread @ direction)
    level = with_spare_instruments(np.array(8.0), np.array(strength), np.array(spare))
    u = np.stack(np.meshgrid(*[np.linspace(-8, 8, 801)] * 2), axis=-1)
    variance = 1 - 2 * u @ cross + (u @ spread * u).sum(axis=-1)
    kept = u[(u * u).sum(axis=-1) + misfit <= (level + misfit) * variance] @ direction
    arrays = direction[None], cross[None], spread[None], np.array([8.0])
    (shift,), (width,) = anderson_rubin(*arrays, misfit, spare)
    assert [shift - width, shift + width] == pytest.approx([kept.min(), kept.max()], abs=0.03)


def test_a_direction_is_unbounded_once_the_first_stage_fails_the_same_test():
    def width(spread):
        arrays = np.ones((1, 1)), np.zeros((1, 1)), np.full((1, 1, 1), spread), np.array([8.0])
        return anderson_rubin(*arrays, 0, 0)[1][0]

    assert (width(0.1), width(0.126)) == pytest.approx((math.sqrt(8 / 0.2), np.inf))


def test_the_j_statistic_ignores_the_outcomes_level():
    counts = np.array([[2000, 0], [1000, 1000], [0, 2000]])
    batch = Batch.from_cells(counts, np.full((3, 2), 7.0), counts * 1.0)
    model = Model(Problem(np.eye(3), np.eye(2)))
    assert over_identification(model, batch, fit(model, batch))[0] == pytest.approx(0)


def test_influence_gives_the_weights_of_the_means():
    counts = np.array([[75, 25], [25, 75]])
    batch = Batch.from_cells(counts, np.zeros((2, 2)), counts * 3.0)
    found = fit(Model(Problem(np.eye(2), np.eye(2))), batch)
    assert found.influence(np.array([[1.0, -1]]))[0] == pytest.approx([2, -2])


def test_a_promised_cell_is_implied_only_if_x_has_varied_that_way():
    def unexplained(counts):
        batch = Batch.from_cells(np.array(counts), np.zeros((2, 2)), np.array(counts) * 1.0)
        problem = Problem(np.eye(2), np.eye(2), gamma=[[0.99, 0.01], [0.01, 0.99]])
        return fit(Model(problem), batch).unexplained

    assert unexplained([[50, 0], [0, 50]]) == pytest.approx([0.01 / 0.99] * 2)
    assert unexplained([[50, 0], [9, 41]]) == pytest.approx([0, 0])


def test_batches_are_centred_on_their_precision_weighted_means():
    model, first = means_of([10, 20], [100, 100], gamma=np.eye(2))
    second = means_of([100, 110], [300, 100])[1]
    within = WithinBatches(model).plus(first, None).plus(second, np.array([3.0, 2]))
    # The second batch's weights are 100 and 50, so its centre is a third of the way along.
    apart = [-(100 / 2 + 300 / 3) / 400, (100 / 2 + 100 * 2 / 3) / 200]
    assert within.batch.y_means == pytest.approx(15 + 10 * np.array(apart))
    assert within.model.known_arms[:, 1] == pytest.approx(0.5 + np.array(apart))
    assert within.batch.x_means == pytest.approx(within.model.known_arms)


def test_under_drift_a_batch_is_drawn_from_the_design_after_what_is_owed():
    model, batch = means_of([0, 0, 0], [500, 10, 20])
    model.within = True
    split = Evidence(model, batch, 0.1).next_batch(610, np.array([1.0, 0, 0]))
    assert split.tolist() == [592, 10 + 4, 4]
    model, batch = means_of([9, 0], [369, 69])
    model.within = True
    # What a separated answer owes gets half of the batch at most.
    assert Evidence(model, batch, 0.1).next_batch(400, np.ones(2)).tolist() == [100, 300]


def test_the_design_gives_a_noisier_instrument_more():
    evidence = Evidence(*means_of([0.01, 0], 10**4, np.array([9.0, 4])), 0.1)
    assert evidence.shares() == pytest.approx([0.6, 0.4], abs=1e-4)
    assert evidence.shares(budgeted=True) == pytest.approx([0.6, 0.4], abs=1e-4)


def test_an_easy_claim_of_a_set_gets_little_of_delta():
    evidence = Evidence(*means_of([3, 11, -19], 100, goal="above(1)"), 0.1)
    assert evidence.gaps == pytest.approx([2, 10, 20])
    shares = 0.9 * np.array([1, 0.04, 0.01]) / 1.05 + 0.1 / 3
    assert evidence.levels == pytest.approx([threshold(300, 0.1 * min(4 * s, 1)) for s in shares])
    close = Evidence(*means_of([1.2, 0.8] * 6, 100, goal="above(1)"), 0.1)
    assert close.score == pytest.approx(2 * math.sqrt(close.level / close.levels[0]))


@pytest.mark.parametrize(("m", "ways"), [(6, 6), (9, 5)])
def test_the_smaller_side_of_a_top_set_splits_delta(m, ways):
    evidence = Evidence(*means_of([1] * m + [0] * (14 - m), 100, goal=f"top({m})"), 0.1)
    assert evidence.levels == pytest.approx(threshold(1400, 0.1 * 4 / ways))


def test_the_room_under_a_bound_limits_how_rare_a_group_can_make_the_variance():
    # The variance is 4 and the bound 24, so the group is one in 20 at the rarest.
    freedom = 1 / (2 * 0.5**2 * 20 / 400)
    edge = student(freedom) * math.sqrt(2 * 4 / 400)
    for factor in (0.999, 1.001):
        model, batch = means_of([factor * edge, 0], 400, 4.0, epsilon_bound=24)
        assert Evidence(model, batch, 0.1, level=9.0).decided == (factor > 1)


def test_a_bound_is_refuted_at_five_standard_errors():
    # 200 degrees of freedom give the variance a standard error of a tenth.
    for variance, refuted in [(1.49, False), (1.51, True)]:
        guard = Evidence(*means_of([9, 0], 101, variance, epsilon_bound=1), 0.1).guard
        assert np.isinf(guard.hidden).all() == refuted


def test_a_given_burn_in_sets_the_rarest_group():
    model, batch = means_of([0.25, 0], 400)
    assert not Evidence(model, batch, 0.1, level=9.0, burn_in=400).decided
    assert Evidence(model, batch, 0.1, level=9.0, burn_in=40).decided


def test_a_schedules_sizes():
    schedule = Schedule(4, 100_000)
    assert schedule.total(1, 0, 0, 0.1) == math.ceil(25_000 / 3**1.4)
    wanted = ((stats.norm.isf(0.1 * 3**-0.12 * 6 / 14) + 3) / (1 + 2)) ** 2
    assert schedule.total(2, 5000, 1.0, 0.1) == math.ceil(5000 * wanted)
    assert schedule.total(2, 5000, 0.0, 0.1) == math.ceil(5000 * 20 ** (1.4 / 3))
    assert schedule.total(4, 5000, 9.0, 0.1) == 100_000


def test_the_guard_measures_a_claim_from_its_own_bar():
    # With no bound, 1,000 pulls have ten degrees of freedom. The other target is far below.
    edge = student(10) * math.sqrt(1 / 1000)
    for factor in (0.999, 1.001):
        model, batch = means_of([7 + factor * edge, 6.7], 1000, goal="above(7)")
        evidence = Evidence(model, batch, 0.1, level=9.0)
        assert (evidence.separated, evidence.decided) == (True, factor > 1)


def test_a_cell_that_nothing_implies_may_bias_the_mean_by_its_chance_times_the_spread():
    model, batch = means_of([1.8, 0], 50, gamma=[[0.9, 0.1], [0, 1]], epsilon_bound=1)
    # θ̂ is (2, 0), and the variance seen leaves no room under the bound.
    assert Evidence(model, batch, 0.1).guard.hidden == pytest.approx([50 * (0.1 * 2) ** 2, 0])


@pytest.mark.parametrize(("events", "users"), [(0, 190), (3, 190), (40, 100), (97, 100)])
def test_the_variance_at_an_intervals_end_is_that_of_wilsons_bound(events, users):
    rate = events / users
    ends = np.array(stats.binomtest(events, users).proportion_ci(0.99, method="wilson"))
    per_user = np.array(stats.norm.isf(0.005) ** 2 / users)
    found = wilson_variances(np.array(rate * (1 - rate)), np.array([rate, 1 - rate]), per_user)
    assert found == pytest.approx(ends * (1 - ends))


def rates_of(events, users, **problem):
    """Perfect compliance, and a yes/no outcome with exactly these events."""
    events, users = np.array(events), np.array(users)
    rates, size = events / users, len(users)
    batch = Batch.from_cells(np.diag(users), np.diag(rates), np.diag(events * (1 - rates)))
    return Model(Problem(np.eye(size), np.eye(size), outcome_range=(0, 1), **problem)), batch


@pytest.mark.parametrize(
    ("events", "users"),
    [([300, 40], [1000, 200]), ([200, 2], [10_000, 400]), ([90, 9], [900, 300])],
)
def test_a_yes_no_interval_reaches_zero_about_where_the_pooled_z_test_does(events, users):
    table = np.array([events, np.subtract(users, events)])
    squared_score = stats.chi2_contingency(table, correction=False).statistic
    for factor in (0.75, 1.02):
        evidence = Evidence(*rates_of(events, users), 0.1, level=factor * squared_score)
        assert (evidence.bounds(np.array([[1.0, -1]]))[0, 0] > 0) == (factor < 1)


def test_a_yes_no_outcome_waits_for_no_burn_in_but_one_that_is_asked_for():
    assert Evidence(*rates_of([40, 5], [50, 50]), 0.1).decided
    assert Evidence(*rates_of([40, 5], [50, 50]), 0.1, burn_in=80).owed.tolist() == [30, 30]
    assert not Evidence(*rates_of([40, 5], [50, 50], verified=False), 0.1).decided


def test_outcomes_inside_a_range_are_not_taken_for_yes_and_no():
    model, batch = means_of([0.8, 0.1], 50, 0.01, outcome_range=(0, 1))
    assert Evidence(model, batch, 0.1).owed.tolist() == [319, 319]


def test_no_variance_is_believed_before_twenty_users_each():
    evidence = Evidence(*means_of([90, 0], [12, 30], epsilon_bound=1), 0.1)
    assert (evidence.separated, evidence.owed.tolist()) == (True, [8, 0])


def spare_instruments(shift):
    """Three alike instruments for each of two treatments. The first mean is off by `shift`."""
    counts = 100 * np.eye(2, dtype=int).repeat(3, axis=0)
    means = np.tile([9.0, 0], (6, 1))
    means[0] += shift
    return Model(Problem(np.eye(6), np.eye(2))), Batch.from_cells(counts, means, counts * 1.0)


def test_spare_instruments_share_the_burn_in_unless_they_disagree():
    assert Evidence(*spare_instruments(0), 0.1).guard.needed.tolist() == [369 / 3] * 6
    assert Evidence(*spare_instruments(1), 0.1).guard.needed.tolist() == [369] * 6


def test_an_instrument_that_no_claim_rests_on_holds_nothing_up():
    batch = means_of([9, 0, 0], [500, 500, 30])[1]
    assert Evidence(Model(Problem(np.eye(3), np.eye(3)[:2])), batch, 0.1).decided
    assert not Evidence(Model(Problem(np.eye(3), np.eye(3))), batch, 0.1).decided


@pytest.mark.parametrize("spare", [1, 6, 28])
def test_spare_instruments_keep_moreiras_test_near_its_size(spare):
    others = stats.chi2(spare).ppf((np.arange(200_000) + 0.5) / 200_000)
    for strength in (0.0, 20.0, 60.0, 1000.0):
        raised = with_spare_instruments(np.array([6.0]), np.array([strength]), np.array([spare]))
        needed = np.maximum(raised - raised / max(strength, raised) * others, 0)
        size = stats.norm.sf(np.sqrt(needed)).mean() / stats.norm.sf(np.sqrt(6))
        assert size < 1.15
        assert size == pytest.approx(1, abs=0.03) or 0 < strength < 1000


def test_evidence_and_its_model_can_be_changed():
    class Patient(Evidence):
        @property
        def owed(self):
            return np.array([7, 0])

    model, batch = means_of([9, 0], 50)
    assert not Evidence(model, batch, 0.1).decided
    model.variance_bound, model.in_core = np.array(1.0), np.array([False, True])
    assert Evidence(model, batch, 0.1).decided
    assert not Evidence(model, batch, 0.1, level=np.inf).decided
    assert model.even_shares().tolist() == [0, 1]
    patient = Patient(model, batch, 0.1)
    assert (patient.decided, patient.next_batch(7).tolist()) == (False, [7, 0])


def test_the_design_trusts_a_quiet_arm_as_its_events_would_have_come():
    # One user in a hundred pays 100: mean 1, variance 99. So 10,000 users have 100 events, and the
    # quiet arm's own variance gets the weight 100 / (100 + 300).
    seen = Batch.from_samples(
        np.repeat([0, 1], 10_000),
        np.ones((20_000, 1)),
        np.append(np.resize([100] + [0] * 99, 10_000), np.resize([2, 0], 10_000)),
        2,
    )
    variances = np.array([99.0, 1.0])
    hedged = [99, 0.25 * 1 + 0.75 * 99]
    found = design_variances(variances, seen, np.array([0, np.inf]))
    assert found == pytest.approx(hedged)
    losses = design_variances(variances, seen.rescaled(-1.0), np.array([-1e9, 0]))
    assert losses == pytest.approx(hedged)
    unbounded = design_variances(variances, seen, np.array([-np.inf, np.inf]))
    assert unbounded.tolist() == [99, 1]


def test_a_groups_skew_is_that_of_a_bernoulli_outcome():
    shares = np.array([0.01, 0.2, 0.5])
    assert two_point_skew(shares) == pytest.approx(stats.bernoulli.stats(shares, moments="s"))
    assert two_point_skew(np.array([np.inf])) == 0
