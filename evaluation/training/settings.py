"""What `train` gives stable-baselines3. Nothing is discounted: only the final answer counts."""

from __future__ import annotations

import inspect
import json
import math
import re
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

from agents.policy import archive
from cpet_gym import Task
from cpet_gym.support import checks
from cpet_gym.support.errors import InputError, unknown_argument
from cpet_gym.support.literals import listed, parse_call

COPIES = 16
"""The fewest episodes played side by side, for which the network chooses in one call."""

_MOST_COPIES = {"ppo": 512, "a2c": 256, "dqn": 128}

_STEPS_PER_COPY = 8192
"""Each copy gets at least this many steps, which leaves PPO about a hundred rollouts."""

_LONGEST_ROLLOUT = 128
"""A rollout is kept in memory, so a longer episode than this takes several."""

_RATE_WITH_ROWS = 0.002
"""The first learning rate of `RowPolicy`. A higher one can make a long training collapse."""

_SET_BY_US = ("policy", "env", "seed", "device", "verbose", "tensorboard_log", "_init_setup_model")

_COUNTS = (
    "n_envs",
    "n_steps",
    "batch_size",
    "n_epochs",
    "buffer_size",
    "target_update_interval",
    "stats_window_size",
)
"""The hyper-parameters that must be at least one."""

_SHARES = ("gamma", "gae_lambda", "tau", "exploration_fraction")

_NUMBERS = ("clip_range_vf", "target_kl", "max_grad_norm")
"""Those that take any positive number, though their default is None or a whole one."""

_SCHEDULED = ("learning_rate", "clip_range", "clip_range_vf")
_LINEAR = "lin_"
"""rl-zoo's prefix for a value that falls to zero over the training."""

_ENTRY = re.compile(r"\s*(\w+)\s*[:=]\s*(.*?)\s*", re.S)


def copies(algo: str, steps: int, task: Task | None = None) -> int:
    """Episodes played side by side. More make each step cheaper, but leave fewer updates."""
    if not _has_rows(task):
        return COPIES
    return min(max(steps // _STEPS_PER_COPY, COPIES), _MOST_COPIES[algo])


def hyperparameters(algo: str, steps: int, task: Task | None = None) -> dict[str, Any]:
    """The algorithm's settings, for `copies(algo, steps, task)` environments."""
    return arguments(algo, steps, task, {})[1]


def arguments(
    algo: str, steps: int, task: Task | None, chosen: Mapping[str, Any], imitates: bool = False
) -> tuple[int, dict[str, Any]]:
    """The number of copies, and the algorithm's settings with those `chosen` in place of ours.

    Args:
        imitates: Whether the policy starts from `greedy`'s actions.
    """
    from stable_baselines3.common.utils import LinearSchedule

    count, rows = chosen.get("n_envs", copies(algo, steps, task)), _has_rows(task)
    on_policy = {
        "gae_lambda": 0.8,
        "ent_coef": 0.003,
        "learning_rate": f"lin_{_RATE_WITH_ROWS}" if rows else "lin_0.0015",
    }
    ours: dict[str, Any]
    if algo == "ppo":
        usual = whole_episode(task) if task is not None and rows else 96
        rollout = chosen.get("n_steps", min(usual, math.ceil(steps / count)))
        minibatches = 8 if rows else 4
        ours = on_policy | {
            "n_steps": rollout,
            "batch_size": max(count * rollout // minibatches, 2),
            # With rows, a new step costs less than learning from an old one again.
            "n_epochs": 1 if rows else 6,
        }
        if imitates:
            # Such a policy is nearly sure of its actions. So no gradient holds up its habit of
            # trying every instrument, and the noise of small batches can wear that away for good.
            ours["learning_rate"] = f"lin_{_RATE_WITH_ROWS * min(count / _MOST_COPIES[algo], 1)}"
    elif algo == "a2c":
        ours = on_policy | {"n_steps": 8, "normalize_advantage": True}
    else:
        ours = {
            "buffer_size": min(steps + count, 200_000),
            "learning_starts": min(steps // 10, 2000),
            "train_freq": 1,
            "batch_size": 256 if rows else 128,
            "target_update_interval": 125 * count,
            "exploration_fraction": 0.3,
            "learning_rate": "lin_0.001",
        }
    found = {"gamma": 1.0, **ours, **chosen}
    found.pop("n_envs", None)
    # stable-baselines3 reads a schedule after each rollout, so the last update would get zero.
    # Starting one rollout early gives each update the value at which its rollout began.
    span = 1 + count * _steps_between_updates(found, task) / steps
    for name in _SCHEDULED:
        if isinstance(found.get(name), str):
            found[name] = LinearSchedule(span * _start_of(name, found[name]), 0.0, span)
    return count, found


def _steps_between_updates(found: Mapping[str, Any], task: Task | None) -> int:
    """The most steps that each copy takes between two updates, under these settings."""
    match found.get("n_steps") or found["train_freq"]:
        case episodes, "episode" if task is not None:
            return episodes * math.ceil(task.budget / task.pulls_per_action)
        case (steps, _) | steps:
            return steps


def whole_episode(task: Task) -> int:
    """The steps of a rollout that holds each copy's whole episode.

    The copies start and end together. Shorter rollouts would hold only early steps or only late
    ones, and so each update would see just one part of the task.
    """
    return min(math.ceil(task.budget / task.pulls_per_action), _LONGEST_ROLLOUT)


def log_interval(algo: str) -> int:
    """How often logs are written. It counts PPO's and A2C's rollouts, and DQN's episodes."""
    return {"ppo": 1, "a2c": 10, "dqn": 100}[algo]


def parse(entries: Iterable[str]) -> dict[str, Any]:
    """Hyper-parameters as rl-zoo's command takes them, but read as literals. `=` may stand for `:`.

    >>> parse(["n_steps:64", "learning_rate=lin_1e-3", "policy_kwargs:dict(net_arch=[8, 8])"])
    {'n_steps': 64, 'learning_rate': 'lin_1e-3', 'policy_kwargs': {'net_arch': [8, 8]}}
    """
    found: dict[str, Any] = {}
    for entry in entries:
        match = _ENTRY.fullmatch(entry)
        if match is None:
            raise InputError(f"write a hyper-parameter as NAME:VALUE, not {reprlib.repr(entry)}")
        name, text = match.groups()
        is_schedule = text.startswith(_LINEAR)
        given = {name: text} if is_schedule else parse_call(f"hyperparams({name}={text})")[1]
        for repeated in given.keys() & found.keys():
            raise InputError(f"the hyper-parameter {repeated} is given twice")
        found |= given
    return found


def checked(algo: str, chosen: Any) -> dict[str, Any]:
    """A user's hyper-parameters. stable-baselines3 itself finds few faults before it trains."""
    if not isinstance(chosen, Mapping):
        raise InputError(f"hyperparams must be a dict, not {reprlib.repr(chosen)}")
    parameters = inspect.signature(getattr(archive.stable_baselines3(), algo.upper())).parameters
    defaults = {name: each.default for name, each in parameters.items() if name not in _SET_BY_US}
    defaults["n_envs"] = COPIES
    found = {}
    for name, value in chosen.items():
        if name not in defaults:
            raise unknown_argument(algo.upper(), name, defaults)
        found[name] = _checked_value(name, listed(value), defaults[name])
    if "episode" in found.get("train_freq", ()) and found.get("n_envs") != 1:
        raise InputError("stable-baselines3 counts train_freq in episodes only with n_envs:1")
    return found


def _checked_value(name: str, value: Any, default: Any) -> Any:
    if name in _SCHEDULED and isinstance(value, str):
        _start_of(name, value)
        return value
    if isinstance(default, bool):
        return checks.flag(name, value)
    if name == "train_freq":
        is_pair = isinstance(value, list | tuple) and len(value) == 2
        count, unit = value if is_pair else (value, "step")
        return checks.integer(name, count, 1), checks.choice(name, unit, ("step", "episode"))
    if name in _COUNTS:
        return checks.integer(name, value, 1)
    if isinstance(default, int) and name not in _NUMBERS:
        return checks.integer(name, value, -1)  # -1 is "as many as there were steps", or "never".
    if isinstance(default, float) or (name in _NUMBERS and value is not None):
        return checks.number(name, value, 0, 1 if name in _SHARES else math.inf)
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a literal, since the policy file stores it, not {reprlib.repr(value)}"
        ) from None
    return value


def _start_of(name: str, schedule: str) -> float:
    try:
        start = float(schedule.removeprefix(_LINEAR)) if schedule.startswith(_LINEAR) else None
    except ValueError:
        start = None
    if start is None:
        raise InputError(f"{name} must be a number, or a schedule such as lin_0.001: {schedule!r}")
    return checks.number(name, start, 0)


def _has_rows(task: Task | None) -> bool:
    return task is not None and task.observation_version > 1
