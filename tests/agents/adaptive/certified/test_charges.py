"""The fourth-moment charge and the control variate of docs/proofs/certified-iv.md."""

import math

import numpy as np
import pytest
from scipy import stats

from agents.adaptive.certified import charges
from agents.adaptive.certified.ellipsoid import Ellipsoid
from agents.adaptive.certified.sums import Assumed
from cpet_gym import Batch

ARMS = np.array([[0.8, 0.2], [0.0, 1.0]])


@pytest.mark.parametrize("slack", [1e-3, 0.05, 0.25, 2 / 3, 5])
def test_the_price_of_the_tail_covers_what_the_square_leaves(slack):
    u = np.linspace(-20, 20, 400_001)
    excess = np.exp(u - (1 + slack) * u**2 / 2) - 1 - u
    assert (excess <= charges.tail_price(slack) * np.maximum(-u, 0) ** 4 + 1e-15).all()
    if slack < 0.1:
        assert (excess > 0.8 * charges.tail_price(slack) * u**4 + 1e-15).any()


def test_the_price_at_a_slack_of_two_thirds():
    assert charges.tail_price(2 / 3) == pytest.approx(1 / 3)


def test_no_noise_of_proxy_one_has_a_larger_one_sided_fourth_moment():
    assert pytest.approx(2.16536, abs=1e-5) == charges.FOURTH_NORM**4
    # A jump of chance q has Kearns and Saul's proxy, which is the least valid one.
    q = np.linspace(1e-4, 0.499, 1000)
    proxies = (1 - 2 * q) / (2 * np.log((1 - q) / q))
    assert (q * (1 - q) ** 4 / proxies**2).max() < charges.FOURTH_NORM**4
    assert stats.norm.moment(4) / 2 < charges.FOURTH_NORM**4


def test_controlled_pulls_are_those_of_the_residual_about_the_known_means():
    x, y = np.array([[1.0, 0], [0, 1], [0, 1], [0, 1]]), np.array([1.0, 0.0, 2.0, 5.0])
    pulled, slope = np.array([0, 0, 0, 1]), np.array([0.5, 3.0])
    wanted = Batch.from_samples(pulled, ARMS[pulled], y - (x - ARMS[pulled]) @ slope, 2)
    raw = Batch.from_samples(pulled, x, y, 2)
    found = charges.controlled(
        Batch.stack([raw, raw]),
        np.array([ARMS] * 2),
        np.array([slope] * 2),
        np.array([True, False]),
    )
    assert found.means == pytest.approx(np.array([wanted.means, raw.means]))
    assert found.scatter == pytest.approx(np.array([wanted.scatter, raw.scatter]))


def norms(eta_proxy=np.inf, is_choice=True, root=0.0, is_bounded=True):
    """For θ̂ − β = (0, 5), and an ellipsoid that is a ball of radius `root`."""
    noise = Assumed(*np.ones((4, 1, 1)), np.array([[eta_proxy]]), is_choice=is_choice)
    centre, ball = np.array([[[1.0, 7.0]]]), root * np.eye(2)[None, None]
    ellipsoid = Ellipsoid(centre, ball, np.array([[is_bounded]]))
    slope = np.array([[[1.0, 2.0]]])
    return charges.control_norms(noise, ARMS[None, None], slope, ellipsoid).ravel()


def test_a_choice_has_its_exact_fourth_moment():
    # Under the first instrument, the term is −1 with the chance 0.8, and else 4.
    assert norms() == pytest.approx([(0.2 * 4**4) ** 0.25, 0])
    # The rarer η has the length 0.8·√2.
    assert norms(root=0.5)[0] == pytest.approx(0.2**0.25 * (4 + 0.4 * math.sqrt(2)))


def test_any_other_treatment_needs_the_proxy_of_eta():
    wanted = [math.sqrt(4 * 9 / math.e) * (5 + 0.5 * math.sqrt(2))] * 2
    assert norms(9, is_choice=False, root=0.5) == pytest.approx(wanted)
    assert np.isinf([norms(is_choice=False), norms(is_bounded=False)]).all()


def test_the_bound_holds_for_every_theta_of_the_ellipsoid():
    angles = np.linspace(0, 2 * math.pi, 100)
    excess = np.array([0.0, 5.0]) + 30 * np.column_stack([np.cos(angles), np.sin(angles)])
    terms = excess @ (np.eye(2) - ARMS[0]).T
    largest = max((np.maximum(sign * terms, 0) ** 4 @ ARMS[0]).max() for sign in (1, -1))
    assert largest**0.25 <= norms(root=30)[0] < 1.01 * largest**0.25
