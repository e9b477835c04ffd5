"""Networks that stable-baselines3 saved by itself, with no manifest of ours."""

from __future__ import annotations

import io
import json
import warnings
import zipfile
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from cpet_gym.support.errors import InputError

WEIGHTS = "policy.pth"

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


def saved_network(members: zipfile.ZipFile) -> Any:
    """The network of any algorithm, sb3-contrib's included, without the rest of its model."""
    stable_baselines3()
    from stable_baselines3.common.save_util import json_to_data

    saved = json.loads(members.read("data"))
    wanted = (*_NEEDED, "_last_obs", "_last_original_obs", "learning_starts")
    data = json_to_data(json.dumps({key: saved[key] for key in wanted if key in saved}))
    warn_if_normalised("the policy file's model", data)
    options = {"use_sde": True} if data.get("use_sde") else {}
    spaces = data["observation_space"], data["action_space"]
    return filled(
        members, data["policy_class"], *spaces, no_learning, **(options | data["policy_kwargs"])
    )


def filled(members: zipfile.ZipFile, build: Any, /, *arguments: Any, **options: Any) -> Any:
    """The network `build(*arguments, **options)`, on the CPU, with the weights in `members`."""
    import torch

    # Building a network draws its first weights from torch's global generator.
    with torch.random.fork_rng(devices=[]):
        network = build(*arguments, **options)
    weights = torch.load(io.BytesIO(members.read(WEIGHTS)), "cpu", weights_only=True)
    network.load_state_dict(weights)
    if not all(torch.isfinite(tensor).all() for tensor in weights.values()):
        raise InputError("its weights hold NaN or infinite values: the training diverged")
    return network


def no_learning(progress: float) -> float:
    """The learning rate of a network that is only played."""
    return 0.0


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
