import json
import math

import numpy as np
import pytest

from cpet_gym import InputError, NotApplicableError, instances
from evaluation import evaluate
from evaluation.theory import bounds


def test_rho_star_has_its_closed_form_and_falls_with_gamma():
    """Two arms: `4 / (ε · max(gap, γ))²`."""
    instance = instances.interpolation([0.6, 0.5], 0.5)
    found = [bounds.rho_star(instance, gamma) for gamma in (0, 0.05, 0.4)]
    assert found == pytest.approx([1600, 1600, 100], rel=1e-3)
    tie = instances.interpolation([1, 1], 0.5)
    assert bounds.rho_star(tie) == bounds.non_adaptive_lower_bound(tie) == math.inf
    assert bounds.rho_star(tie, 0.4) == pytest.approx(100, rel=1e-3)


def test_rho_zero_and_m_follow_the_e_optimal_design():
    """For instruments e₁ and 2e₂ that design is (0.8, 0.2), so κ₀ = 0.8."""
    instance = instances.linear_sem(np.diag([1, 2]), None, np.diag([1, 0.5]), [1, 0])
    assert bounds.rho_zero(instance) == pytest.approx(1 / 0.8 + 1 / 0.2, rel=2e-3)
    assert bounds.burn_in(instance) == pytest.approx(32 / 0.25 / 0.8, rel=2e-3)
    assert bounds.burn_in(instance, 0.25) == pytest.approx(4 * bounds.burn_in(instance))
    assert bounds.burn_in(instances.soare()) == 1


def test_the_compliance_bound_holds_on_random_tables():
    rng = np.random.default_rng(0)
    for size, d in [(2, 2), (3, 3), (5, 5), (5, 3)] * 3:
        gamma = rng.dirichlet(np.ones(d), size)
        instance = instances.compliance(gamma, rng.normal(size=d))
        rows = np.linalg.pinv(gamma)
        printed = size * ((rows[:, None] - rows) ** 2).sum(axis=2).max()
        bound = bounds.compliance_bound(instance)
        assert bound.design_value == pytest.approx(printed)
        assert bounds.rho_star(instance) <= bound.rho_star * (1 + 1e-3)


def test_the_compliance_bound_is_attained_so_it_needs_its_factor_of_two():
    instance = instances.interpolation([1, 0.5], 0.3)
    assert bounds.compliance_bound(instance).rho_star == pytest.approx(
        bounds.rho_star(instance), rel=1e-3
    )


def test_on_the_worst_case_a_fixed_design_errs_at_the_lower_bound_but_not_far_above_it():
    instance = instances.worst_case(4)
    least = bounds.non_adaptive_lower_bound(instance)
    assert least == pytest.approx(25 * (2 + math.sqrt(3)) ** 2 * math.log(20) / 2, rel=1e-3)
    points = [int(least), int(6 * least)]
    for result in evaluate(
        instance, ["oracle", "uniform"], 150, budget=points[1], checkpoints=points
    ):
        at, above = result.curve()
        assert at["rate_interval"][1] < 0.95 < above["identification_rate"]


def test_weaker_instruments_need_samples_in_proportion_to_one_over_epsilon_squared():
    """A tenth of the strength and a hundred times the pulls leave the error rate as it was."""

    def rate(epsilon, budget):
        instance = instances.interpolation(epsilon=epsilon)
        row = evaluate(instance, ["uniform"], 250, budget=budget).summary()[0]
        return row["identification_rate"]

    strong = rate(0.1, 3000)
    assert strong < 0.9
    assert rate(0.01, 300_000) == pytest.approx(strong, abs=0.09)
    assert rate(0.01, 30_000) < strong - 0.2


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match=r"delta of at most 0\.05"):
        bounds.non_adaptive_lower_bound(instances.worst_case(), 0.1)
    with pytest.raises(NotApplicableError, match="LinearSEM does not have"):
        bounds.compliance_bound(instances.linear_sem())
    with pytest.raises(InputError, match="needs an Instance"):
        bounds.rho_zero("CPETLB-Soare-v0")
    with pytest.raises(InputError, match="gamma must be at least 0"):
        bounds.rho_star(instances.soare(), -1)


def test_describe_shows_the_bounds(cpet):
    env = "CPETLB-Interpolation-v0(theta=[0.6, 0.5], epsilon=0.5)"
    _, out, _ = cpet("describe", env, "--tolerance", 0.4)
    for text in ("γ = 0.4: 100", "design: 16", "burn-in: 1,024", "1,600 on ρ*", "a yardstick"):
        assert text in out
    facts = json.loads(cpet("describe", "CPETLB-WorstCase-v0", "--delta", 0.01, "--json")[1])
    assert facts["bounds"]["compliance"] is None
    assert facts["bounds"]["non_adaptive"] == {
        "samples": pytest.approx(802, abs=1),
        "delta": 0.01,
        "gaussian": True,
    }
