"""Train a policy on an identification task, with stable-baselines3."""

from __future__ import annotations

import contextlib
import copy
import os
import random
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from agents.policy import archive
from cpet_gym import IdentifyBest, IdentifyEnv, families
from cpet_gym.envs.sampler import user_layers
from cpet_gym.support import checks
from cpet_gym.support.errors import InputError
from cpet_gym.tasks.single import DEFAULT_BUDGET
from evaluation.inputs.environments import Scenario, instance_of, resolve_environment
from evaluation.training.curve import Curve, check_picture
from evaluation.training.settings import copies, hyperparameters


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
    stop: bool = False,
    pull_cost: float | None = None,
    observation_version: int | None = None,
    curve: str | os.PathLike[str] | None = None,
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
        stop: Add the stop action.
        pull_cost: In place of the task's.
        observation_version: In place of the task's. Version 1 trains stable-baselines3's
            `MlpPolicy`. Version 2 trains `RowPolicy`, which plays problems of any size.
        curve: A picture to draw the learning curve in: .png, .svg, .pdf or .jpg.

    Returns:
        `out`, `algo`, `env`, `steps`, `seed`, `reward`, the `task`'s settings, and the `curve`: up
        to 40 points, each with `steps`, `episodes`, `right`, `pulls` and `return`.
    """
    checks.choice("algorithm", algo, archive.ALGORITHMS)
    steps = checks.integer("steps", steps, 1)
    seed = checks.integer("seed", seed, 0, 2**32 - 1)
    scenario = resolve_environment(env)
    options: dict[str, Any] = {"reward": "dense", "budget": scenario.budget or DEFAULT_BUDGET}
    options |= scenario.task_options
    given = {
        "budget": budget,
        "pulls_per_action": pulls_per_action,
        "reward": reward,
        "stop": checks.flag("stop", stop) or None,
        "pull_cost": pull_cost,
        "observation_version": observation_version,
    }
    options |= {name: value for name, value in given.items() if value is not None}
    options["hide_gamma"] = checks.flag("hide_gamma", hide_gamma) or scenario.hide_gamma
    task = IdentifyEnv(_family(scenario), **options).task
    library = archive.stable_baselines3()
    path, picture = writable(out, ".zip"), writable(check_picture(curve)) if curve else None
    from stable_baselines3.common.logger import Logger

    record = Curve(task, steps)

    def tick(variables: dict[str, Any], _: dict[str, Any]) -> bool:
        taken = variables["self"].num_timesteps
        record.add(taken, [variables["infos"][at] for at in np.flatnonzero(variables["dones"])])
        if progress is not None:
            progress(min(taken, steps), steps)
        return True

    with borrowed_globals():
        envs = _copies_of(scenario, options, copies(algo, steps, task))
        settings = {**hyperparameters(algo, steps, task), "device": "cpu", "seed": seed}
        model = getattr(library, algo.upper())(archive.policy_class(algo, task), envs, **settings)
        # Separate copies get the seeds s, s + 1, …, so runs 0 and 1 would share most episodes.
        envs.seed(seed * envs.num_envs)
        model.set_logger(Logger(None, []))
        model.learn(steps, callback=tick)
    training = {
        "env": scenario.name,
        "steps": model.num_timesteps,
        "seed": seed,
        "reward": options["reward"],
    }
    archive.write(path, model, algo, task, training)
    if picture:
        record.draw(
            picture, f"{algo.upper()} on {scenario.name}", _native(scenario) and _family(scenario)
        )
    done = {"out": str(path), "algo": algo, **training}
    return done | {"task": task.settings(), "curve": record.points()}


def _family(scenario: Scenario) -> families.Family:
    if scenario.env is not None:
        return families.Around(instance_of(scenario.env))
    assert scenario.family is not None
    return scenario.family


def _native(scenario: Scenario) -> bool:
    """Whether the batched task applies. It would bypass a user's wrappers."""
    return scenario.env is None or not user_layers(scenario.env)


def _copies_of(scenario: Scenario, options: dict[str, Any], count: int) -> Any:
    from stable_baselines3.common.vec_env import DummyVecEnv

    from evaluation.training.vec_env import TaskVecEnv

    base: Any = scenario.env
    if _native(scenario):
        exact = scenario.exact if base is None else base.unwrapped.exact
        return TaskVecEnv(_family(scenario), count, exact=exact, **options)
    return DummyVecEnv([lambda: IdentifyBest(copy.deepcopy(base), **options)] * count)


def writable(out: str | os.PathLike[str], ending: str = "") -> Path:
    """The file's path, tried now so that no training is lost to it later."""
    path = Path(out).expanduser()
    try:
        if not path.name.lower().endswith(ending) and not path.is_dir():
            path = path.with_name(f"{path.name}{ending}")
        if path.is_dir():
            raise InputError(f"cannot write {str(path)!r}: it is a folder. Name a file")
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot write {str(path)!r}: {error.strerror}") from None
    return path


@contextlib.contextmanager
def borrowed_globals() -> Iterator[None]:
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
