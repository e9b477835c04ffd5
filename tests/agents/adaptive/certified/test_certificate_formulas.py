"""The weights, the design and the allowances for rounding, on data with closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest

import agents
from agents.adaptive.certified import certificate
from agents.adaptive.certified.certificate import PairTests, miss_size
from agents.adaptive.certified.ellipsoid import Ellipsoid, rounding
from agents.adaptive.certified.sums import Assumed
from cpet_gym import Batch, Problem

EYE = np.eye(3)
PROBLEM = Problem(EYE, EYE, epsilon_bound=4, theta_bound=10, one_hot=True)


def followed(counts, values=(0, 0, 0), spread=(0, 0, 0, 0)):
    """Pulls whose mean treatment is the instrument's own, with these variances of x and y."""
    counts = np.array(counts)
    return Batch(counts, np.column_stack([EYE, values]), counts[:, None, None] * np.diag(spread))


def after(batch, problem=PROBLEM, **options):
    agent = agents.make("certified-iv", **options)
    agent.reset(problem, np.random.default_rng(0))
    agent.learn(batch)
    return agent


@pytest.mark.parametrize(
    ("drifts", "level_range", "level"),
    [(False, None, "steps"), (True, 0, "steps"), (True, 2, "moving"), (True, None, "moving")],
)
def test_the_level_counts_as_moving_unless_the_problem_rules_that_out(drifts, level_range, level):
    problem = replace(PROBLEM, drifts=drifts, level_range=level_range)
    assert after(followed([9] * 3), problem, drift=True).certificate.level == level


def test_fresh_weights_are_the_best_estimates_and_later_ones_correct_the_miss():
    seen, planned = followed([100] * 3, spread=(4, 0, 0, 0)), np.array([29, 59, 9])
    assert miss_size(seen, EYE / 10) == pytest.approx(0.2)
    pairs = PairTests(EYE, np.array([0]), np.array([1]), Assumed(4.0))
    pairs.aim(EYE, seen, planned, 4.0)
    # With a hundredth of the past, the counts are 30 and 60, and the gap's precision is 20.
    fresh = np.array([20 / 30, -20 / 60, 0])
    assert pairs._weights[0] == pytest.approx(fresh)
    assert pairs.sums.scales == pytest.approx(math.sqrt(4 * 20 * 1200 / 97))
    pairs.sums.sums[0] = [50, -50, 7, 0]
    pairs.aim(EYE, seen, planned, 4.0)
    assert pairs._weights[0] == pytest.approx(fresh - EYE[2] * 7 / (9 + 0.2 * 0.6 * 100))


def test_no_weights_are_fixed_while_a_treatment_is_unseen():
    pairs = PairTests(EYE, np.array([0, 0]), np.array([1, 2]), Assumed(4.0))
    pairs.aim(EYE[[0, 1, 1]], followed([9] * 3), np.full(3, 9), 4.0)
    assert pairs.sums is None


@pytest.mark.parametrize(
    ("drifts", "own", "expected"), [(False, 1, 1.5 + 40 / 300), (False, 3, 4), (True, 1, 3.943)]
)
def test_the_guess_at_the_variance(drifts, own, expected):
    agent = after(followed([100] * 3, spread=(0, 0, 0, own)), replace(PROBLEM, drifts=drifts))
    assert agent.certificate.variance() == pytest.approx(expected, rel=1e-4)


def test_the_design_follows_the_gaps_and_the_batch_ends_where_the_weakest_could_be_settled():
    agent = after(followed([800] * 3, (0.2, 0, -90), (0, 0, 0, 4)), tolerance=0.02)
    shares, score = agent._design()
    assert score == pytest.approx(2.2)
    assert shares == pytest.approx(0.95 * np.array([0.5, 0.5, 0]) + 0.05 / 3, abs=2e-3)
    needed = 2 * math.log(5 / 0.0475)
    agent = after(followed([800] * 3, (0.16, 0, -90), (0, 0, 0, 4)))
    assert agent.plan().sum() == math.ceil(2400 * (needed / 2.6**2 - 1))


def test_the_weakest_claim_sets_the_score():
    problem = replace(PROBLEM, targets=EYE + 5)
    assert after(followed([800] * 3, (1.2, 1.1, 1), (0, 0, 0, 4)), problem)._design()[
        1
    ] == pytest.approx(1)


def test_noise_in_the_treatment_spreads_more_of_the_batch_evenly():
    for spread, even in ((32, 0.05 + 0.1), (1e4, 0.9)):
        agent = after(followed([800] * 3, (0, 0, -90), (spread, 0, 0, 4)))
        assert agent._design()[0][2] == pytest.approx(even / 3, abs=2e-3)


def test_until_pairs_are_followed_leads_come_from_the_ellipsoid():
    agent = after(followed([88] * 3, (1, 2, 3)), replace(PROBLEM, goal="above(2.5)"))
    half = math.sqrt(4 * (3 * math.log(100 / 12) + 2 * math.log(250))) * 10 / 88
    assert agent.active.tolist() == [1, 2, 3]
    assert agent.leads()[1] == pytest.approx([1 - math.sqrt(2) * half, 0, 0.5 - half])


@pytest.mark.parametrize(("entries", "read"), [(48, True), (47, False)])
def test_scatter_is_kept_only_within_its_limit_of_memory(monkeypatch, entries, read):
    monkeypatch.setattr(certificate, "MOST_ENTRIES", entries)
    agent = after(followed([50] * 3))
    agent.learn(followed(agent.plan()))
    assert (agent.certificate.pairs.sums.scatter is not None) == read
    agent = after(followed([50] * 3), replace(PROBLEM, drifts=True))
    for _ in range(2):
        agent.learn(followed(agent.plan()))
    assert (agent.certificate.pairs is not None) == read


def test_without_noise_only_the_allowance_for_rounding_is_left():
    problem = replace(PROBLEM, epsilon_bound=0, theta_bound=3e12)
    batch, allowance = followed([100, 100, 200], (1e12, 1e12, 0)), 2e-15 * 1e12 * 20
    assert rounding(batch) == pytest.approx(allowance)
    assert after(batch, problem, drift=True).certificate.allowance == pytest.approx(4 * allowance)
    found = (agent := after(batch, problem)).certificate
    width = np.linalg.norm(found.ellipsoid.root[0])
    assert width == pytest.approx(allowance * math.sqrt(112) / 100)
    agent.learn(followed(agent.plan(), (1e12, 1e12, 0)))
    assert found.margins() == pytest.approx(found.allowance * np.sqrt(found.pairs.sums.squares))
    point = Ellipsoid(np.array([1e9]), np.zeros((1, 1)))
    assert point.most(np.outer([1, 1e9], [1, 1e9])[None]) == pytest.approx(4000)


def test_the_answer_before_it_is_certain_follows_the_estimates():
    agent = after(followed([9] * 3, (0, 0.3, 0.6)), replace(PROBLEM, goal="above(0.4)"))
    assert (agent.done, agent.recommend()) == (False, (2,))


def test_two_pulls_make_a_block():
    agent = after(followed([9] * 3), drift=True)
    agent.update(followed([1, 1, 0]))
    assert agent.certificate.seen.total == 29


def test_under_drift_the_design_pays_for_the_level_where_x_does_not_hold_it():
    arms = np.array([[0.0], [1.0], [3.0]])
    problem = Problem(EYE, [[0], [1]], gamma=arms, epsilon_bound=4, theta_bound=1)
    batch = Batch(np.full(3, 9), np.hstack([arms, arms / 9]), np.zeros((3, 2, 2)))
    for drift, shares in ((False, [0, 0, 1]), (True, [0.5, 0, 0.5])):
        assert after(batch, problem, drift=drift)._design()[0] == pytest.approx(shares, abs=0.03)
