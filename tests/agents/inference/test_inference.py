import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from agents.design import directional
from agents.inference import Evidence, Model, threshold
from agents.inference.allocation import hardness_shares, top_up
from agents.inference.evidence import Data
from agents.inference.fit import estimate
from agents.inference.stopping import Rule, bounds
from cpet_gym import Batch, instances
from cpet_gym.noise import stacks
from cpet_gym.support.arrays import stack_rows
from evaluation.scores.statistics import excess_p_value


def pulled(instance, counts, seed=0):
    counts = np.broadcast_to(counts, len(instance.instruments)).astype(np.int64)
    return instance.noise.pull(np.random.default_rng(seed), counts)


def weighed(instance, batch, hide_gamma=True, delta=0.1):
    return Evidence(Model(instance.problem(hide_gamma=hide_gamma)), batch, delta)


@pytest.mark.parametrize("delta", [0.5, 0.1, 1e-6])
def test_the_threshold_spends_nearly_all_of_delta_over_all_time(delta):
    def rate(log_time):
        z = math.sqrt(threshold(round(math.exp(log_time)), delta))
        return z * stats.norm.pdf(z) / 2

    times = np.geomspace(math.log(20), 500, 300)
    assert np.trapezoid(list(map(rate, times)), times) == pytest.approx(0.94 * delta, rel=0.02)


@pytest.mark.parametrize("growth", [0.01, 0.1, 1, 10])
def test_pure_noise_crosses_the_threshold_with_a_chance_near_but_below_delta(growth):
    rng, paths = np.random.default_rng(0), 8000
    total, crossed, time = np.zeros(paths), np.zeros(paths, bool), 0
    while time < 1e14:
        step = max(math.ceil(time * growth), 20 - time)
        total += math.sqrt(step) * rng.standard_normal(paths)
        time += step
        crossed |= total > math.sqrt(time * threshold(time, 0.1, growth))
    assert (0.02 if growth > 1 else 0.06) < crossed.mean() < 0.1


@pytest.mark.parametrize("hide_gamma", [False, True])
@pytest.mark.parametrize("build", [instances.jump_around, instances.linear_sem])
def test_standard_errors_match_the_spread_of_the_estimates(build, hide_gamma):
    instance = build()
    model = Model(instance.problem(hide_gamma=hide_gamma))
    direction = instance.targets[[0]] - instance.targets[[3]]
    counts = np.full((600, len(instance.instruments)), 2000)
    batches = stacks.stack([instance.noise] * 600).pull(np.random.default_rng(0), counts)
    fits = estimate(stack_rows([model] * 600), batches)
    errors = np.linalg.norm(direction @ fits.root, axis=-1)
    scores = (fits.value(direction) - direction @ instance.theta) / errors
    assert stats.kstest(np.ravel(scores), "norm").pvalue > 0.01


def test_a_known_gamma_removes_the_noise_that_x_explains():
    instance = instances.jump_around()
    batch = pulled(instance, 10**6)
    for hide_gamma, kind in [(False, "epsilon_given_x"), (True, "epsilon")]:
        variances = weighed(instance, batch, hide_gamma).fit.variances
        assert variances == pytest.approx(instance.variances(kind), rel=0.05)


def test_with_two_instruments_the_interval_is_fiellers():
    instance = instances.compliance([[0.501, 0.499], [0.499, 0.501]], [1, 0], [0, 3], 0.2)
    evidence = weighed(instance, batch := pulled(instance, 8_000_000))

    def excess(gap):
        residuals = batch.y_means - gap * batch.x_means[:, 0]
        variance = batch.residual_squares(np.array([gap, 0])).sum() / 8_000_000**2
        return (residuals[0] - residuals[1]) ** 2 / variance - evidence.level

    centre = evidence.fit.value(np.array([[1.0, -1.0]]))[0]
    ends = [optimize.brentq(excess, centre, far) for far in (-100, 100)]
    assert evidence.bounds(np.array([[1.0, -1.0]]))[0] == pytest.approx(
        ends, abs=1e-3 * np.ptp(ends)
    )


@pytest.mark.parametrize("strength", [0.001, 0.02, 0.3])
@pytest.mark.parametrize("size", [2, 8])
def test_intervals_cover_at_every_look_and_any_strength(size, strength):
    uptake = 0.5 + strength * np.linspace(-1, 1, size)
    instance = instances.compliance(np.column_stack([uptake, 1 - uptake]), [0.1, 0], [0, 3], 0.2)
    rng, trials = np.random.default_rng(0), 200
    model = stack_rows([Model(instance.problem(hide_gamma=True))] * trials)
    data, ends = Data.of(model, Batch.empty(size, 2, (trials,)), None), []
    noises = stacks.stack([instance.noise] * trials)
    for step in 20 * 2 ** np.arange(12):
        data = data.plus(noises.pull(rng, np.full((trials, size), step)))
        contrasts, sample = data.summaries(np.tile([[1.0, -1.0]], (trials, 1, 1)))
        thresholds = np.full((trials, 1), threshold(data.seen.totals[0], 0.1))
        found = bounds(Rule(model.goal, 0.1), contrasts, sample, thresholds)[:, 0]
        ends.append(np.where(data.fit.identified[:, None], found, [-np.inf, np.inf]))
    misses = (np.array(ends) * [1, -1] > [0.1, -0.1]).any(axis=0).sum(axis=0)
    assert excess_p_value(misses.max(), trials, 0.1) > 0.2
    assert np.isinf(np.median(np.ptp(ends[-1], axis=1))) == (strength == 0.001)


@pytest.mark.parametrize("spare", [0, 6])
def test_quick_shares_come_close_to_the_certified_design(spare):
    rng, ratios = np.random.default_rng(0), []
    for _ in range(30):
        arms = rng.normal(size=(4 + spare, 4))
        directions = rng.normal(size=(5, 4)) / rng.uniform(0.2, 1, (5, 1))
        inverse = np.linalg.inv((arms.T * hardness_shares(arms, directions)) @ arms)
        worst = (directions @ inverse * directions).sum(axis=1).max()
        ratios.append(worst / directional(arms, directions).lower_bound)
    assert 1 <= np.median(ratios) < 1.03
    assert max(ratios) < 1.2


@given(
    st.lists(st.tuples(st.integers(0, 10**12), st.floats(1e-6, 1)), min_size=1, max_size=8),
    st.integers(0, 10**12),
)
def test_a_top_up_spends_everything_on_those_furthest_behind(arms, samples):
    counts, shares = map(np.array, zip(*arms, strict=True))
    added = top_up(counts, shares, samples)
    assert added.sum() == samples
    assert added.min() >= 0
    if samples:
        totals = counts + added
        assert ((totals - 1) / shares)[added > 0].max() <= ((totals + 1) / shares).min() * (
            1 + 1e-9
        )


def test_without_an_estimate_the_evidence_makes_no_claims():
    problem = instances.jump_around().problem()
    evidence = Evidence(Model(problem), Batch.empty(problem.n_instruments, problem.dimension), 0.1)
    assert (evidence.fit, evidence.leader, evidence.answer) == (None, 0, 0)
    for name in ("contrasts", "gaps", "errors", "claimed"):
        with pytest.raises(AttributeError, match=name):
            getattr(evidence, name)
