"""Networks that stable-baselines3 saved by itself, with no manifest of ours."""

from __future__ import annotations

import contextlib
import io
import json
import warnings
import zipfile
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from cpet_gym.support.errors import InputError
from cpet_gym.tasks.rules import Task

WEIGHTS = "policy.pth"

_NEEDED = ("policy_class", "policy_kwargs", "observation_space", "action_space", "use_sde")
_TRACES = (
    "_last_obs",
    "_last_original_obs",
    "learning_starts",
    "num_timesteps",
    "observation_space",
)
_KEPT_TRACES = "_cpet_traces"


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
    data = json_to_data(json.dumps({key: saved[key] for key in _NEEDED if key in saved}))
    if missing := [key for key in _NEEDED[:4] if key not in data]:
        raise InputError(f"its {' and '.join(missing)} cannot be unpickled here")
    build, options = data["policy_class"], dict(data["policy_kwargs"])
    options.pop("device", None)
    if isinstance(layers := options.get("net_arch"), list) and layers and type(layers[0]) is dict:
        options["net_arch"] = layers[0]  # As stable-baselines3 wrote it before version 1.8.
    if data.get("use_sde"):
        options.setdefault("use_sde", True)
    # ARS alone learns without gradients, and gives its network no learning rate.
    rate = [] if "n_delta" in saved else [no_learning]
    spaces = data["observation_space"], data["action_space"]
    network = filled(members, build, *spaces, *rate, **options)
    # Arrays that another numpy pickled may not load, and the network does not need them.
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        traces = json_to_data(json.dumps({key: saved[key] for key in _TRACES if key in saved}))
        setattr(network, _KEPT_TRACES, traces)
    return network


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


def traces(model: Any) -> dict[str, Any]:
    """What a model, or a network from a model's file, remembers of its training."""
    attributes = getattr(model, "__dict__", {})
    return attributes.get(_KEPT_TRACES) or {k: attributes[k] for k in _TRACES if k in attributes}


def was_normalised(model: Mapping[str, Any]) -> bool | None:
    """Whether these traces are of observations under VecNormalize. None if they cannot tell.

    `_last_obs` is what the network saw last. An on-policy algorithm keeps `_last_original_obs` only
    under VecNormalize. An off-policy one always does: without that, it is the observation before.
    """
    original, last = model.get("_last_original_obs"), model.get("_last_obs")
    if not isinstance(original, np.ndarray):
        return False
    if not isinstance(last, np.ndarray):
        return False if is_off_policy(model) else None
    # One step leaves some entries as they were, and normalising leaves none but zeros.
    if ((last == original) & (original != 0)).any():
        return False
    space = model["observation_space"]
    if all(map(space.contains, original)) and not all(map(space.contains, last)):
        return True
    # A task's entries lie within ±1, and normalising takes a good share of them beyond. One step
    # does so to an entry or two of a wrapper's, such as a count of the steps.
    beyond, before = (np.count_nonzero(np.abs(each) > 1) for each in (last, original))
    return bool(beyond > 2 * (before + len(last)))


def is_off_policy(model: Mapping[str, Any]) -> bool:
    """Whether these traces are those of an algorithm with a replay buffer, such as DQN."""
    return "learning_starts" in model


def was_transformed(model: Mapping[str, Any], task: Task) -> bool:
    """Whether the last observations in these traces are ones that `task` never gives."""
    last = model.get("_last_obs")
    if not isinstance(last, np.ndarray) or last.shape[1:] != task.observation_space().shape:
        return False
    flags = last[:, task.parts["leader" if task.observation_version == 1 else "hidden"]]
    return bool(np.abs(last).max() > 1 or not np.isin(flags, (0, 1)).all())


def warn_if_normalised(name: str, model: Mapping[str, Any]) -> None:
    """Warn if a model's attributes show that it may have learnt from normalised observations."""
    if was_normalised(model) is not False:
        warnings.warn(
            f"{name} was trained under VecNormalize, whose statistics are not applied here. Unless "
            'it had norm_obs=False, pass them, as in normalize="vecnormalize.pkl"',
            stacklevel=3,
        )
