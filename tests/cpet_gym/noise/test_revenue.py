import math

import numpy as np
import pytest
from scipy import stats

from cpet_gym import InputError, instances


def test_the_moments_are_those_of_a_log_normal_purchase():
    instance = instances.revenue(np.eye(2), [2, 1], spend=50, tail=1)
    truth = instance.noise.population()
    assert truth.y_means == pytest.approx([2, 1])
    # E[y²] = P(buy) · spend² · exp(tail²)
    assert truth.scatter[:, -1, -1] == pytest.approx([100 * math.e - 4, 50 * math.e - 1], rel=0.005)


def test_most_outcomes_are_zero_and_a_few_users_bring_most_of_the_revenue():
    outcomes = np.sort(instances.revenue().noise.draw(np.random.default_rng(0), 0, 50_000)[:, -1])
    assert (outcomes == 0).mean() > 0.9
    assert outcomes[-500:].sum() > 0.6 * outcomes.sum()


def test_a_pull_keeps_the_heavy_tail_of_its_rows():
    noise, rng = instances.revenue().noise, np.random.default_rng(0)
    pulls = [noise.pull(rng, np.array([200, 0, 0])) for _ in range(600)]
    rows = noise.draw(rng, 0, 200 * 600)[:, -1].reshape(600, 200)
    assert stats.ks_2samp([p.y_means[0] for p in pulls], rows.mean(axis=1)).pvalue > 0.01
    assert stats.ks_2samp([p.scatter[0, -1, -1] for p in pulls], 200 * rows.var(1)).pvalue > 0.01


def test_a_revenue_that_no_purchase_rate_gives_is_refused():
    with pytest.raises(InputError, match="from 0 to spend"):
        instances.revenue(theta=[30, 1, 1])
