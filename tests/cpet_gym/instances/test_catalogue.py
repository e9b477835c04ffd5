import json

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from agents.design import rho_star
from agents.estimators import ols, two_stage_least_squares
from cpet_gym import CPETEnv, InputError, Problem, instances
from cpet_gym.noise import MATCH_FROM
from cpet_gym.support.literals import parse_call
from evaluation import floor


def test_instances_match_the_reference_figures(shared):
    for text, expected in json.loads((shared / "reference/instances.json").read_text()).items():
        name, arguments = parse_call(text)
        instance = gym.make(name, **arguments).unwrapped.instance
        np.testing.assert_allclose(instance.gamma, expected["gamma"], rtol=1e-9)
        assert instance.best == expected["best"]
        assert instance.problem().noise_bound == pytest.approx(expected["noise_bound"])
        design = rho_star(instance.arms, instance.targets, instance.theta)
        assert design.value == pytest.approx(expected["rho_star"], rel=1e-3)
        np.testing.assert_allclose(design.weights, expected["oracle_design"], atol=2e-3)
        for of in ("nu", "epsilon", "epsilon_given_x"):
            np.testing.assert_allclose(
                instance.variances(of), expected[f"variance_{of}"], rtol=1e-5
            )
        for delta in (0.1, 0.01):
            floors = [floor(instance, delta, hidden) for hidden in (False, True)]
            assert floors == pytest.approx(list(expected["floor"][f"delta={delta}"].values()), 1e-3)


def test_rows_of_gamma_are_the_instruments():
    gamma, normal = instances.jump_around().gamma, stats.norm(scale=0.275**0.5)
    assert gamma[1, 0] == pytest.approx(normal.cdf(-0.5))
    assert gamma[0, 1] == pytest.approx(normal.cdf(1.5) - normal.cdf(0.5))


def test_location_cells_have_the_moments_of_truncated_normals():
    noise, sd = instances.jump_around(np.zeros(6)).noise, 0.275**0.5
    for x, (low, high) in {
        0: (-np.inf, -1.5),
        2: (-0.5, 0.5),
        4: (1.5, 2.5),
        5: (2.5, np.inf),
    }.items():
        expected = stats.truncnorm(low / sd, high / sd, scale=sd).stats("mvsk")
        found = (
            noise.means[2, x],
            noise.variances[2, x],
            noise.skewness[2, x],
            noise.kurtosis[2, x] - 3,
        )
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("build", [instances.jump_around, instances.interpolation])
def test_matched_moments_follow_the_exact_law_at_the_threshold(build):
    noise, rng = build().noise, np.random.default_rng(0)
    counts = np.zeros(noise.gamma.shape, dtype=np.int64)
    counts[0, 2] = MATCH_FROM
    matched = np.array([[part[0, 2] for part in noise.draw_sums(rng, counts)] for _ in range(4000)])
    rows = noise.draw_outcomes(rng, np.full(40_000 * MATCH_FROM, 2)).reshape(-1, MATCH_FROM)
    exact = np.column_stack([rows.mean(axis=1), rows.var(axis=1) * MATCH_FROM])
    assert stats.ks_2samp(matched, exact).statistic.max() < 0.03
    assert np.corrcoef(matched.T)[0, 1] == pytest.approx(np.corrcoef(exact.T)[0, 1], abs=0.04)


def test_exact_mode_draws_every_user():
    env = gym.make("CPETLB-JumpAround-v0", exact=True).unwrapped
    env.reset(seed=0)
    batch = env.pull([1_200_000, 0, 5, 0, 0, 0])
    assert batch.counts.tolist() == [1_200_000, 0, 5, 0, 0, 0]
    np.testing.assert_allclose(
        batch.scatter[0] / 1.2e6, env.instance.noise.population().scatter[0], atol=3e-3
    )
    with pytest.raises(InputError, match="exact mode"):
        env.pull([10**10] * 6)
    assert env.pull([10**10] * 6, exact=False).total == 6 * 10**10


@pytest.mark.parametrize(
    "instance",
    [
        instances.compliance(),
        instances.compliance(outcome="binary"),
        instances.linear_sem(),
        instances.membership(),
    ],
    ids=repr,
)
def test_naive_means_mislead_where_2sls_does_not(instance):
    env = CPETEnv(instance)
    env.reset(seed=0)
    batch = env.pull([10**10] * len(instance.instruments))
    assert (instance.targets @ ols(batch)).argmax() != instance.best
    np.testing.assert_allclose(
        two_stage_least_squares(batch, instance.instruments), instance.theta, atol=1e-3
    )


@pytest.mark.parametrize(
    "instance",
    [
        instances.jump_around(),
        instances.interpolation(),
        instances.compliance(bias=[-20, 0, 5]),
        instances.compliance(outcome="binary"),
        instances.linear_sem(),
    ],
    ids=repr,
)
def test_the_bounds_dominate_the_moment_generating_functions(instance):
    rng, problem = np.random.default_rng(0), instance.problem()
    for z in range(problem.n_instruments):
        rows = instance.noise.draw(rng, z, 100_000)
        epsilon = rows[:, -1] - rows[:, :-1] @ instance.theta
        nu = rows[:, -1] - instance.arms[z] @ instance.theta
        for noise, proxy in ((epsilon, problem.epsilon_bound), (nu, problem.noise_bound)):
            for tilt in (-1, 1):
                assert np.log(np.exp(tilt * noise / proxy**0.5).mean()) < 0.5 + 0.02


def test_a_binary_outcome_is_zero_or_one():
    rows = instances.compliance(outcome="binary").noise.draw(np.random.default_rng(0), 0, 200)
    assert set(rows[:, -1]) == {0, 1}


def test_a_permutation_names_the_promoted_treatments():
    assert instances.interpolation(permutation=[1, 2, 3, 0]).gamma.argmax(axis=1).tolist() == [
        1,
        2,
        3,
        0,
    ]


def test_full_compliance_has_no_noise():
    batch = CPETEnv(instances.interpolation(epsilon=1)).pull([5, 500, 5, 5])
    np.testing.assert_allclose(batch.y_means, [0.5, 0.583, 0.67, 0.75])
    np.testing.assert_allclose(batch.scatter, 0, atol=1e-20)


def test_the_worst_case_meets_the_corollary():
    instance = instances.worst_case(7)
    assert instance.variances("nu").min() >= 7 * instance.theta @ instance.theta


def test_the_noise_is_not_the_stream_of_an_agent_with_the_same_seed():
    env = CPETEnv(instances.soare())
    env.reset(seed=5)
    noise = [env.step(1)[1] for _ in range(32)]
    assert not np.isin(np.abs(noise), np.abs(np.random.default_rng(5).standard_normal(1000))).any()


def test_editing_an_argument_changes_nothing():
    theta = np.array([1.0, 0.0])
    instance = instances.jump_around(theta)
    theta[0] = -5
    assert instance.theta[0] == 1


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("JumpAround", {"theta": [1, np.nan]}, r"theta\[1\] is nan"),
        ("JumpAround", {"theta": [1, 1e200]}, "at most 1e"),
        ("JumpAround", {"theta": [[1, 2]]}, "list of numbers"),
        ("JumpAround", {"theta": ["1", "2"]}, "list of numbers"),
        ("JumpAround", {"theta": [1]}, "at least two"),
        ("JumpAround", {"theta": [0] * 10**5}, "the limit is 200"),
        ("JumpAround", {"preference_variance": 0}, "preference_variance must be"),
        ("JumpAround", {"thetta": [1, 2]}, "Did you mean 'theta'"),
        ("Interpolation", {"epsilon": 0}, "rank-deficient"),
        ("Interpolation", {"epsilon": 1.5}, "epsilon must be in"),
        ("Interpolation", {"permutation": [0, 0, 1, 2]}, "each of 0 to 3 once"),
        ("Compliance", {"gamma": [[0.5, 0.6], [0, 1]], "theta": [1, 0]}, "row 0 sums to 1.1"),
        ("Compliance", {"gamma": [[1.5, -0.5], [0, 1]], "theta": [1, 0]}, "row 0 holds -0.5"),
        ("Compliance", {"gamma": [[0.5, 0.5]] * 2, "theta": [1, 0]}, "rank-deficient"),
        ("Compliance", {"gamma": [[0.5, 0.5]], "theta": [1, 0]}, "fewer rows"),
        ("Compliance", {"gamma": [[1, 0], [1]]}, "rows of one length"),
        ("Compliance", {"bias": [1, 2]}, r"bias must have shape \(3,\)"),
        ("Compliance", {"noise_sd": -1}, "noise_sd must be"),
        ("Compliance", {"outcome": "binry"}, "Did you mean 'binary'"),
        ("Compliance", {"outcome": "binary", "theta": [2, 0, 0]}, "to be a probability"),
        ("LinearSEM", {"noise_cov": np.diag([1, 1, 1, -1])}, "positive semi-definite"),
        ("LinearSEM", {"noise_cov": np.triu(np.ones((4, 4)))}, "symmetric"),
        ("LinearSEM", {"noise_cov": np.eye(3)}, r"shape \(4, 4\)"),
        ("LinearSEM", {"instruments": [[1, 0, 0], [0, 1, 0]]}, "only 2 of its 3"),
        ("LinearSEM", {"targets": [[1, 0, 0]]}, "at least two targets"),
        ("Soare", {"d": 10**9}, "d must be from 2 to 200"),
        ("Transductive", {"d": 5}, "even"),
        ("Replay", {}, "needs the argument 'log'"),
    ],
)
def test_bad_arguments_are_refused_by_name(name, arguments, message):
    with pytest.raises(InputError, match=message):
        gym.make(f"CPETLB-{name}-v0", **arguments)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([1, 2], "one entry per instrument"),
        ([1, -2, 3], "negative"),
        ([1, 0.5, 3], "whole numbers"),
        ([1, np.nan, 3], "NaN"),
        (np.full(3, 2**62), "the limit is"),
        ([10**25, 0, 0], "the limit is"),
    ],
)
def test_bad_counts_are_refused(counts, message):
    with pytest.raises(InputError, match=message):
        CPETEnv(instances.compliance()).pull(counts)


@pytest.mark.parametrize("delta", [0, 1, -0.1, float("nan"), "0.1"])
def test_delta_must_be_a_probability(delta):
    with pytest.raises(InputError, match="delta must be"):
        Problem(np.eye(2), np.eye(2), delta)


@pytest.mark.parametrize("offset", [1e7, 1e9, 1e11])
def test_the_floor_does_not_depend_on_the_outcomes_offset(offset):
    for build in (instances.compliance, instances.jump_around):
        moved = build(theta=build().theta + offset)
        for hidden in (False, True):
            assert floor(moved, 0.1, hidden) == pytest.approx(floor(build(), 0.1, hidden), rel=0.01)


def test_there_is_no_floor_from_a_delta_of_one_half_on():
    assert [floor(instances.compliance(), delta) for delta in (0.5, 0.999)] == [0, 0]
