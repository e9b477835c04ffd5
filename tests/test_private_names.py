"""Where another library offers no public way, we use a private name. Each is checked here.

Most are read with a default, so that nothing else would fail if the name went.
"""

import os
import random
import threading
from abc import ABC

import gymnasium as gym
import pytest
import torch
from stable_baselines3 import A2C
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecFrameStack, VecNormalize

from agents.policy import sb3
from cpet_gym import CPETEnv, instances
from evaluation.inputs.environments import resolve_environment
from evaluation.store import fingerprints

TASK = "CPETLB-JumpAroundIdentify-v0"


def test_gymnasium_records_a_wrappers_arguments_as_saved_kwargs():
    """`spec` shows them too, but an environment that `gym.make` did not build has none."""
    envs = [gym.wrappers.ClipReward(CPETEnv(instances.compliance()), 0, top) for top in (1, 2)]
    assert envs[0].spec is None
    assert envs[0]._saved_kwargs == {"min_reward": 0, "max_reward": 1}
    assert len({fingerprints.of_scenario(resolve_environment(env)) for env in envs}) == 2


def test_stable_baselines3_keeps_its_last_observations_in_a_model_and_its_file(tmp_path):
    env = VecNormalize(DummyVecEnv([lambda: gym.make(TASK)]))
    model = A2C("MlpPolicy", env, seed=0).learn(10)
    model.save(tmp_path / "model.zip")
    for holder in (model, A2C.load(tmp_path / "model.zip")):
        traces = sb3.traces(holder)
        assert traces["_last_obs"].shape == traces["_last_original_obs"].shape == (1, 67)
        assert sb3.was_normalised(traces)


def test_stable_baselines3_has_the_hooks_that_our_subclasses_fill_or_call():
    assert "_build" in ActorCriticPolicy.__init__.__code__.co_names
    assert "_predict" in BasePolicy.predict.__code__.co_names
    vector = DummyVecEnv([lambda: gym.make(TASK)])
    vector.seed(5), vector.set_options({"instance_seed": 1})
    assert (vector._seeds, vector._options) == ([5], [{"instance_seed": 1}])
    VecEnv._reset_seeds(vector), VecEnv._reset_options(vector)
    assert (vector._seeds, vector._options) == ([None], [{}])
    assert list(VecEnv._get_indices(vector, None)) == [0]
    assert "class_attributes" in vars(VecFrameStack(vector, 2))


@pytest.mark.parametrize("hooks", ["_forward_hooks", "_forward_pre_hooks"])
def test_torch_lists_a_layers_hooks(hooks):
    layer = torch.nn.ReLU()
    assert not getattr(layer, hooks)
    layer.register_forward_hook(print), layer.register_forward_pre_hook(print)
    assert getattr(layer, hooks)


def test_what_a_fingerprint_skips_is_of_the_private_types_that_it_names():
    with open(os.devnull) as file:
        things = {
            "_abc.": vars(ABC)["_abc_impl"],
            "_io.": file,
            "_random.": random.Random.__base__(),
            "_thread.": threading.Lock(),
            "os._Environ": os.environ,
            "torch._C.Generator": torch.Generator(),
        }
    for start, thing in things.items():
        assert f"{type(thing).__module__}.{type(thing).__name__}".startswith(start)
