"""The paper's designs, baselines and intervals, each against a figure worked from its formula."""

import math
from dataclasses import replace

import numpy as np
import pytest

import agents
from agents import design, estimators
from agents.paper import learn_gamma_min
from agents.paper.baselines import naive_pick
from agents.paper.cpeug import GammaEstimator, Schedule
from agents.paper.first_stage import spanned
from cpet_gym import Batch, InputError, Problem
from cpet_gym.support.limits import MAX_SAMPLES

EYE = np.eye(3)
PROBLEM = Problem(EYE, EYE, 0.1, None, EYE, noise_bound=1, eta_bound=4, theta_bound=1)


def started(name, problem=PROBLEM, theta=None, **options):
    agent = agents.make(name, **options)
    if theta is not None:
        agent.reveal(theta)
    agent.reset(problem, np.random.default_rng(0))
    return agent


def followed(counts):
    return Batch(np.array(counts), np.eye(3, 4), np.zeros((3, 4, 4)))


def test_the_oracles_designs():
    # The best arm's share is the root of the sum of the squares of the others'.
    even = np.array([1, math.sqrt(2), 1]) / (2 + math.sqrt(2))
    assert started("oracle", theta=[5, 7, 6], printed=True).weights == pytest.approx(even, abs=2e-3)
    # A tied rival counts as no closer than the nearest one that is not tied.
    problem = Problem(np.eye(4), np.eye(4), gamma=np.eye(4), noise_bound=1)
    tied = started("oracle", problem, [7, 7, 6.5, 3]).weights
    assert tied == pytest.approx(design.rho_star(np.eye(4), np.eye(4), [7, 7, 6.5, 3], 0.5).weights)


def test_action_elimination_spreads_a_tenth_where_the_active_arms_are_not_enough():
    gamma = np.array([[0.5, 0, 0.5], [0, 1, 0], [0, 0, 1]])
    agent = started("action-elimination", replace(PROBLEM, gamma=gamma))
    agent.active = np.array([0, 1])
    weights, rho = agent.design(EYE[:2])
    assert weights * 60 == pytest.approx([29, 29, 2])
    assert rho == pytest.approx(60 * (4 / 29 + 1 / 29 + 1 / 2))


@pytest.mark.parametrize(
    ("rule", "weights", "rho"), [("xy", [1 / 2, 1 / 2, 0], 4), ("uniform", [1 / 3] * 3, 6)]
)
def test_cpeugs_designs(rule, weights, rho):
    found = started("cpeug", theta_design=rule).design(EYE[:2])
    assert (*found[0], found[1]) == pytest.approx([*weights, rho], abs=5e-3)


def test_only_theory_constants_are_proved():
    labels = [started("cpeg-offline", constants=c).guarantee for c in ("theory", "practical")]
    assert labels == ["proved", "empirical"]


def test_cpeg_offlines_default_follows_the_widest_pair_and_gives_up_below_the_sample_cap():
    problem = replace(PROBLEM, targets=np.array([[0.0, 0, 0], [4, 0, 0], [1, 0, 0]]))
    for within, low, high in ((None, 0.031, 0.04), (1e-9, 1e-4, 0.01)):
        agent, sizes = started("cpeg-offline", problem, within=within), []
        while agent.tolerance is None:
            sizes.append(agent.plan().sum())
            agent.learn(followed(agent.plan()))
        assert low < agent.tolerance <= high
    assert sizes == [1e3, 1e6, 1e9, 1e12, MAX_SAMPLES / 10]


def test_one_bad_number_in_a_batch_is_refused():
    holed = followed([20, 20, 20])
    holed.means[0, 0] = np.nan
    for data in (holed, followed([5, -1, 5])):
        with pytest.raises(InputError, match="NaN, infinite values or negative"):
            agents.make("cpeg-offline", data=data)
    with pytest.raises(InputError, match="NaN"):
        learn_gamma_min(PROBLEM, lambda counts: holed)


def test_instruments_are_rotated_only_where_they_lie_in_a_subspace():
    assert spanned(2 * EYE).tolist() == (2 * EYE).tolist()
    assert np.abs(spanned(np.array([[3.0, 4.0], [6.0, 8.0]]))) == pytest.approx(np.c_[[5, 10]])


def test_the_gamma_estimator_counts_the_longest_instrument_and_tops_up_any_that_is_short():
    z = np.diag([1.0, 1.0, 3.0])
    schedule = Schedule(z, 3, 0.1, 0.1, 1.0, "practical", design.e_optimal(z), 50.0)
    assert schedule.e_pulls(1, 1, 8) == pytest.approx(300 * math.log(20) + 4 * math.log(80 * 216))
    size = 600 * math.log(1 + 24 + 600) + 8 * math.log(80 * 216)
    assert schedule.base_pulls(1, np.ones(3)) == math.floor(size)
    search = GammaEstimator(schedule, 2, EYE, 1e9, np.ones(3))
    search._e_data = followed([10**6, 0, 0])
    assert search.learn(followed(search.plan())) is None
    assert (search.plan() > 0).tolist() == [False, True, True]


def test_an_even_split_takes_what_is_left_of_the_budget_or_doubles():
    for budget, sizes in ((None, [3, 6, 12]), (30, [30, 24, 18])):
        agent = started("ab-itt", replace(PROBLEM, budget=budget))
        for size in sizes:
            assert agent.plan().sum() == size
            agent.learn(followed([2, 2, 2]))


def test_the_readings_of_a_split_that_has_not_reached_every_treatment():
    batch = Batch.from_samples([0, 0, 0, 1], EYE[[0, 1, 1, 0]], [1, 2, 2, 1], 3)
    assert naive_pick(batch, EYE, np.zeros(3)) == 1
    # Least squares gives the first dose the slope (5 − 6) / 10.
    doses = Batch.from_samples([0, 0], [[1, 0], [3, 0]], [5, -2], 2)
    assert naive_pick(doses, np.array([[1.0, 0], [-1, 0]]), np.zeros(2)) == 1
    agent = started("ab-itt")
    for values, best in (([0, 1], 1), ([1, 0], 0)):
        agent.pending = Batch.from_samples([0, 1], EYE[:2], values, 3)
        assert agent.recommend() == best


def test_an_instrument_promotes_the_target_that_it_moves_most_whatever_its_length():
    arms = np.array([[0.8, 0.1, 0.1], [0.6, 0.3, 0.1], [0.4, 0.25, 0.35]])
    targets = np.vstack([np.diag([1, 90, 0.5]), np.zeros(3)])
    assert estimators.promoted_targets(arms, targets).tolist() == [0, 1, 2]


def test_ucbs_shortcut_pulls_what_the_index_says():
    agent, rng = started("ucb-ols", exploration=0.7), np.random.default_rng(0)
    pulls, sums = [0, 0, 0], [0.0, 0.0, 0.0]
    for time, noise in enumerate(rng.normal(size=2500).tolist()):
        indices = [
            total / n + math.sqrt(0.7 * math.log(time) / n) if n else math.inf
            for total, n in zip(sums, pulls, strict=True)
        ]
        z = agent.choose()
        assert z == indices.index(max(indices))
        agent.observe(z, EYE[z], 0.05 * z + 0.3 * noise)
        pulls[z] += 1
        sums[z] += 0.05 * z + 0.3 * noise
    assert (agent.recommend(), agent._data.counts.tolist()) == (2, pulls)


def test_lemma_2s_interval():
    batch = followed([25, 400, 1])
    batch.means[:, -1] = [3, 1, 0]
    width = math.sqrt(2 * 7 * (4 / 25 + 4 / 400) * math.log(2 / 0.1))
    found = estimators.oracle_interval(batch, EYE, EYE / 2, [1, -1, 0], 7, 0.1)
    assert found == pytest.approx((4 - width, 4 + width))


def test_log_bar_where_the_weakest_direction_has_under_two_pulls_worth():
    # σ_min(V) = ¼, L_z² = 9, and there are 11 pulls of p = 2 instruments.
    expected = 16 * math.log(1 + 2 * 11 * 9 / (2 / 4)) + 16 * math.log(2 * 6**3 / 0.1 * 4**2)
    found = estimators.log_bar(np.diag([0.5, 3.0]), np.array([1, 10]), 3, 0.1)
    assert found == pytest.approx(expected)


def test_ols_is_identified_in_any_units():
    batch = Batch.from_samples([0, 1], [[1e-9, 0], [0, 1e-9]], [1, 2], 2)
    assert estimators.ols(batch) == pytest.approx([1e9, 2e9])
