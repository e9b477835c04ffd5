import math

import cvxpy as cp
import numpy as np
import pytest

from agents.adaptive.certified.ellipsoid import Ellipsoid, Enclosure
from agents.adaptive.certified.sums import BETS, Assumed, bernstein, boundary, prior
from cpet_gym import Batch
from cpet_gym.support.arrays import take_rows

RNG = np.random.default_rng(0)
BOUNDED = np.array(True)
SOME = Ellipsoid(RNG.normal(size=3), RNG.normal(size=(3, 3)), BOUNDED)
GAP = np.array([[1.0, -1.0]])


def block(counts, x, y):
    width = len(x[0]) + 1
    return Batch(np.array(counts), np.column_stack([x, y]), np.zeros((len(y), width, width)))


def enclosure(blocks, level="fixed", features=None, delta=0.01, proxy=3.0, **bounds):
    """That of one segment, after these blocks. The noise has the scale 5."""
    sizes = [proxy, *(bounds.get(name, np.inf) for name in ("span", "ball", "level_range")), np.inf]
    noise = Assumed(*np.reshape(sizes, (5, 1, 1)), level)
    empty = Batch.empty(*blocks[0].x_means.shape, (1, 1))
    found = Enclosure(noise, empty, None if features is None else features[None, None], delta)
    for each in blocks:
        found.add(each.reshaped(empty.counts.shape), np.array([[5.0]]))
    return found


def bounds(directions, *arguments, **options):
    found = enclosure(*arguments, **options)
    found.narrow(prior())
    return found.ellipsoid.bounds(directions)[0, 0]


def test_the_radius_under_a_fixed_level():
    # Λ is 8 pulls, so V = diag(100, 200), and W = diag(92/√100, 192/√200).
    radius = math.sqrt(3 * (math.log(100 / 8) + math.log(200 / 8) + 2 * math.log(100)))
    half = radius * np.array([10 / 92, math.sqrt(200) / 192])
    found = bounds(np.eye(2), [block([92, 192], np.eye(2), [5.0, 7.0])])
    assert found == pytest.approx(np.outer(half, [-1, 1]) + np.c_[[5, 7]])


def test_the_radius_with_instruments_that_share_one_feature():
    # φ = (0.6, 0.8), and Λ = 4 · ½. V = 2 + 36 + 64, and W = 500/√V.
    seen = block([100, 100], [[3.0], [4.0]], [6.0, 8.0])
    half = math.sqrt(3 * (math.log(51) + 2 * math.log(100)) * 102) / 500
    found = bounds(np.eye(1), [seen], features=np.array([[0.6], [0.8]]))
    assert found[0] == pytest.approx([2 - half, 2 + half])


def test_spare_instruments_share_the_prior_of_a_spanning_set():
    # Each instrument comes twice, so Λ is worth 4 pulls of each copy.
    twice = block([46, 96] * 2, np.tile(np.eye(2), (2, 1)), [5.0, 7.0] * 2)
    found = bounds(GAP, [twice], features=np.tile(np.eye(2), (2, 1)) / 2**0.5)
    assert found == pytest.approx(bounds(GAP, [block([92, 192], np.eye(2), [5.0, 7.0])]))


def test_too_few_instruments_leave_the_whole_space():
    for span in (np.inf, 1.0):
        found = bounds(GAP, [block([9, 0], np.eye(2), [1.0, 0.0])], span=span)
        assert found.tolist() == [[-math.inf, math.inf]]


def test_without_noise_only_the_allowance_for_rounding_is_left():
    seen = block([100, 300], np.eye(2), [1e12, 0.0])
    allowance = 2e-15 * 1e12 * 20
    assert enclosure([seen]).allowance.item() == pytest.approx(allowance)
    assert enclosure([seen], "steps", ball=3e12).allowance.item() == pytest.approx(4 * allowance)
    half = np.ptp(bounds(np.eye(2), [seen], proxy=0.0)[0]) / 2
    assert half == pytest.approx(allowance * math.sqrt(108) / 100, rel=0.05)
    point = Ellipsoid(np.array([1e9]), np.zeros((1, 1)), BOUNDED)
    assert point.most(np.outer([1, 1e9], [1, 1e9])[None]) == pytest.approx(4000)


def test_a_bounded_outcome_gives_an_ellipsoid_from_each_instruments_observed_squares():
    # Nothing has varied, so at a θ within `half` of zero the squares sum to `pulls·half²` at most.
    pulls, span, proxy = 10**5, 2000.0, 1e6
    half = math.sqrt(proxy * (2 * math.log1p(pulls / 8) + 2 * math.log(200)) * (pulls + 8)) / pulls
    for _ in range(2):
        penalties = bernstein(BETS * span / 5) * (BETS / 5) ** 2 * pulls * half**2
        half = math.sqrt(2) * 5 * boundary(penalties, prior(), 0.005 / 4) / pulls
    seen = block([pulls] * 2, np.eye(2), [0.0, 0.0])
    assert bounds(np.eye(2), [seen], proxy=proxy, span=span)[0] == pytest.approx([-half, half])
    assert half < bounds(np.eye(2), [seen], proxy=proxy)[0, 1] / 20


def test_the_radius_under_a_stepping_level():
    blocks = [
        block([30, 60], np.eye(2), [101.0, 100.0]),
        block([52, 52], np.eye(2), [-49.0, -50.0]),
    ]
    # The blocks give the gap the precision 20 + 26, and V has the one other eigenvalue 8 + 92.
    radius = math.sqrt(3 * (math.log(100 / 8) + 2 * math.log(100)))
    half = radius * math.sqrt(100 / 2) / 46 / math.sqrt(0.99)
    assert bounds(GAP, blocks, "steps", ball=1e4)[0] == pytest.approx([1 - half, 1 + half])


def test_the_radius_under_a_moving_level():
    # Each sum has 5,000 pairs of weight ½, whose ends lie `half`/2 from the block's mean at most.
    half = 2.0
    for _ in range(2):
        variance = 2500 * (2 * (half / 2) ** 2 + 2 / math.e * 3)
        margin = 5 * boundary(variance / 25 * BETS**2 / 2, prior(), 0.01 / 4)
        half = (0.99 * (2500 / margin) ** 2 + 0.01 / 4) ** -0.5
    found = bounds(np.eye(1), [block([5000, 5000], [[0.5], [-0.5]], [0.0, 0.0])], "moving", ball=2)
    assert found[0] == pytest.approx([-half, half])


def test_a_known_range_of_the_level_gives_a_second_ellipsoid_with_half_of_delta():
    blocks = [block([20, 20], np.eye(2), [1.0, 0.0])]
    both = bounds(GAP, blocks, "moving", delta=0.02, ball=1e4, level_range=0.5)
    assert both == pytest.approx(bounds(GAP, blocks, "steps", proxy=3.25, ball=1e4))
    assert bounds(GAP, blocks, "moving", delta=0.02, ball=1e4)[0, 1] > 100


def test_the_ellipsoid_holds_all_that_the_ball_and_the_rows_allow():
    rows = np.random.default_rng(1).normal(size=(3, 4)) * [1, 1, 0, 0.5]
    points = np.random.default_rng(2).uniform(-2, 2, (20_000, 3))
    allowed = np.linalg.norm(rows[:, -1] - points @ rows[:, :-1].T, axis=1) <= 1
    points = points[allowed & (np.linalg.norm(points, axis=1) <= 2)]
    found = Ellipsoid.within_ball(rows, np.array(2.0))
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
    line = Ellipsoid(np.ones(1), np.array([[3.0]]), BOUNDED)
    assert line.most(np.outer([2, 7], [2, 7])[None]) == pytest.approx(121)


def test_a_cut_binds_only_where_it_removes_the_least_point():
    disc = Ellipsoid(np.zeros((1, 1, 2)), np.eye(2)[None, None], np.array([[True]]))
    across, normals = np.tile([5.0, 0], (1, 1, 5, 1)), np.array([[0.6, 0.8]] * 3 + [[1, 0], [0, 0]])
    least = disc.least_within(across, normals[None, None], np.array([[-0.8, -0.28, 0, 3, -1]]))
    assert least[0] == pytest.approx([-5, -3 * 0.28 - 4 * 0.96, -4, 5, -5])


@pytest.mark.parametrize("segments", [1, 3])
def test_the_least_within_a_cut_agrees_with_cvxpy(segments):
    rng = np.random.default_rng(5)
    centres, roots = rng.normal(size=(segments, 3)), rng.normal(size=(segments, 3, 3))
    directions, normals = rng.normal(size=(2, segments, 8, 3))
    widths = np.linalg.norm(normals @ roots, axis=2).sum(axis=0)
    levels = np.einsum("gpd,gd->p", normals, centres) + np.linspace(-1.3, 0.9, 8) * widths
    stacked = take_rows(Ellipsoid(centres, roots, np.ones(segments, dtype=bool)), None)
    found = stacked.least_within(directions[None], normals[None], levels[None])[0]

    u = cp.Variable((segments, 3))
    theta = cp.vstack([centres[g] + roots[g] @ u[g] for g in range(segments)])

    def least(within):
        return np.array(
            [
                cp.Problem(
                    cp.Minimize(cp.sum(cp.multiply(directions[:, p], theta))),
                    [within, cp.sum(cp.multiply(normals[:, p], theta)) >= levels[p]],
                ).solve()
                for p in range(8)
            ]
        )

    assert found == pytest.approx(least(cp.norm(u, "fro") <= math.sqrt(segments)), abs=1e-5)
    assert (found <= least(cp.norm(u, axis=1) <= 1) + 1e-5).all()
