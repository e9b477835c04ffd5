"""The native vector environment, against Gymnasium's sync vector of the same id."""

import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.vector import RecordEpisodeStatistics
from scipy import stats

from cpet_gym import ENVIRONMENTS, CPETVectorEnv, InputError, instances
from cpet_gym.noise import Noise

ENV = "CPETLB-JumpAround-v0"
NOISELESS = {"id": "CPETLB-Interpolation-v0", "epsilon": 1, "max_episode_steps": 3}


@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_each_copy_follows_the_single_environments_law(name, log_file):
    needed = {"log": str(log_file)} if "Replay" in name else {}
    if "Drifting" in name:
        needed = {"day": 3000}  # The single environment's steps then share the copies' day.
    envs, env = gym.make_vec(name, 3000, **needed), gym.make(name, **needed).unwrapped
    assert isinstance(envs, CPETVectorEnv)
    assert envs.single_observation_space == env.observation_space
    d = len(env.instance.theta)
    assert not envs.reset(seed=0)[0][:, : d + 1].any()
    env.reset(seed=1)
    actions = np.resize([0, env.action_space.n - 1], 3000)
    rows, rewards, *_ = envs.step(actions)
    assert rows in envs.observation_space
    assert np.array_equal(rewards, rows[:, d])
    single = np.array([env.step(action)[0] for action in actions])
    for part in (np.s_[::2, d], np.s_[1::2, d], np.s_[::2, 0], np.s_[1::2, -2]):
        assert stats.ks_2samp(rows[part].round(9), single[part].round(9)).pvalue > 5e-4


def test_a_users_noise_model_is_vectorised_from_its_draw():
    instance, actions = instances.interpolation(epsilon=1), np.array([3, 0, 2, 0, 3])
    rows = Noise.draw_each(instance.noise, np.random.default_rng(0), actions)
    assert np.array_equal(rows[:, -1], instance.theta[actions])


@pytest.mark.parametrize("mode", AutoresetMode)
def test_autoreset_matches_the_sync_vector_step_for_step(mode):
    native = gym.make_vec(**NOISELESS, num_envs=3, autoreset_mode=mode)
    sync = gym.make_vec(
        **NOISELESS, num_envs=3, vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode}
    )
    assert native.metadata["autoreset_mode"] is mode
    native.reset(seed=0), sync.reset(seed=0)
    for step, actions in enumerate(np.random.default_rng(0).integers(4, size=(14, 3))):
        ours, theirs = native.step(actions), sync.step(actions)
        np.testing.assert_equal(ours[:4], theirs[:4])
        assert [part.dtype for part in ours[:4]] == [part.dtype for part in theirs[:4]]
        assert ours[4].keys() == theirs[4].keys()
        for key in ours[4].keys() - {"final_info"}:
            np.testing.assert_equal(list(ours[4][key]), list(theirs[4][key]))
        # One early reset puts the copies out of phase.
        mask = np.array([step == 0, False, False]) | ours[3] & (mode is AutoresetMode.DISABLED)
        ours[0][:] = 9
        if mask.any():
            np.testing.assert_equal(
                *(e.reset(options={"reset_mask": mask})[0] for e in (native, sync))
            )


def test_gymnasiums_vector_wrappers_count_whole_episodes():
    envs = RecordEpisodeStatistics(gym.make_vec(ENV, 2))
    envs.reset(seed=0)
    infos = [envs.step([0, 1])[4] for _ in range(2001)]
    assert [(i, info["episode"]["l"].tolist()) for i, info in enumerate(infos) if info] == [
        (999, [1000, 1000]),
        (2000, [1000, 1000]),
    ]


@pytest.mark.parametrize("seed", [5, [1, 2, 3, 4]])
def test_a_seed_a_copy_and_the_spec_all_repeat_the_stream(seed):
    envs, actions = gym.make_vec(ENV, 4, theta=[0, 0]), np.zeros(4, dtype=np.uint8)
    twin = gym.make_vec(EnvSpec.from_json(envs.spec.to_json()))
    envs.reset(seed=seed), twin.reset(seed=seed)
    first = envs.step(actions)[1]
    assert len(set(first)) == 4
    assert np.array_equal(twin.step(actions)[1], first)
    assert not np.allclose(first, 0.275**0.5 * np.random.default_rng(seed).standard_normal(4))
    clone = pickle.loads(pickle.dumps(envs))
    assert np.array_equal(clone.step(actions)[0], envs.step(actions)[0])
    envs.reset(seed=seed)
    assert np.array_equal(envs.step(actions)[1], first)
    envs.reset()
    assert not np.array_equal(envs.step(actions)[1], first)


@pytest.mark.parametrize("actions", [[0, -1], [0, 6], [0.0, 1.0], [0], 0, [[0], [1, 2]], None])
def test_bad_vector_actions_are_refused(actions):
    envs = gym.make_vec(ENV, 2)
    envs.reset(seed=0)
    with pytest.raises(InputError, match="actions must be 2 whole numbers from 0 to 5"):
        envs.step(actions)


def test_stepping_without_a_needed_reset_is_refused():
    envs = gym.make_vec(ENV, 2, max_episode_steps=1, autoreset_mode="Disabled")
    for _ in range(2):
        with pytest.raises(gym.error.ResetNeeded):
            envs.step([0, 0])
        envs.reset()
        assert envs.step([0, 0])[3].all()


def test_each_copy_renders_its_own_pulls():
    envs = gym.make_vec(ENV, 2, render_mode="ansi")
    envs.reset(seed=0)
    envs.step([0, 1]), envs.step([0, 2])
    pulls = [[line.split()[1] for line in frame.splitlines()[1:4]] for frame in envs.render()]
    assert pulls == [["2", "0", "0"], ["0", "1", "1"]]


PROCESSES = """
import sys, gymnasium as gym, numpy as np
if __name__ == "__main__":
    base, task = "cpet_gym:CPETLB-JumpAround-v0", "cpet_gym:CPETLB-JumpAroundIdentify-v0"
    gym.make(base).reset(seed=0)
    print(type(gym.make_vec(base, 2)).__name__)
    assert not {"scipy", "matplotlib", "torch", "pyarrow", "agents"} & set(sys.modules)
    for mode, options in [("sync", {}), ("async", {"context": "spawn"})]:
        envs = gym.make_vec(task, 2, mode, options, budget=2, pulls_per_action=2, reward="dense")
        envs.reset(seed=0)
        _, rewards, terminated, _, infos = envs.step([0, 1])
        print(rewards.tolist(), terminated.tolist(), infos["is_success"].dtype)
        envs.close()
    envs = gym.make_vec(base, 1, "async", {"context": "spawn"})
    envs.reset(seed=0)
    print(envs.step([0])[0].shape)
    envs.close()
"""


def test_the_prefix_works_in_a_fresh_interpreter_and_in_spawned_processes(tmp_path):
    (tmp_path / "script.py").write_text(PROCESSES)
    run = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    native, sync, spawned, shape = run.stdout.splitlines()
    assert native == "CPETVectorEnv"
    assert sync == spawned
    assert sync.endswith("[True, True] bool")
    assert shape == "(1, 7)"


def test_the_prefix_works_in_stable_baselines3_and_in_its_processes():
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import SubprocVecEnv

    for name, kind, width in [("JumpAround", None, 7), ("JumpAroundIdentify", SubprocVecEnv, 67)]:
        envs = make_vec_env(f"cpet_gym:CPETLB-{name}-v0", 1, 0, vec_env_cls=kind)
        envs.reset()
        assert envs.step(np.array([0]))[0].shape == (1, width)
        envs.close()
