import pickle

import numpy as np
import pytest
from scipy import stats

from cpet_gym import InputError
from cpet_gym.instances.challenges import FAMILIES, Challenge


def draws(name, count, **arguments):
    family = Challenge(f"family:{name}", arguments)
    return [family(np.random.default_rng(seed)) for seed in range(count)]


@pytest.mark.parametrize("name", [name.partition(":")[2] for name in FAMILIES])
def test_neither_a_fixed_answer_nor_gamma_tells_the_best_target(name):
    found = draws(name, 120)
    size = len(found[0].targets)
    assert stats.chisquare(np.bincount([i.best for i in found], minlength=size)).pvalue > 0.001
    for pick in (np.argmax, np.argmin):
        hits = sum(pick(i.targets @ i.arms.sum(axis=0)) == i.best for i in found)
        assert stats.binomtest(hits, 120, 1 / size, "greater").pvalue > 0.001


def test_the_bias_misleads_naive_means_and_cannot_be_read_backwards():
    found = draws("compliance", 200)
    naive = [np.average(i.noise.means, axis=0, weights=i.gamma) for i in found]
    for pick in (np.argmax, np.argmin):
        assert np.mean([pick(m) == i.best for m, i in zip(naive, found, strict=True)]) < 0.5


def test_gaps_follow_the_arguments_and_no_goal_meets_a_tie():
    values = np.sort([i.values for i in draws("compliance", 100, gap=0.2, step=2, vary=1)])
    leads = np.diff(values)[:, ::-1] / [0.2, 0.4, 0.4]
    assert 0.8 <= leads.min() < 0.82 < 1.23 < leads.max() <= 1.25
    assert np.abs(values).min() > 0.16 / 3
    assert set((values > 0).sum(axis=1)) == {1, 2, 3}
    gaps = [np.sort(i.gaps)[1] for i in draws("compliance", 100)]
    assert max(gaps) / min(gaps) > 8


def test_a_transductive_runner_up_is_the_best_targets_twin():
    for instance in draws("transductive", 20, gap=0.05, vary=1):
        best, second = instance.targets[np.argsort(instance.gaps)[:2]]
        assert best @ second == pytest.approx(np.cos(0.1))
        assert (best - second) @ instance.theta == pytest.approx(
            0.05 * np.linalg.norm(best - second)
        )


def test_a_family_travels_and_names_itself():
    family = pickle.loads(pickle.dumps(Challenge("family:linear", {"d": 3})))
    assert (repr(family), len(family(np.random.default_rng(0)).theta)) == ("family:linear(d=3)", 3)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("family:complience", {}, "Did you mean 'family:compliance'"),
        ("family:compliance", {"gpa": 1}, "Did you mean 'gap'"),
        ("family:compliance", {"rng": 1}, "unexpected keyword argument 'rng'"),
        ("family:compliance", {"gap": 0}, "gap must be"),
        ("family:compliance", {"uplift": [0.7, 0.5]}, "uplift must be"),
        ("family:compliance", {"weak": 10**9}, "instruments"),
        ("family:compliance", {"outcome": "binary", "bias": 1.5}, "a binary outcome needs"),
        ("family:drifting", {"drift": "tide"}, "unknown drift"),
    ],
)
def test_bad_arguments_are_refused_at_once(name, arguments, message):
    with pytest.raises(InputError, match=message):
        Challenge(name, arguments)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("compliance", {}),
        ("compliance", {"treatments": 12, "crossover": True, "vary": 9}),
        ("compliance", {"bias": 0.2}),
        ("segments", {}),
    ],
)
def test_a_binary_outcome_fits_between_zero_and_one_by_default(name, arguments):
    for instance in draws(name, 100, outcome="binary", **arguments):
        assert instance.noise.outcome_range == (0, 1)
        assert 0 < instance.values.min() < instance.values.max() < 1
