"""The single task's shortcuts, against the general code and the released numbers."""

import gymnasium as gym
import numpy as np
import pytest

from cpet_gym import Batch, CPETEnv, instances
from cpet_gym.tasks.core import TaskCore
from cpet_gym.tasks.observation import Standing
from cpet_gym.tasks.quick import Geometry, QuickStanding


@pytest.mark.parametrize("build", [instances.jump_around, instances.interpolation])
def test_a_quick_pull_uses_the_same_random_numbers(build):
    quick, plain = TaskCore(build(), "ansi"), CPETEnv(build(), "ansi")
    quick.reset(seed=0), plain.reset(seed=0)
    ours, theirs = (Batch.empty(*plain.instance.arms.shape) for _ in range(2))
    for instrument, count in [(0, 1), (3, 25), (1, 100), (2, 700), (0, 10**12), (3, 2), (1, 90)]:
        assert quick.pull_into(ours, instrument, count)
        theirs += plain.pull(count * (np.arange(plain.action_space.n) == instrument))
        for name, values in vars(theirs).items():
            np.testing.assert_allclose(getattr(ours, name), values, 1e-9, 1e-11)
    assert quick.render() == plain.render()


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("build", [instances.jump_around, instances.linear_sem, instances.soare])
def test_the_quick_estimate_is_the_general_one(build, hidden):
    instance, rng = build(), np.random.default_rng(0)
    size, arms = len(instance.arms), None if hidden else instance.arms
    batch = Batch.empty(size, len(instance.theta))
    for counts in [np.zeros(size, np.int64), np.ones(size, np.int64), rng.integers(99, size=size)]:
        batch += instance.noise.pull(rng, counts)
        quick = QuickStanding(batch, Geometry(instance.targets, arms))
        general = Standing(batch, instance.targets, arms)
        for name, value in vars(general).items():
            np.testing.assert_allclose(getattr(quick, name), value, 1e-9, 1e-12, err_msg=name)
        np.testing.assert_allclose(quick.observation(50, 5), general.observation(50, 5), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "hidden", "wanted"),
    [
        ("JumpAround", False, (12124.599, 0.80815385)),
        ("JumpAround", True, (10704.667, 0.72882422)),
        ("Membership", False, (12242.721, 0.93920564)),
    ],
)
def test_a_seeded_episode_is_that_of_the_first_release(name, hidden, wanted):
    """The sums of an episode's observations and dense rewards, as commit 0db7c47 gave them."""
    env = gym.make(f"CPETLB-{name}Identify-v0", hide_gamma=hidden, reward="dense")
    env.reset(seed=3)
    steps = [env.step(action % 6)[:2] for action in range(24)]
    found = sum(seen @ np.arange(67) for seen, _ in steps), sum(reward for _, reward in steps)
    assert found == pytest.approx(wanted, rel=1e-6)
