"""Each formula that docs/proofs/paper-agents.md uses, against a figure worked from it.

A simulation cannot see a lost factor in bounds this cautious. With two instruments that are always
followed, every term has a closed form.
"""

import math
from dataclasses import replace

import numpy as np
import pytest

import agents
from agents import design
from agents.paper.cpeug import GammaEstimator, Schedule, burn_in_constant
from agents.paper.first_stage import FirstStage
from agents.paper.gamma_min import GammaMin, GammaMinSearch
from agents.phased import Totals, round_pulls, survivors
from cpet_gym import Batch, Problem
from cpet_gym.support.limits import MAX_SAMPLES

EYE = np.eye(2)
PROBLEM = Problem(EYE, EYE, 0.1, None, EYE, noise_bound=30, eta_bound=4, theta_bound=1.5)
SCHEDULE = Schedule(3 * EYE, 2, 0.1, 0.1, 3.0, "practical", design.e_optimal(3 * EYE), 5.0, 7.0)


def pulled(counts, gap=0.0, arms=EYE):
    return Batch(np.array(counts), np.column_stack([arms, [gap, 0]]), np.zeros((2, 3, 3)))


def started(name, problem=PROBLEM, phase=1, **options):
    agent = agents.make(name, **options)
    agent.reset(problem, np.random.default_rng(0))
    agent.phase = phase
    return agent


def log_bar(pulls, delta):
    return 16 * math.log(1 + pulls / 2) + 16 * math.log(2 * 36 / delta)


def drops_from(make, gap):
    """Whether a lead just over `gap` ends the rival, and one just under it does not."""
    left = []
    for factor in (0.999, 1.001):
        agent = make()
        agent.learn(pulled(agent.plan(), factor * gap))
        left.append(agent.active.tolist())
    return left == [[0, 1], [0]]


@pytest.mark.parametrize("name", ["cpeg", "uniform", "xy-static", "action-elimination"])
def test_a_round_has_the_printed_size(name):
    # ρ = 4, and log(4k²T/δ) = log 720 in round 3.
    assert started(name, phase=3).plan().sum() == math.ceil(2 * 1.1 * 64 * 4 * 30 * math.log(720))


def test_cpeg_drops_at_zeta_and_then_halves_it():
    assert drops_from(lambda: started("cpeg", phase=3), 1 / 8)
    agent = started("cpeg", phase=3)
    agent.learn(pulled([9, 9]))
    assert (agent.accuracy(), agent.done) == (1 / 16, False)


@pytest.mark.parametrize(("name", "log_term"), [("uniform", 720), ("rage", 360)])
def test_a_pair_is_judged_by_its_own_width(name, log_term):
    width = math.sqrt(2 * 30 * (1 / 100 + 1 / 400) * math.log(log_term))
    assert started(name, phase=3).margins(pulled([100, 400]), EYE)[0, 1] == pytest.approx(width)


def test_a_round_cut_by_the_sample_cap_is_judged_by_its_true_width():
    agent, batch = started("cpeg", phase=30), pulled([MAX_SAMPLES // 2] * 2)
    width = math.sqrt(2 * 30 * 4 / MAX_SAMPLES * math.log(72_000))
    assert agent.margins(batch, EYE)[0].tolist() == pytest.approx([2.0**-30, width], rel=1e-9)


def test_rounds_keep_growing_without_noise_and_stop_at_the_cap():
    even = np.full(2, 0.5)
    sizes = [round_pulls(even, n, phase, 0.1).sum() for n, phase in ((0, 1), (0, 30), (1e30, 1))]
    assert sizes == [40, 1024, MAX_SAMPLES]


def test_a_lead_within_rounding_error_drops_nothing():
    assert survivors(np.array([1e6, 1e6 + 5e-9, 0.0]), 0.0).tolist() == [True, True, False]


def test_totals_pool_an_unfinished_batch():
    totals = Totals(2, 2)
    totals.add(pulled([1, 0], 8.0))
    assert totals.including(None)[1].tolist() == [[1, 0, 8], [0, 0, 0]]
    pulls, means = totals.including(pulled([3, 2], 4.0))
    assert (pulls.tolist(), means.tolist()) == ([4, 2], [[1, 0, 5], [0, 1, 0]])


@pytest.mark.parametrize(
    ("constants", "log_term"), [("theory", log_bar(500, 0.1)), ("practical", 8 + math.log(10))]
)
def test_the_error_that_gamma_hat_adds_to_a_gap(constants, log_term):
    fit = FirstStage.fit(EYE, pulled([100, 400], arms=EYE / 2))
    assert fit.lift == pytest.approx(2 * EYE)
    assert fit.error(EYE, 3.0, 0.1, constants) == pytest.approx(3 * math.sqrt(0.05 * log_term))


GAMMA = 1.5 * 2 * math.sqrt(2e-6 * log_bar(2e6, 0.1))  # 0.0768


@pytest.mark.parametrize("phase", [2, 4])
def test_cpeg_offline_drops_at_zeta_plus_gamma(phase):
    def make():
        return started("cpeg-offline", phase=phase, data=pulled([10**6] * 2))

    assert drops_from(make, 2.0**-phase + GAMMA)


@pytest.mark.parametrize(("phase", "accuracy", "done"), [(3, 1 / 8, False), (4, GAMMA, True)])
def test_cpeg_offline_ends_with_the_first_round_whose_zeta_is_below_gamma(phase, accuracy, done):
    agent = started("cpeg-offline", phase=phase, data=pulled([10**6] * 2))
    assert agent.accuracy() == pytest.approx(accuracy)
    agent.learn(pulled(agent.plan()))
    assert agent.done == done


def test_each_attempt_at_gamma_hat_halves_delta():
    agent = started("cpeg-offline", data=500)
    for size in (500, 1000):
        assert agent.plan().sum() == size
        agent.learn(pulled(agent.plan(), arms=np.ones((2, 2))))
    agent.learn(pulled(agent.plan()))
    assert agent.tolerance == pytest.approx(6 * 3 * math.sqrt(0.002 * log_bar(2000, 0.025)))


@pytest.mark.parametrize(("within", "wanted"), [(None, 1.5 * math.sqrt(2) / 100), (5, 5)])
def test_without_data_cpeg_offline_pulls_until_its_tolerance_is_small(within, wanted):
    agent, sizes = started("cpeg-offline", within=within), []
    while agent.tolerance is None:
        sizes.append(agent.plan().sum())
        agent.learn(pulled(agent.plan()))
    assert 0.6 * wanted < agent.tolerance <= wanted
    assert len(sizes) <= 5


@pytest.mark.parametrize(("phase", "margin", "gap"), [(1, 1, 1), (2, 1, 0.25), (3, 2, 0.25)])
def test_cpeug_drops_at_its_margin_times_zeta(phase, margin, gap):
    def make():
        agent = started("cpeug", phase=phase, margin=margin)
        agent.adopt(FirstStage.fit(EYE, pulled([9, 9])))
        agent.stage = None
        return agent

    assert drops_from(make, gap)


def test_the_gamma_estimators_sizes():
    # g·p·M = 70, d + L_z² = 11, and δ_{k,ℓ} = δ / (4k²ℓ²).
    assert SCHEDULE.share(3, 5) == pytest.approx(0.1 / 900)
    base = 280 * math.log(1 + 14 * 11 + 28 * 70) + 56 * math.log(72 * 360)
    assert SCHEDULE.base_pulls(3, np.ones(2)) == math.floor(base)
    even = 140 * math.log(7 * 1011) + 28 * math.log(72 * 9000)
    assert SCHEDULE.e_pulls(3, 5, 1000) == pytest.approx(even)
    assert SCHEDULE.least_e_pulls() == 40
    weak = replace(SCHEDULE, e_design=design.e_optimal(EYE / 10))
    assert weak.least_e_pulls() == pytest.approx(400)
    assert (burn_in_constant(3, 0.5, 0.125), burn_in_constant(3, 50, 1)) == (3072, 1)


def test_theory_constants_take_m_from_gamma_min():
    schedule = started("cpeug", constants="theory", gamma_min=0.5).schedule
    assert (schedule.g, schedule.m, schedule.scale) == pytest.approx((144, 1024, 3))


def test_the_gamma_estimator_doubles_until_its_error_is_at_most_zeta():
    # At level 2 of phase 1 there are 40 pulls of each instrument, and δ′ = δ/16.
    error = 3 * math.sqrt(2 / 40 * (8 + math.log(160)))
    for factor in (0.999, 1.001):
        search = GammaEstimator(SCHEDULE, 1, EYE, factor * error, None)
        assert (search.plan().tolist(), search.learn(pulled([20, 20]))) == ([20, 20], None)
        assert search.plan().tolist() == [40, 40]
        assert (search.learn(pulled([40, 40])) is None) == (factor < 1)


def test_later_phases_draw_the_design_afresh_and_top_up_the_even_pulls():
    search, even = GammaEstimator(SCHEDULE, 3, EYE, 1e-9, np.ones(2)), 0
    for level in (1, 2):
        designed = search.plan()
        assert designed.sum() == 2**level * SCHEDULE.base_pulls(3, np.ones(2))
        search.learn(pulled(designed))
        even += (more := search.plan()).sum()
        assert even == math.ceil(SCHEDULE.e_pulls(3, level, designed.sum()))
        search.learn(pulled(more))


def test_gamma_mins_radius():
    search = GammaMinSearch(EYE, 2, 4.0, 0.1, 0.1)
    assert search.plan().tolist() == [20, 20]
    search.learn(pulled([20, 20], arms=np.diag([1, 0.5])))
    assert (search.found.lower, search.plan().tolist()) == (0, [20, 20])
    search.learn(pulled([9980, 39_980], arms=np.diag([1, 0.5])))
    radius = math.sqrt(4 * log_bar(50_000, 0.1) / 10_000)
    assert (search.found.lower, search.found.upper) == pytest.approx((0.5 - radius, 0.5 + radius))
    assert (GammaMin(1.01, 2, 0).tight, GammaMin(0.99, 2, 0).tight) == (True, False)


@pytest.mark.parametrize(
    "name", ["cpeg", "rage", "cpeug", "cpeg-offline", "ucb-ols", "ucb-iv", "ab-naive", "ab-itt"]
)
def test_without_evidence_no_target_is_favoured(name):
    agent, before, after = agents.make(name), set(), set()
    for seed in range(8):
        agent.reset(PROBLEM, np.random.default_rng(seed))
        before.add(agent.recommend())
        for counts in ([1, 0], [0, 1]):
            agent.update(pulled(counts, arms=np.diag(counts)))
        after.add(agent.recommend())
    assert before == after == {0, 1}


@pytest.mark.parametrize("options", [{"within": 0}, {"within": 1, "data": 10}])
def test_a_tolerance_to_reach_must_be_positive_and_excludes_data(options):
    with pytest.raises(ValueError, match="within"):
        agents.make("cpeg-offline", **options)
