"""A stack of instances draws, bit for bit, what each would draw alone."""

from dataclasses import replace

import numpy as np
import pytest

from cpet_gym import CPETEnv, Drift, families, instances
from cpet_gym.envs import sampler
from cpet_gym.instances import challenges
from cpet_gym.noise import GaussianCells, Noise, drifting, stacks
from cpet_gym.noise.base import Groups


def drifts(family):
    def drifting_family(rng):
        kind = rng.choice(["trend", "weekly", "shock", "walk"])
        drift = Drift(kind, 0.001 * rng.random(), int(rng.integers(1, 99)), rng.choice([0, 0.3]))
        return replace(family(rng), drift=drift)

    return drifting_family


def binary(rng):
    return challenges.compliance(rng, outcome="binary", gap=0.01, bias=0.02)


def gaussian(rng):
    plain = challenges.compliance(rng, treatments=9)
    return instances.compliance(plain.gamma, plain.theta, rng.random(9), rng.random())


def revenue(rng):
    return challenges.revenue(rng, spend=rng.uniform(30, 60), tail=rng.uniform(0.5, 1.5))


def noiseless(rng):
    return instances.linear_sem(np.eye(2), np.eye(2), np.eye(2), rng.random(2), np.zeros((3, 3)))


FAMILIES = {
    "gaussian": gaussian,
    "binary": binary,
    "revenue": revenue,
    "location": families.jump_around,
    "sphere": families.Around(instances.interpolation()),
    "linear": challenges.linear,
    "noiseless": noiseless,
    "shifted linear": families.Around(challenges.transductive(np.random.default_rng(0))),
    "drifting gaussian": drifts(gaussian),
    "drifting binary": drifts(binary),
    "drifting revenue": drifts(revenue),
    "drifting location": drifts(lambda rng: instances.jump_around(rng.normal(size=3))),
}


def assert_stack_draws_as_each_alone(family, scales):
    rng = np.random.default_rng(0)
    envs = [CPETEnv(family(rng)) for _ in range(7)]
    assert len({sampler.stack_key(env) for env in envs}) == 1
    stack = sampler.SamplerStack(envs, range(7))
    for seed, env in enumerate(envs):
        env.reset(seed=seed)
    for scale in scales:
        counts = rng.integers(scale, size=(len(envs), envs[0].action_space.n))
        counts *= rng.random(counts.shape) < rng.choice([0, 0.3, 1, 1], (len(envs), 1))
        together = stack.pull(counts)
        for row in np.flatnonzero(counts.any(axis=1)):
            for name, alone in vars(envs[row].pull(counts[row])).items():
                np.testing.assert_array_equal(getattr(together, name)[row], alone)
        assert not together.means[~counts.any(axis=1)].any()
        if scale == 500:
            stack.keep(np.array([0, 2, 3, 6]))
            envs = [envs[row] for row in (0, 2, 3, 6)]


@pytest.mark.parametrize("name", FAMILIES)
def test_a_stack_draws_what_each_environment_would(name):
    assert_stack_draws_as_each_alone(FAMILIES[name], [2, 70, 500, 1, 10**4, 10**10, 5])


@pytest.mark.parametrize("stacked", [1, 10**3, 10**9])
def test_a_drifting_pull_that_is_drawn_in_parts_is_cut_as_it_would_be_alone(monkeypatch, stacked):
    monkeypatch.setattr(drifting, "MAX_MOMENTS", 25 * 40)
    monkeypatch.setattr(drifting, "MAX_STACKED", stacked)
    assert_stack_draws_as_each_alone(drifts(binary), [5, 70, 500, 200])


def test_a_users_subclass_or_replaced_method_is_never_stacked():
    class Own(GaussianCells):
        pass

    arguments = np.eye(2), np.ones(2), np.zeros(2), 1.0
    patched = GaussianCells(*arguments)
    assert stacks.stack_key(patched) is not None
    patched.sums_about = lambda rng, means, counts: (means, 0 * means)
    own = replace(instances.compliance(np.eye(2), [1, 1], [0, 0]), noise=Own(*arguments))
    shifted = families.Around(own)(np.random.default_rng(0)).noise
    assert [stacks.stack_key(noise) for noise in (patched, own.noise, shifted)] == [None] * 3


@pytest.mark.parametrize("family", [gaussian, binary])
def test_pooling_cells_gives_the_batch_of_pooling_whole_groups(family):
    noise = family(np.random.default_rng(0)).noise
    instruments, pools = np.array([0, 2, 2, 1, 0]), np.array([0, 0, 2, 2, 2])
    groups = Groups(instruments, np.array([1, 50, 10**12, 7, 900]), np.arange(5) / 100, pools)
    quick = noise.pool_at_levels(np.random.default_rng(1), groups, 4, 3)
    plain = Noise.pool_at_levels(noise, np.random.default_rng(1), groups, 4, 3)
    assert quick.counts.tolist() == [51, 0, 10**12 + 907]
    np.testing.assert_allclose(quick.means, plain.means, rtol=1e-12)
    np.testing.assert_allclose(quick.scatter, plain.scatter, rtol=1e-9)
