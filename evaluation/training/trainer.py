"""Train a policy on an identification task, with stable-baselines3."""

from __future__ import annotations

import contextlib
import copy
import math
import os
import random
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from agents.policy import archive
from cpet_gym import IdentifyBest, IdentifyEnv
from cpet_gym.support import checks
from cpet_gym.support.errors import InputError
from cpet_gym.tasks.single import DEFAULT_BUDGET
from evaluation.inputs.environments import Scenario, resolve_environment

COPIES = 16
"""Episodes played side by side, so that the network chooses their actions in one call."""

_ROLLOUT = 96


def train(
    env: Any,
    algo: str = "ppo",
    steps: int = 200_000,
    out: str | os.PathLike[str] = "policy.zip",
    seed: int = 0,
    *,
    budget: int | None = None,
    pulls_per_action: int | None = None,
    reward: str | None = None,
    hide_gamma: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Train on the training split, write the policy file, and return what was done.

    Args:
        env: Whatever `evaluate` takes. A task brings its family and budget; one instance stands
            for the family `Around` it.
        algo: `"ppo"`, `"a2c"` or `"dqn"`.
        steps: Actions to learn from, rounded up to a whole rollout.
        out: The file to write. `.zip` is added if it is missing.
        seed: The root of all randomness.
        budget: Pulls in an episode, in place of the task's.
        pulls_per_action: In place of the task's.
        reward: `"dense"`, unless this or the task says `"sparse"`.
        hide_gamma: Train without Γ.
        progress: Called with the steps taken and the steps in all.
    """
    checks.choice("algorithm", algo, archive.ALGORITHMS)
    steps = checks.integer("steps", steps, 1)
    seed = checks.integer("seed", seed, 0, 2**32 - 1)
    scenario = resolve_environment(env)
    options = {"reward": "dense", "budget": scenario.budget or DEFAULT_BUDGET}
    options |= scenario.task_options
    given = {"budget": budget, "pulls_per_action": pulls_per_action, "reward": reward}
    options |= {name: value for name, value in given.items() if value is not None}
    options["hide_gamma"] = checks.flag("hide_gamma", hide_gamma) or scenario.hide_gamma
    make = partial(_task_env, scenario, options)
    task = make().get_wrapper_attr("task")
    library = archive.stable_baselines3()
    path = _writable(out)
    from stable_baselines3.common.logger import Logger
    from stable_baselines3.common.vec_env import DummyVecEnv

    def tick(variables: dict[str, Any], _: dict[str, Any]) -> bool:
        if progress is not None:
            progress(min(variables["self"].num_timesteps, steps), steps)
        return True

    with _borrowed_globals():
        envs, settings = DummyVecEnv([make] * COPIES), hyperparameters(algo, steps)
        model = getattr(library, algo.upper())(
            "MlpPolicy", envs, device="cpu", **settings, seed=seed
        )
        # stable-baselines3 seeds copy i with seed + i, so runs 0 and 1 would share most episodes.
        envs.seed(seed * COPIES)
        model.set_logger(Logger(None, []))
        model.learn(steps, callback=tick)
    training = {
        "env": scenario.name,
        "steps": model.num_timesteps,
        "seed": seed,
        "reward": options["reward"],
    }
    archive.write(path, model, algo, task, training)
    return {"out": str(path), "algo": algo, **training, "task": task.settings()}


def hyperparameters(algo: str, steps: int) -> dict[str, Any]:
    """What `train` gives stable-baselines3. Nothing is discounted: only the final answer counts."""
    from stable_baselines3.common.utils import LinearSchedule

    if algo == "ppo":
        rollout = min(_ROLLOUT, math.ceil(steps / COPIES))
        return {
            "gamma": 1.0,
            "gae_lambda": 0.8,
            "n_steps": rollout,
            "batch_size": COPIES * rollout // 4,
            "n_epochs": 6,
            "ent_coef": 0.003,
            "learning_rate": LinearSchedule(1.5e-3, 0.0, 1.0),
        }
    if algo == "a2c":
        return {
            "gamma": 1.0,
            "gae_lambda": 0.8,
            "n_steps": 8,
            "normalize_advantage": True,
            "ent_coef": 0.003,
            "learning_rate": LinearSchedule(1.5e-3, 0.0, 1.0),
        }
    return {
        "gamma": 1.0,
        "buffer_size": min(steps + COPIES, 200_000),
        "learning_starts": min(steps // 10, 2000),
        "train_freq": 1,
        "batch_size": 128,
        "target_update_interval": 2000,
        "exploration_fraction": 0.3,
        "learning_rate": LinearSchedule(1e-3, 0.0, 1.0),
    }


def _task_env(scenario: Scenario, options: dict[str, Any]) -> gym.Env:
    if scenario.family is not None:
        return IdentifyEnv(scenario.family, split="train", exact=scenario.exact, **options)
    assert scenario.env is not None
    return IdentifyBest(copy.deepcopy(scenario.env), split="train", **options)


def _writable(out: str | os.PathLike[str]) -> Path:
    """The policy's path, tried now so that no training is lost to it later."""
    path = Path(out).expanduser()
    try:
        if path.suffix.lower() != ".zip" and not path.is_dir():
            path = path.with_name(f"{path.name}.zip")
        if path.is_dir():
            raise InputError(f"cannot write {str(path)!r}: it is a folder. Name a .zip file")
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot write {str(path)!r}: {error.strerror}") from None
    return path


@contextlib.contextmanager
def _borrowed_globals() -> Iterator[None]:
    """Put back the global generators that stable-baselines3 seeds, and torch's thread count."""
    import torch

    python, legacy = random.getstate(), np.random.get_state()  # noqa: NPY002
    threads = torch.get_num_threads()
    # On networks this small one thread is fastest, and gives the same policy on any core count.
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(legacy)  # noqa: NPY002
        torch.set_num_threads(threads)
