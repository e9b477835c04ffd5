import math

import numpy as np
import pytest
from scipy import stats

from agents.inference.thresholds import Schedule, threshold


@pytest.mark.parametrize(("horizon", "growth"), [(300, 0.01), (10**4, 0.1), (10**9, 0.1)])
def test_pure_noise_crosses_a_horizons_threshold_with_a_chance_near_but_below_delta(
    horizon, growth
):
    rng, paths = np.random.default_rng(0), 10_000
    total, crossed, time = np.zeros(paths), np.zeros(paths, bool), 0
    while time < horizon:
        step = min(max(math.ceil(time * growth), 20 - time), horizon - time)
        total += math.sqrt(step) * rng.standard_normal(paths)
        time += step
        crossed |= total > math.sqrt(time * threshold(time, 0.1, growth, horizon))
    assert 0.05 < crossed.mean() < 0.1


@pytest.mark.parametrize(("batches", "spent"), [(1, 0.1), (2, 0.1), (4, 0.0876), (9, 0.0876)])
def test_a_schedules_looks_share_delta_less_an_allowance_for_choosing_sizes(batches, spent):
    levels = [Schedule(batches, 1000).level(look, 0.1) for look in range(1, batches + 1)]
    assert stats.norm.sf(np.sqrt(levels)).sum() == pytest.approx(spent, abs=1e-4)


@pytest.mark.parametrize("batches", [2, 4, 8])
def test_choosing_the_sizes_from_the_data_keeps_a_tie_within_delta(batches):
    schedule, wrong = Schedule(batches, 10**6), 0
    steps = np.random.default_rng(0).standard_normal((5000, batches))
    samples, totals, scores = np.zeros((3, 5000))
    for look in range(1, batches + 1):
        now = schedule.total(look, samples, np.abs(scores), 0.1)
        totals = totals + np.sqrt(now - samples) * steps[:, look - 1]
        scores = totals / np.sqrt(now)
        stops = scores**2 > schedule.level(look, 0.1)
        wrong += np.count_nonzero(stops & (scores > 0))
        samples, totals, scores, steps = (each[~stops] for each in (now, totals, scores, steps))
    assert set(samples) == {10**6}
    assert 0.04 < wrong / 5000 < 0.1
