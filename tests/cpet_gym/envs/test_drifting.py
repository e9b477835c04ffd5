from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import agents
from cpet_gym import Batch, CPETEnv, Drift, InputError, instances
from cpet_gym.envs.sampler import Sampler
from cpet_gym.model.drift import DAYS, KINDS

ID = "CPETLB-Drifting-v0"


def started(instance, seed=0):
    env = CPETEnv(instance)
    env.reset(seed=seed)
    return env


@pytest.mark.parametrize("kind", KINDS)
def test_each_day_moves_every_instrument_by_the_path_times_the_size(kind):
    instance = instances.drifting(drift=kind, drift_size=3, day=3 * 10**8)
    env, still = started(instance, 1), instance.noise.population().y_means
    levels = np.array([env.pull([10**8] * 3).y_means - still for _ in range(40)])
    assert levels == pytest.approx(np.tile(3 * env.path[:40, None], 3), abs=1e-3)
    assert 1.5 < np.ptp(levels) <= instance.problem().level_range + 1e-3


def test_the_paths_have_the_stated_shapes():
    rng = np.random.default_rng(0)
    trend, _, shock, walk = (Drift(kind).paths(rng, 400) for kind in KINDS)
    assert trend[0, [0, 14, 28, -1]].tolist() == [0, 0.5, 1, 1]
    ends = (shock[:, :-1] > shock[:, 1:]).sum()
    assert shock.sum() / ends == pytest.approx(3, rel=0.05)
    assert (1 - shock).sum() / ends == pytest.approx(7, rel=0.05)
    assert np.abs(walk).max() <= 1
    assert walk[:, 1].std() == pytest.approx(0.25, rel=0.1)


@given(st.integers(0, 5000), st.integers(0, 3000), st.integers(1, 4))
def test_pulls_by_day_counts_what_day_of_gives(start, length, day):
    drift = Drift(day=day)
    counted = np.bincount(drift.day_of(np.arange(start, start + length)), minlength=DAYS)
    assert drift.pulls_by_day(start, start + length).tolist() == counted.tolist()


@pytest.mark.parametrize(
    "instance",
    [
        instances.drifting(drift="weekly", drift_size=2, day=4, uptake_drift=0.8),
        instances.drifting(outcome="binary", drift_size=0.2, day=1),
        replace(instances.linear_sem(), drift=Drift("weekly", 2, 6, 0.5)),
    ],
    ids=["gaussian", "binary", "any noise"],
)
def test_a_pull_has_the_law_of_its_steps_in_random_order(instance):
    env, rng, size = started(instance), np.random.default_rng(0), len(instance.instruments)
    counts = np.array([3, 12, 6, 0, 0][:size])

    def facts(batch):
        return batch.y_means[1], batch.x_means[1, 0], batch.scatter[1, -1, -1], batch.y_means[0]

    pulled, stepped = [], []
    for _ in range(200):
        env.reset()
        pulled.append(facts(env.pull(counts)))
        env.reset()
        actions = rng.permutation(np.arange(size).repeat(counts))
        rows = np.array([env.step(action)[0] for action in actions])
        stepped.append(facts(Batch.from_samples(actions, rows[:, :-1], rows[:, -1], size)))
    assert (
        stats.ks_2samp(np.round(pulled, 9), np.round(stepped, 9), method="asymp").pvalue.min()
        > 0.005
    )


def test_drifting_uptake_mixes_in_the_first_encouragement_and_hides_gamma():
    instance = instances.drifting(uptake_drift=0.4, day=1)
    found = started(instance).pull([10**13] * 3).x_means
    assert found == pytest.approx(0.6 * instance.gamma + 0.4 * instance.gamma[0], abs=1e-5)
    assert instance.problem().gamma is None
    assert instances.drifting().problem().gamma is not None
    assert (instance.problem().drifts, instances.compliance().problem().drifts) == (True, False)


def test_each_copy_of_the_vector_follows_the_days_of_its_own_episode():
    envs = gym.make_vec(ID, 3000, drift="weekly", drift_size=5, day=1, max_episode_steps=3)
    envs.reset(seed=0)
    means = [envs.step(np.zeros(3000, int))[1].mean() for _ in range(6)]
    days = instances.drifting().noise.population().y_means[0] + 5 * np.sin(
        np.arange(3) * 2 * np.pi / 7
    )
    assert means == pytest.approx([*days, 0, *days[:2]], abs=0.05)


class Trend(gym.RewardWrapper):
    time = 0

    def reward(self, reward):
        self.time += 1
        return reward + self.time / 3000


def test_a_wrappers_trend_falls_evenly_on_the_instruments():
    flat = instances.compliance(theta=[0, 0, 0], bias=[0, 0, 0], noise_sd=0)
    batch = Sampler(Trend(CPETEnv(flat)), 0, False).pull(np.array([1000] * 3))
    assert batch.y_means == pytest.approx([0.5] * 3, abs=0.03)


def test_the_clock_outlasts_a_wrappers_time_limit():
    env = Trend(gym.make(ID))
    Sampler(env, 0, False).pull(np.array([400] * 3))
    assert env.unwrapped.time == 1200


def test_the_stepper_hands_out_a_batch_in_random_order():
    def actions(seed):
        problem = instances.compliance().problem(budget=60)
        stepper = agents.Stepper(agents.make("round-robin"), problem, seed)
        for _ in range(60):
            yield stepper.act()
            stepper.observe(stepper.act(), [1, 0, 0, 0.5])

    orders = np.array([list(actions(seed)) for seed in range(60)])
    assert (np.sort(orders) == np.repeat([0, 1, 2], 20)).all()
    assert (orders[:, 1:] == orders[:, :-1]).mean() == pytest.approx(19 / 59, abs=0.03)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"drift": "weakly"}, "Did you mean 'weekly'"),
        ({"day": 0}, "day must be from 1"),
        ({"drift_size": float("nan")}, "drift_size"),
        ({"uptake_drift": 1}, "below 1"),
        ({"outcome": "binary", "drift_size": 0.5}, "drift_size is too large"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        gym.make(ID, **arguments)
