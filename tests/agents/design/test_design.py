import itertools
import json

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agents import design
from agents.design import minimax, result
from cpet_gym import InputError, NotIdentifiedError


def elfving(arms, directions):
    """The optimum by cvxpy: each direction is a combination of the arms with a small cost."""
    lam, worst = cp.Variable(len(arms), nonneg=True), cp.Variable()
    information = arms.T @ cp.diag(lam) @ arms
    limits = [cp.matrix_frac(y, information) <= worst for y in directions]
    return cp.Problem(cp.Minimize(worst), [cp.sum(lam) == 1, *limits]).solve(cp.CLARABEL)


def test_designs_match_the_reference(shared):
    for case in json.loads((shared / "reference/designs.json").read_text()):
        found = design.xy_optimal(case["arms"], case["targets"])
        assert found.certified
        assert found.value == pytest.approx(case["value"], rel=1e-3), case["name"]
        assert found.lower_bound <= case["value"] * (1 + 1e-5)
        assert design.design_value(case["arms"], found.weights, case["targets"]) == pytest.approx(
            found.value
        )


@pytest.mark.parametrize("seed", range(3))
def test_each_design_brackets_cvxpy(seed):
    rng = np.random.default_rng(seed)
    arms, targets, theta = rng.normal(size=(9, 3)), rng.normal(size=(4, 3)), rng.normal(size=3)
    pairs = np.array([a - b for a, b in itertools.combinations(targets, 2)])
    best = targets[(targets @ theta).argmax()]
    rivals = np.array(
        [(best - w) / max((best - w) @ theta, 0.5) for w in targets if any(w != best)]
    )
    lam = cp.Variable(9, nonneg=True)
    smallest = cp.Problem(
        cp.Maximize(cp.lambda_min(arms.T @ cp.diag(lam) @ arms)), [cp.sum(lam) == 1]
    )
    for found, optimum in [
        (design.xy_optimal(arms, targets), elfving(arms, pairs)),
        (design.directional(arms, targets), elfving(arms, targets)),
        (design.rho_star(arms, targets, theta, 0.5), elfving(arms, rivals)),
        (design.e_optimal(arms), 1 / smallest.solve(cp.CLARABEL)),
    ]:
        assert found.certified
        assert found.lower_bound * (1 - 1e-5) <= optimum <= found.value * (1 + 1e-5)


@settings(max_examples=80)
@given(st.integers(0, 10**6), st.booleans())
def test_badly_scaled_and_singular_problems_are_certified(seed, singular):
    rng = np.random.default_rng(seed)
    d = rng.integers(1, 8)
    arms = rng.normal(size=(d + rng.integers(30), d))
    arms *= np.exp(2 * rng.normal(size=(len(arms), 1))) * np.exp(2 * rng.normal(size=d))
    directions = (
        arms[:2] if singular else rng.normal(size=(12, d)) * np.exp(3 * rng.normal(size=(12, 1)))
    )
    for found in (
        design.directional(np.vstack([arms, arms[:1]]), directions),
        design.e_optimal(arms),
    ):
        assert found.certified
        assert found.weights.min() >= 0
        assert found.weights.sum() == pytest.approx(1)


def test_many_arms_reach_the_kiefer_wolfowitz_value():
    arms = np.random.default_rng(0).normal(size=(600, 7))
    assert design.directional(arms, arms).value == pytest.approx(7, rel=1e-3)


def test_an_unfinished_solve_says_so(monkeypatch):
    monkeypatch.setattr(minimax, "MAX_STEPS", 1)
    arms = np.random.default_rng(123).normal(size=(8, 3))
    with pytest.warns(design.UncertifiedDesignWarning, match="not certified"):
        assert not design.xy_optimal(arms, arms).certified
    design.clear_cache()


def test_a_direction_outside_the_span_is_refused_by_name():
    with pytest.raises(NotIdentifiedError, match="direction 1 lies outside the span"):
        design.directional([[1, 0, 0], [0, 1, 0]], [[1, 1, 0], [0, 1, 1]])
    with pytest.raises(NotIdentifiedError, match="target 0 to target 2 lies outside the span"):
        design.xy_optimal([[1, 0, 0], [0, 1, 0]], np.eye(3))
    with pytest.raises(NotIdentifiedError, match="span all 3"):
        design.e_optimal([[1, 0, 0], [0, 1, 0]])
    assert design.design_value(np.eye(3), [0.5, 0.5, 0], np.eye(3)) == np.inf


def test_rho_star_refuses_a_tie_unless_gaps_are_floored():
    with pytest.raises(NotIdentifiedError, match="tie"):
        design.rho_star(np.eye(2), np.eye(2), [1, 1])
    assert design.rho_star(np.eye(2), np.eye(2), [1, 1], 0.1).value == pytest.approx(400, rel=1e-3)


def test_oversized_designs_are_refused():
    with pytest.raises(InputError, match="the limit is 2,000"):
        design.xy_optimal(np.eye(2), np.ones((5000, 2)))


def test_solves_are_cached_in_bounded_memory():
    design.clear_cache()
    first = design.xy_optimal(np.eye(2), np.eye(2))
    assert design.xy_optimal(np.eye(2), np.eye(2)) is first
    assert not first.weights.flags.writeable
    for other in np.arange(result.CAPACITY):
        result.cached(lambda _: first, other)
    assert design.xy_optimal(np.eye(2), np.eye(2)) is not first


@given(
    st.lists(st.just(0.0) | st.floats(1e-9, 1), min_size=1, max_size=12).filter(any),
    st.integers(0, 500) | st.integers(0, 10**13),
)
def test_rounding_costs_at_most_omega(weights, extra):
    lam = np.array(weights) / sum(weights)
    samples = design.minimum_samples(lam) + extra
    counts = design.round_design(lam, samples)
    assert counts.sum() == samples
    assert np.array_equal(counts > 0, lam > 0)
    assert (counts * (1 + design.OMEGA) >= samples * lam).all()


@given(st.lists(st.integers(0, 10**12), min_size=1, max_size=12).filter(any), st.floats(0, 1))
def test_a_part_of_a_proposal_never_exceeds_it(counts, share):
    part = design.apportion(np.array(counts), int(share * sum(counts)))
    assert part.sum() == int(share * sum(counts))
    assert (part <= counts).all()


@pytest.mark.parametrize(
    "weights",
    [[1, 1, 1], [1, 1, 0, 1, 1, 1, 1], [np.e, np.pi, np.e], [1, np.e, np.pi, np.pi, np.e, 1]],
)
def test_the_last_bits_of_equal_weights_move_no_pull(weights):
    rng = np.random.default_rng(0)
    for samples in [*range(6, 40), *range(26_350_000, 26_350_020)]:
        expected = design.round_design(weights, samples).tolist()
        for _ in range(5):
            noisy = weights * (1 + 1e-14 * rng.standard_normal(len(weights)))
            assert design.round_design(noisy, samples).tolist() == expected
