import math

import cvxpy as cp
import numpy as np
import pytest

from agents.adaptive.certified.ellipsoid import Ellipsoid, MovingLevel, SteppingLevel, fixed_level
from agents.adaptive.certified.sums import BETS, boundary
from cpet_gym import Batch

RNG = np.random.default_rng(0)
SOME = Ellipsoid(RNG.normal(size=3), RNG.normal(size=(3, 3)))
GAP = np.array([[1.0, -1.0]])


def block(counts, x, y):
    width = len(x[0]) + 1
    return Batch(np.array(counts), np.column_stack([x, y]), np.zeros((len(y), width, width)))


def test_the_radius_under_a_fixed_level():
    # Λ is 8 pulls, so V = diag(100, 200), and W = diag(92/√100, 192/√200).
    radius = math.sqrt(3 * (math.log(100 / 8) + math.log(200 / 8) + 2 * math.log(100)))
    found = fixed_level(None, block([92, 192], np.eye(2), [5.0, 7.0]), 3.0, 0.01)
    half = radius * np.array([10 / 92, math.sqrt(200) / 192])
    assert found.bounds(np.eye(2)) == pytest.approx(np.outer(half, [-1, 1]) + np.c_[[5, 7]])


def test_the_radius_with_instruments_that_share_one_feature():
    # φ = (0.6, 0.8), and Λ = 4 · ½. V = 2 + 36 + 64, and W = 500/√V.
    seen = block([100, 100], [[3.0], [4.0]], [6.0, 8.0])
    found = fixed_level(np.array([[0.6], [0.8]]), seen, 3.0, 0.01)
    half = math.sqrt(3 * (math.log(51) + 2 * math.log(100)) * 102) / 500
    assert found.bounds(np.eye(1))[0] == pytest.approx([2 - half, 2 + half])


def test_spare_instruments_share_the_prior_of_a_spanning_set():
    # Each instrument comes twice, so Λ is worth 4 pulls of each copy.
    twice = block([46, 96] * 2, np.tile(np.eye(2), (2, 1)), [5.0, 7.0] * 2)
    found = fixed_level(np.tile(np.eye(2), (2, 1)) / 2**0.5, twice, 3.0, 0.01)
    once = fixed_level(None, block([92, 192], np.eye(2), [5.0, 7.0]), 3.0, 0.01)
    assert found.bounds(GAP) == pytest.approx(once.bounds(GAP))


def test_a_cut_binds_only_where_it_removes_the_least_point():
    disc, across = Ellipsoid(np.zeros(2), np.eye(2)), np.tile([5.0, 0], (4, 1))
    normals = np.array([[0.6, 0.8]] * 3 + [[1, 0]])
    least = disc.least_within(across, normals, np.array([-0.8, -0.28, 0, 3]))
    assert least == pytest.approx([-5, -3 * 0.28 - 4 * 0.96, -4, 5])


def test_too_few_instruments_leave_the_whole_space():
    found = fixed_level(None, block([9, 0], np.eye(2), [1.0, 0.0]), 1.0, 0.1)
    assert found.bounds(GAP).tolist() == [[-math.inf, math.inf]]


def test_the_radius_under_a_stepping_level():
    coarse = SteppingLevel(2, 2, 3.0, 1e4, 0.01)
    coarse.add(block([30, 60], np.eye(2), [101.0, 100.0]))
    coarse.add(block([52, 52], np.eye(2), [-49.0, -50.0]))
    # The blocks give the gap the precision 20 + 26, and V has the one other eigenvalue 8 + 92.
    radius = math.sqrt(3 * (math.log(100 / 8) + 2 * math.log(100))) + 0.5
    half = radius * math.sqrt(100 / 2) / 46 / math.sqrt(0.99)
    assert coarse.enclose(0.5).bounds(GAP)[0] == pytest.approx([1 - half, 1 + half])


def test_the_radius_under_a_moving_level():
    # With x constant under each instrument and a small ball, the ball bounds the scatter.
    coarse = MovingLevel((2, 1), 3.0, 2.0, 0.01, 5.0)
    coarse.add(block([5000, 5000], [[0.5], [-0.5]], [0.0, 0.0]))
    coarse.most = coarse.ball.most
    # Each sum has 5,000 pairs of weight ½, whose ends lie at most ½ · 2 from the block's mean.
    variance = 2500 * (2 * 1.0**2 + 2 / math.e * 3)
    margin = 5 * boundary(variance / 25 * BETS[None] ** 2 / 2, 0.01 / 4)[0] + 0.1 * 50
    half = (0.99 * (2500 / margin) ** 2 + 0.01 / 4) ** -0.5
    assert coarse.enclose(0.1).bounds(np.eye(1))[0] == pytest.approx([-half, half])


def test_a_known_range_of_the_level_gives_a_second_ellipsoid_with_half_of_delta():
    both = MovingLevel((2, 2), 3.0, 1e4, 0.02, 5.0, 0.5)
    alone, ranged = MovingLevel((2, 2), 3.0, 1e4, 0.02, 5.0), SteppingLevel(2, 2, 3.25, 1e4, 0.01)
    for coarse in (both, alone, ranged):
        coarse.add(block([20, 20], np.eye(2), [1.0, 0.0]))
    assert (both.delta, alone.delta) == (0.01, 0.02)
    expected = ranged.enclose(0.0)
    assert both.enclose(0.0).bounds(GAP) == pytest.approx(expected.bounds(GAP))
    form = np.outer([1, -1, 1], [1, -1, 1])[None]
    assert both.most(form) == pytest.approx(expected.most(form))
    assert alone.enclose(0.0).bounds(GAP)[0, 1] > 100


def test_the_ellipsoid_holds_all_that_the_ball_and_the_rows_allow():
    rows = np.random.default_rng(1).normal(size=(3, 4)) * [1, 1, 0, 0.5]
    points = np.random.default_rng(2).uniform(-2, 2, (20_000, 3))
    allowed = np.linalg.norm(rows[:, -1] - points @ rows[:, :-1].T, axis=1) <= 1
    points = points[allowed & (np.linalg.norm(points, axis=1) <= 2)]
    found = Ellipsoid.within_ball(rows, 2.0)
    reach = np.linalg.norm(np.linalg.solve(found.root, (points - found.centre).T), axis=0)
    assert 0.5 < reach.max() <= 1
    assert found.bounds(np.eye(3))[2] == pytest.approx([-20, 20])


def test_most_bounds_a_quadratic_form_and_is_exact_in_one_dimension():
    factors = np.random.default_rng(3).normal(size=(5, 4, 4))
    forms, units = factors @ factors.mT, np.random.default_rng(4).normal(size=(5000, 3))
    points = SOME.centre + units / np.linalg.norm(units, axis=1)[:, None] @ SOME.root.T
    points = np.column_stack([-points, np.ones(len(points))])
    largest = np.einsum("ni,pij,nj->pn", points, forms, points).max(axis=1)
    assert (largest <= SOME.most(forms)).all()
    # (7 − 2θ)² on 1 ± 3.
    line = Ellipsoid(np.ones(1), np.array([[3.0]]))
    assert line.most(np.outer([2, 7], [2, 7])[None]) == pytest.approx(121)


def test_the_least_within_a_cut_agrees_with_cvxpy():
    directions, normals = np.random.default_rng(5).normal(size=(2, 8, 3))
    levels = normals @ SOME.centre + np.linspace(-1.3, 0.9, 8) * np.linalg.norm(
        normals @ SOME.root, axis=1
    )
    u = cp.Variable(3)
    theta = SOME.centre + SOME.root @ u
    least = [
        cp.Problem(cp.Minimize(v @ theta), [cp.norm(u) <= 1, b @ theta >= level]).solve()
        for v, b, level in zip(directions, normals, levels, strict=True)
    ]
    assert SOME.least_within(directions, normals, levels) == pytest.approx(least, abs=1e-6)
