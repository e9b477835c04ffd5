"""Policy files: stable-baselines3's zip, with a manifest added by `cpet train`."""

from __future__ import annotations

import io
import json
import os
import uuid
import warnings
import zipfile
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

import cpet_gym
from cpet_gym.support import checks
from cpet_gym.support.errors import InputError
from cpet_gym.tasks.rules import Task

FORMAT = 1
MANIFEST = "cpet.json"
ALGORITHMS = ("ppo", "a2c", "dqn")

_WEIGHTS = "policy.pth"
_NEEDED = ("policy_class", "policy_kwargs", "observation_space", "action_space", "use_sde")


def stable_baselines3() -> ModuleType:
    """The library, or an error that says how to install it."""
    try:
        import stable_baselines3
    except ImportError as error:
        raise InputError(
            f"training and policy files need stable-baselines3 ({error}). In the cpet-gym "
            'checkout, run: pip install ".[sb3]"'
        ) from None
    return stable_baselines3


def write(path: Path, model: Any, algo: str, task: Task, training: dict[str, Any]) -> None:
    """Save `model` with its manifest. `path` holds either its old content or the whole new file."""
    manifest = {
        "format": FORMAT,
        "cpet_gym": cpet_gym.__version__,
        "algo": algo,
        "net_arch": model.policy.net_arch,
        "task": task.settings(),
        "training": training,
    }
    content = io.BytesIO()
    model.save(content)
    with zipfile.ZipFile(content, "a") as members:
        members.writestr(MANIFEST, json.dumps(manifest, indent=2))
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as stream:
            stream.write(content.getvalue())
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {str(path)!r}: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> bytes:
    """The file's content."""
    try:
        return Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot read the policy file {os.fsdecode(path)!r}: {error.strerror}"
        ) from None


@lru_cache(maxsize=16)
def unpack(content: bytes, name: str) -> Any:
    """The network in a policy file, on the CPU. Its observation space carries its task, if any.

    With a manifest it is rebuilt from plain settings and weights, which outlast the pickles of
    any one release of Python, numpy or Gymnasium.
    """
    try:
        members = zipfile.ZipFile(io.BytesIO(content))
        names = set(members.namelist())
        if _WEIGHTS not in names or not names & {MANIFEST, "data"}:
            raise InputError(
                f"it is a zip, but stable-baselines3 did not save it: it has no {_WEIGHTS} and "
                "data at its top level"
            )
        # A file's own faults come first, since installing the extra would not mend them.
        manifest = _manifest(members.read(MANIFEST)) if MANIFEST in names else None
        library = stable_baselines3()
        import torch

        # Building a network draws its first weights from torch's global generator.
        with torch.random.fork_rng(devices=[]):
            network = _rebuild(library, manifest) if manifest else _unpickle(members.read("data"))
        weights = torch.load(io.BytesIO(members.read(_WEIGHTS)), "cpu", weights_only=True)
        network.load_state_dict(weights)
        if not all(torch.isfinite(tensor).all() for tensor in weights.values()):
            raise InputError("its weights hold NaN or infinite values: the training diverged")
    except zipfile.BadZipFile as error:
        cause = f"it is not a zip, or it is damaged ({error})"
    except InputError as error:
        cause = str(error)
    except Exception as error:  # Unpickling can raise anything.
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
    else:
        return network
    raise InputError(f"cannot load the policy file {name!r}: {cause}")


def warn_if_normalised(name: str, model: Mapping[str, Any]) -> None:
    """Warn if a model's attributes show that it learnt from normalised observations."""
    if model.get("_last_original_obs") is None:
        return
    # Off-policy algorithms always set that. A task's own observations are within ±1.
    if "learning_starts" in model and np.abs(model["_last_obs"]).max() <= 1:
        return
    warnings.warn(
        f"{name} was trained under VecNormalize, whose statistics are not applied here. Unless it "
        "had norm_obs=False, score a function that normalises the observation and then predicts",
        stacklevel=3,
    )


def _manifest(text: bytes) -> dict[str, Any]:
    manifest = json.loads(text)
    if (found := checks.integer("its format", manifest["format"], 1)) > FORMAT:
        raise InputError(
            f"its format is {found}, and this cpet-gym reads up to {FORMAT}: upgrade cpet-gym"
        )
    checks.choice("algorithm", manifest["algo"], ALGORITHMS)
    return {**manifest, "task": Task.from_settings(manifest["task"])}


def _rebuild(library: ModuleType, manifest: dict[str, Any]) -> Any:
    task = manifest["task"]
    build = getattr(library, manifest["algo"].upper()).policy_aliases["MlpPolicy"]
    spaces = task.observation_space(), gym.spaces.Discrete(task.n_instruments)
    return build(*spaces, _no_learning, net_arch=manifest["net_arch"])


def _unpickle(text: bytes) -> Any:
    """The network of any algorithm, sb3-contrib's included, without the rest of its model."""
    from stable_baselines3.common.save_util import json_to_data

    saved = json.loads(text)
    wanted = (*_NEEDED, "_last_obs", "_last_original_obs", "learning_starts")
    data = json_to_data(json.dumps({key: saved[key] for key in wanted if key in saved}))
    warn_if_normalised("the policy file's model", data)
    options = {"use_sde": True} if data.get("use_sde") else {}
    spaces = data["observation_space"], data["action_space"]
    return data["policy_class"](*spaces, _no_learning, **(options | data["policy_kwargs"]))


def _no_learning(progress: float) -> float:
    return 0.0
