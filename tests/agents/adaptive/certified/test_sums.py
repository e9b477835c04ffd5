"""Each formula of docs/proofs/certified-iv.md, against a figure worked from it."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, optimize

from agents.adaptive.certified import sums
from agents.adaptive.certified.sums import Assumed, Charges, WeightedSums
from cpet_gym import Batch

GRID = 2 / 1.5 ** np.arange(56)
WEIGHTS = np.array([2.0, -1.0]) / 10
# 40 pulls with mean 1 and 80 with mean 0.25, whose outcomes have the scatters 8 and 12.
BLOCK = Batch(
    np.array([40, 80]),
    np.array([[1.0, 1.0], [0.0, 0.25]]),
    np.array([np.diag([0.0, 8.0]), np.diag([0.0, 12.0])]),
)


def density(bet):
    """Over the logarithm of the bets."""
    return 1 / (1 + (np.log(9 / bet**2 / 20_000) / math.log(100)) ** 4)


def crossing(penalty, delta=0.01):
    """Where the mixture reaches 1/δ, by bisection. The penalty's bets are for whole weights."""
    costs = np.array([penalty(bet / 10) for bet in GRID])
    log_mass = np.log(density(GRID) / density(GRID).sum())

    def excess(s):
        return np.logaddexp.reduce(GRID * s - costs + log_mass) + math.log(delta)

    return optimize.brentq(excess, 0, 1e4)


def summed(proxy, level="fixed", weights=WEIGHTS, block=BLOCK, blocks=1, segments=1, **charged):
    """One sum, whose segments all have this block. Without `charged`, the proxy is charged."""
    block = Batch.stack([Batch.stack([block] * segments)])
    noise = Assumed(np.array([[proxy]]), *np.full((4, 1, 1), np.inf), level)
    charges = Charges.observed(block, 0.0)
    charged = {name: getattr(charges, name) + value for name, value in charged.items()}
    charges = replace(charges, reads=charges.reads & bool(charged), **charged)
    found = WeightedSums.empty((1, segments, 1), 1)
    for _ in range(blocks):
        found.add(np.tile(weights, (1, segments, 1, 1)), block, charges, noise)
    return found


def margin(found):
    """At θ = 0."""
    return sums.boundary(
        found.penalties(found.scatter[..., -1, -1], True), sums.prior(), 0.01
    ).item()


def test_the_proxy_is_charged_for_each_squared_weight():
    # Σa² = 4·40 + 80.
    assert margin(summed(3.0)) == pytest.approx(
        crossing(lambda bet: bet**2 * 3 * 240 / 2), rel=1e-3
    )


@pytest.mark.parametrize("variance", [1, 1e2, 1e5, 1e12])
def test_newtons_steps_end_just_above_the_margin(variance):
    found = sums.boundary(variance * GRID**2 / 2, sums.prior(), 0.01)
    mixture = [
        sums.prior() @ np.exp(GRID * s - variance * GRID**2 / 2) for s in (found, 0.999999 * found)
    ]
    assert mixture[1] < 100 <= mixture[0] * (1 + 1e-12)


def test_the_grid_comes_close_to_the_continuous_mixture():
    found = sums.boundary(2500 * GRID**2 / 2, sums.prior(), 0.01)

    def mean(function):
        def integrand(log_bet):
            return density(math.exp(log_bet)) * function(math.exp(log_bet))

        return integrate.quad(integrand, -22, 0.9, points=[-2.8])[0]

    mixture = mean(lambda bet: math.exp(bet * found - bet**2 * 2500 / 2)) / mean(lambda bet: 1)
    assert mixture == pytest.approx(100, rel=0.05)


def test_a_horizon_moves_the_weight_to_the_bets_that_can_win_in_time():
    limited = sums.prior(5000)
    assert (limited > 0).tolist() == (9 / GRID**2 <= 10_000).tolist()
    assert limited.sum() == pytest.approx(1)
    assert sums.prior(1).tolist() == [1] + [0] * 55
    margins = [sums.boundary(2000 * GRID**2 / 2, each, 0.1) for each in (limited, sums.prior())]
    assert margins[0] < 0.95 * margins[1]


def test_observed_scatter_is_charged_with_a_slack_and_a_fourth_power():
    # Σa²y² = 4·(8 + 40) + (12 + 5), and Σa⁴ = 16·40 + 80, for each of two blocks.
    expected = crossing(lambda bet: 2 * (bet**2 * 1.25 * 209 / 2 + bet**4 * 720 * 3**4))
    assert margin(summed(4.0, blocks=2, slack=0.25, tails=3.0)) == pytest.approx(expected, rel=1e-3)


def test_bounded_noise_is_charged_by_the_empirical_bernstein_inequality():
    def penalty(bet):
        c = bet * 2 * 4
        return 1e9 if c >= 1 else (-math.log1p(-c) - c) / 8**2 * 2 * 209

    assert margin(summed(4.0, blocks=2, span=4.0)) == pytest.approx(crossing(penalty), rel=1e-3)


def test_a_bet_that_could_lose_everything_is_void_even_if_nothing_has_varied():
    found = summed(4.0, block=BLOCK.rescaled(0.0), span=40.0)
    assert (found.penalties(np.zeros((1, 1, 1)), True)[0, 0] > 1e100).tolist() == list(
        GRID >= 1 / 8
    )


@pytest.mark.parametrize("charged", [{}, {"span": 4.0}, {"slack": 0.25, "tails": 3.0}])
def test_segments_add_up_as_blocks_do(charged):
    assert margin(summed(4.0, segments=3, **charged)) == pytest.approx(
        margin(summed(4.0, blocks=3, **charged))
    )


def test_a_stepping_level_hides_each_instruments_mean():
    # Σa²·scatter = 4·8 + 12. Four means are hidden in two blocks, the heaviest with a² = 4.
    found = summed(4.0, "steps", WEIGHTS + 5, blocks=2, slack=0.25)
    assert found.scatter[..., -1, -1].item() == pytest.approx(1.25 * 2 * 44 / 100)
    assert (found.largest.item(), found.means_left_out.item()) == pytest.approx((1.25 * 0.04, 4))


def test_a_few_pulls_under_a_stepping_level_are_charged_at_the_proxy():
    block = Batch(np.array([10, 80]), BLOCK.means, BLOCK.scatter)
    found = summed(4.0, "steps", np.array([8.0, -1.0]), block, slack=0.0)
    assert (found.assumed.item(), found.scatter[..., -1, -1].item()) == (4 * 640, 12)
    assert (found.largest.item(), found.means_left_out.item(), found.squares.item()) == (1, 1, 720)


def test_a_moving_level_pays_for_the_scatter_of_pairs():
    # 40 pairs of weight 2. The instruments' means lie 0.5 and 0.25 from the block's.
    variance = 160 * (8 / 40 + 2 * 0.5**2 + 12 / 80 + 2 * 0.25**2 + 2 * 2 / math.e * 3)
    expected = crossing(lambda bet: bet**2 * variance / 2)
    assert margin(summed(3.0, "moving")) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("level", "expected"), [("fixed", [120, 120]), ("steps", [80, 60]), ("moving", [80, 60])]
)
def test_sums_lose_the_level_only_under_drift(level, expected):
    assert summed(1.0, level, 10 * WEIGHTS + 1).totals.ravel() == pytest.approx(expected)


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
        block = Batch.from_samples(order, [[0]] * 5, levels, 3)
        found = summed(0.0, "moving", np.array([4.0, -1.5, -0.5]), block)
        total, squares = found.totals[..., -1].item(), found.scatter[..., -1, -1].item()
        values.append(np.exp(bets * total - bets**2 * squares / 2))
    assert np.mean(values, axis=0).max() <= 1


def test_the_elementary_inequalities_of_a_moving_level_and_a_bounded_noise():
    u = np.linspace(-8, 8, 160_001)
    assert ((u**2 - 2 * u) * np.exp(u - u**2 / 2)).max() == pytest.approx(2 / math.e)
    for reach in (1e-6, 0.1, 0.9):
        above = np.linspace(-reach, 5, 1000)
        slack = 1 + above - np.exp(above - sums.bernstein(np.array(reach)) * above**2)
        assert slack.min() == pytest.approx(0, abs=1e-12)
    assert sums.bernstein(np.array([0.0, 1.0])).tolist() == [0.5, math.inf]


def test_the_bound_on_squared_noise():
    assert sums.squares_bound(100, 0.01, 0.2) == pytest.approx(111.572 + 46.052, abs=1e-3)
