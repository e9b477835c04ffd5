"""Each formula of docs/proofs/certified-iv.md, against a figure worked from it."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from agents.adaptive.certified import sums
from agents.adaptive.certified.sums import Assumed, WeightedSums
from cpet_gym import Batch

GRID = 24 / 1.5 ** np.arange(68)
MASS = GRID * (0.8 * stats.norm.pdf(GRID) + 0.2 * stats.norm.pdf(GRID, scale=6))
WEIGHTS = np.array([[2.0, -1.0]])
# 40 pulls with mean 1 and 80 with mean 0.25, whose outcomes have the scatters 8 and 12.
BLOCK = Batch(
    np.array([40, 80]),
    np.array([[1.0, 1.0], [0.0, 0.25]]),
    np.array([np.diag([0.0, 8.0]), np.diag([0.0, 12.0])]),
)


def at_zero(forms):
    return forms[:, -1, -1]


def crossing(penalty, delta=0.01, scale=10.0):
    """Where the mixture reaches 1/δ, by bisection."""
    bets = GRID / scale
    costs = np.array([penalty(bet) for bet in bets])

    def excess(s):
        return np.logaddexp.reduce(bets * s - costs + np.log(MASS / MASS.sum())) + math.log(delta)

    return optimize.brentq(excess, 0, 1e4)


def margin(noise, variance=math.inf, weights=WEIGHTS, blocks=1):
    found = WeightedSums(np.array([10.0]), 1, noise)
    for _ in range(blocks):
        found.add(weights, BLOCK, variance)
    return found.margins(at_zero, 0.01, 0.001)[0]


def test_the_proxy_is_charged_for_each_squared_weight():
    # Σa² = 4·40 + 80.
    expected = crossing(lambda bet: bet**2 * 3 * 240 / 2)
    assert margin(Assumed(3.0)) == pytest.approx(expected, rel=1e-4)
    assert margin(Assumed(3.0), 3.0) == pytest.approx(expected, rel=1e-4)
    assert margin(Assumed(0.0)) == 0


def test_the_grid_comes_close_to_the_continuous_mixture():
    def mixture(s):
        def integrand(bet):
            density = 0.8 * stats.halfnorm.pdf(bet) + 0.2 * stats.halfnorm.pdf(bet, scale=6)
            return density * math.exp(bet * s - bet**2 * 25 / 2)

        return integrate.fixed_quad(np.vectorize(integrand), 0, 2, n=30)[0]

    found = sums.boundary(25 * sums.BETS[None] ** 2 / 2, 0.01)[0]
    assert mixture(found) == pytest.approx(100, rel=0.01)


def test_observed_scatter_is_charged_with_a_cubic_term():
    # Σa²y² = 4·(8 + 40) + (12 + 5), and Σ|a|³ = 8·40 + 80, for each of two blocks.
    cube = (3 / math.e) ** 1.5 / 3 * 4**1.5 * 400
    expected = crossing(lambda bet: 2 * (bet**2 * 209 / 2 + bet**3 * cube))
    assert margin(Assumed(4.0), 1.0, blocks=2) == pytest.approx(expected, rel=1e-4)
    assert margin(Assumed(4.0, 4.0), 1.1, blocks=2) == pytest.approx(expected, rel=1e-4)


def test_bounded_noise_is_charged_by_the_empirical_bernstein_inequality():
    def penalty(bet):
        c = bet * 2 * 4
        return 1e9 if c >= 1 else (-math.log1p(-c) - c) / 8**2 * 2 * 209

    assert margin(Assumed(4.0, 4.0), 0.9, blocks=2) == pytest.approx(crossing(penalty), rel=1e-4)


def test_a_stepping_level_pays_for_the_means_that_it_hides():
    # Σa²·scatter = 4·8 + 12. Four means are hidden in two blocks, the heaviest with a² = 4.
    hidden = 4 * 4 * (4 * 2 * math.log(2) + 4 * math.log(1000))
    cube = (3 / math.e) ** 1.5 / 3 * 4**1.5 * 800
    expected = crossing(lambda bet: bet**2 * (2 * 44 + hidden) / 2 + bet**3 * cube)
    found = margin(Assumed(4.0, level="steps"), 1.0, WEIGHTS + 5, blocks=2)
    assert found == pytest.approx(expected, rel=1e-4)


def test_a_few_pulls_under_a_stepping_level_are_charged_at_the_proxy():
    found = WeightedSums(np.ones(1), 1, Assumed(4.0, level="steps"))
    found.add(np.array([[8.0, -1.0]]), Batch(np.array([10, 80]), BLOCK.means, BLOCK.scatter), 1.0)
    assert (found.assumed[0], at_zero(found.scatter)[0]) == (4 * 640, 12)
    assert (found.largest[0], found.means_left_out, found.squares[0]) == (1, 1, 720)


def test_a_moving_level_pays_for_the_scatter_of_pairs():
    # 40 pairs of weight 2. The instruments' means lie 0.5 and 0.25 from the block's.
    variance = 160 * (8 / 40 + 2 * 0.5**2 + 12 / 80 + 2 * 0.25**2 + 2 * 2 / math.e * 3)
    expected = crossing(lambda bet: bet**2 * variance / 2)
    assert margin(Assumed(3.0, level="moving")) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("level", "expected"), [("fixed", [120, 120]), ("steps", [80, 60]), ("moving", [80, 60])]
)
def test_sums_lose_the_level_only_under_drift(level, expected):
    found = WeightedSums(np.ones(1), 1, Assumed(1.0, level=level))
    found.add(WEIGHTS + 1, BLOCK)
    assert found.sums[0] == pytest.approx(expected)


def test_pairing_mass_is_the_sum_over_pairs_of_instruments():
    rng = np.random.default_rng(0)
    counts, weights = rng.integers(0, 9, 7), rng.normal(size=(5, 7))
    weights -= (weights @ counts)[:, None] / counts.sum()
    for a, found in zip(weights, sums.pairing_mass(weights, counts), strict=True):
        flows = np.abs(a * counts)
        pairs = np.outer(flows, flows) * (np.outer(a, a) < 0) / flows[a > 0].sum()
        assert found == pytest.approx((pairs * np.maximum.outer(abs(a), abs(a))).sum(axis=1))


@pytest.mark.parametrize("levels", [(0, 0, 0, 0, 9), (0, 0, 0, 0, -9), (0, 1, 2, 3, 4)])
def test_no_path_of_the_level_beats_the_bet_on_average_over_all_orders(levels):
    bets, values = np.geomspace(1e-3, 3, 40), []
    for order in set(itertools.permutations([0, 1, 1, 2, 2])):
        found = WeightedSums(np.ones(1), 1, Assumed(0.0, level="moving"))
        found.add(np.array([[4.0, -1.5, -0.5]]), Batch.from_samples(order, [[0]] * 5, levels, 3))
        values.append(np.exp(bets * found.sums[0, -1] - bets**2 * found.scatter[0, -1, -1] / 2))
    assert np.mean(values, axis=0).max() <= 1


def test_the_three_elementary_inequalities():
    u = np.linspace(-8, 8, 160_001)
    bump = np.exp(u - u**2 / 2)
    assert (bump <= 1 + u + np.maximum(-u, 0) ** 3 / 3 + 1e-15).all()
    assert ((u**2 - 2 * u) * bump).max() == pytest.approx(2 / math.e)
    for reach in (1e-6, 0.1, 0.9):
        above = np.linspace(-reach, 5, 1000)
        slack = 1 + above - np.exp(above - sums.bernstein(np.array(reach)) * above**2)
        assert slack.min() == pytest.approx(0, abs=1e-12)
    assert sums.bernstein(np.array([0.0, 1.0])).tolist() == [0.5, math.inf]


def test_the_bound_on_squared_noise():
    assert sums.squares_bound(100, 0.01, 0.2) == pytest.approx(111.572 + 46.052, abs=1e-3)
