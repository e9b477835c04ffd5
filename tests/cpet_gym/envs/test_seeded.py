"""The base environments give the numbers that release 0.2.0 gave for a seed."""

import gymnasium as gym
import numpy as np
import pytest

from cpet_gym.support.literals import parse_call

RELEASED = {
    "JumpAround-v0": (21.0869208629, 5.94966459491, 107.08734949, 512.405543976),
    "Interpolation-v0": (15.4678755493, -0.201127044792, 119.465733239, 605.69881064),
    "Compliance-v0": (12.3125880248, 2.06112141313, 106.043869595, 541.471895862),
    "Compliance-v0(outcome='binary')": (12.5274982861, 2.25043719623, 102.539076674, 543.857055258),
    "Revenue-v0": (16.0545941425, 606.140983943, 223.315202235, 502.305975229),
    "Drifting-v0": (14.4365226397, 2.15978917504, 156.995724723, 543.678195958),
    "Drifting-v0(drift='walk', uptake_drift=0.4)": (
        12.2607553167,
        2.36673312334,
        127.161551877,
        525.62869604,
    ),
    "Soare-v0": (26.8977352349, 13.113396819, 132.772873242, 646.558580959),
}


def checksums(name):
    """Weighted sums of all that some pulls, steps and vector steps give."""
    env_id, options = parse_call(f"CPETLB-{name}")
    env, envs = gym.make(env_id, **options).unwrapped, gym.make_vec(env_id, 5, **options)
    env.reset(seed=7), envs.reset(seed=7)
    size, rng = env.action_space.n, np.random.default_rng(0)
    batches = [env.pull(rng.integers(most, size=size)) for most in (2, 9, 200, 10**4, 10**11, 99)]
    found = (
        [batch.means for batch in batches],
        [batch.scatter / np.maximum(batch.counts, 1)[:, None, None] for batch in batches],
        [env.step(action)[0] for action in rng.integers(size, size=150)],
        [envs.step(actions)[0] for actions in rng.integers(size, size=(150, 5))],
    )
    return tuple(float(np.ravel(part) @ rng.random(np.size(part))) for part in found)


@pytest.mark.parametrize("name", RELEASED)
def test_a_seed_gives_the_released_numbers(name):
    assert checksums(name) == pytest.approx(RELEASED[name], rel=1e-9)
