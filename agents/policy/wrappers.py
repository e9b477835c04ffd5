"""Read off a training environment what a policy needs of it: its task, and its wrappers."""

from __future__ import annotations

import contextlib
import os
import pickle
import re
import reprlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from agents.policy import rehearsal, sb3
from agents.policy.standin import Copies, Rig, StandIn, dumps, peel
from cpet_gym.support.errors import InputError
from cpet_gym.tasks.rules import Task

_WATCHERS = frozenset(
    {"Autoreset", "OrderEnforcing", "PassiveEnvChecker", "VecCheckNan", "DictInfoToList"}
    | {"Monitor", "VecMonitor", "RecordEpisodeStatistics"}
    | {"HumanRendering", "RecordVideo", "RenderCollection", "VecVideoRecorder"}
)
"""The libraries' wrappers that change nothing for a policy."""

_REWARDING = frozenset({"ClipReward", "NormalizeReward", "TransformReward"})
_LIBRARIES = ("gymnasium", "stable_baselines3", "sb3_contrib")
_OURS = ("cpet_gym", "evaluation")
_Scripting = Callable[[list[Any]], bytes]
"""From some of the wrappers to their pickle over a made-up task."""

_SPACES = ("observation_space", "action_space", "single_observation_space", "single_action_space")


@dataclass(frozen=True)
class Wrappers:
    """What stood between a task and a policy, with its statistics frozen.

    Attributes:
        task: The task below them, or None if the environment does not show one.
        names: Their classes, outermost first. Empty if the policy met the task itself.
        pickled: The wrappers, over a `StandIn`.
        hears_reward: Whether the reward that they met follows from the pulls alone.
        vec_normalize: Whether the environment had a VecNormalize, even one for rewards alone.
    """

    task: Task | None = None
    names: tuple[str, ...] = ()
    pickled: bytes = b""
    hears_reward: bool = False
    vec_normalize: bool = False

    def rig(self, opening: np.ndarray, rng: np.random.Generator, task: Task) -> Rig:
        """Fresh copies of them, for one episode of `task`."""
        rig = Rig(pickle.loads(self.pickled), opening, rng)
        rig.base.task = task
        return rig

    def rehearsed(self) -> Rig:
        """A rig after a made-up step, which shows that the wrappers run without the truth."""
        assert self.task is not None
        observation = np.full(self.task.observation_space().shape or (), 0.5, np.float32)
        rig = self.rig(observation, np.random.default_rng(0), self.task)
        with np.errstate(all="ignore"), contextlib.suppress(Rig.Ended):
            for _ in range(2):
                rig.advance(lambda _, masks: rehearsal.allowed(rig.actions.sample(), masks))
                rig.deliver(observation, 0.0)
        return rig


def read(env: Any, normalize: Any = None, task: Task | None = None, new: bool = False) -> Wrappers:
    """The wrappers of `env`, a single or a vector environment, under the VecNormalize `normalize`.

    Args:
        task: What stands for `env` where that is None.
        new: Whether the policy is untrained, so that statistics of nothing are its own.
    """
    if normalize is not None:
        env = _normalised(env, normalize, task)
    layers = list(peel(env))
    places = [place for place, layer in enumerate(layers) if _task_of(layer) is not None]
    if layers and vars(layers[-1]).keys() & {"remotes", "parent_pipes"}:
        task = _remote_task(layers[-1])
    elif places:
        layers = layers[: places[-1] + 1]
        task = _task_of(layers[-1])
        _check_core(layers[-1])
    else:
        task = None
    if task is None:
        return Wrappers()
    kept = [layer for layer in layers[:-1] if not _is_passive(layer)]
    if not new:
        _check_statistics(kept)
    try:
        wrappers = _recorded(task, layers, kept)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        # Wrappers that shape the reward or keep a log may read the truth, or hold open files.
        doubtful = [layer for layer in kept if _may_only_watch(layer)]
        try:
            wrappers = _recorded(task, layers, [e for e in kept if e not in doubtful])
        except Exception:
            raise InputError(
                f"the policy's wrappers ({_listed(kept)}) cannot run in a trial ({cause}). There "
                "they get the task's observations, but not its instance, and they must pickle"
            ) from error
        _check_meaning(task, layers, doubtful)
        warnings.warn(
            f"the policy is scored without {_listed(doubtful)}, which cannot run in a trial "
            f"({cause}). The score is right only if that changed neither observations nor actions",
            stacklevel=3,
        )
    else:
        _check_meaning(task, layers, [])
    return wrappers


def _check_meaning(task: Task, layers: list[Any], left_out: list[Any]) -> None:
    """Refuse wrappers under which the score of a trial would not be the policy's own."""
    *above, core = layers
    trained = [layer for layer in above if not _is_passive(layer) or _shapes_reward(layer)]
    singles = [layer for layer in trained if isinstance(layer, gym.Env)]
    truth = getattr(getattr(core, "unwrapped", None), "instance", None)

    def scripted(chain: list[Any]) -> bytes:
        return _over(rehearsal.Scripted(task, vars(core).get("full_info", False)), layers, chain)

    flaw = _own_answer(scripted, singles, task, truth) if singles else None
    if flaw is None and any(_name(layer) is None for layer in trained if layer not in singles):
        flaw = _vector_flaw(scripted, [layer for layer in trained if not _is_passive(layer)])
    if flaw is not None:
        raise InputError(
            f"the policy's wrappers ({_listed(trained)}) {flaw}. A trial takes only pulls from a "
            "policy, and scores the answer of the task's estimator, which would not be this "
            "policy's. To score its own answer, write it as an Agent, whose recommend() gives "
            "that. To score its pulls alone, pass a function that gives only those, and an env "
            "without that wrapper"
        )
    is_alike = True
    with contextlib.suppress(Exception):  # What cannot be copied cannot be compared.
        in_trial = [layer for layer in singles if layer not in left_out]
        is_alike = not singles or rehearsal.acts_alike(scripted(singles), scripted(in_trial), truth)
    if not is_alike:
        raise InputError(
            f"the policy's wrappers ({_listed(left_out or singles)}) change its observations or "
            "actions in a way that a trial cannot repeat. There they get the task's observations, "
            "but neither its instance nor its info"
        )


def _own_answer(scripted: _Scripting, singles: list[Any], task: Task, truth: Any) -> str | None:
    """`rehearsal.own_answer`. If that fails, again without those that may only log or reward."""
    acting = [e for e in singles if not (_is_passive(e) or _may_only_watch(e))]
    for chain in (singles, acting):
        try:
            return rehearsal.own_answer(scripted(chain), truth)
        except Exception as error:
            cause = repr(error)
    if singles[0].action_space == task.action_space():
        return None
    return f"change the actions, and fail before the episode's end ({cause})"


def _vector_flaw(scripted: _Scripting, chain: list[Any]) -> str | None:
    """A user's vector wrapper is given no truth, so it must reach an episode's end without it."""
    try:
        wrappers = scripted(chain)
    except Exception:
        return None  # It cannot be copied, and so is left out with a warning.
    try:
        rehearsal.finish_as_a_vector(wrappers)
    except Exception as error:
        return f"cannot end an episode without the truth ({error!r}), as if they judged an answer"
    return None


def _recorded(task: Task, layers: list[Any], kept: list[Any]) -> Wrappers:
    *above, core = layers
    normalises = any("norm_obs" in vars(layer) for layer in above)
    if all(_name(layer) == "FlattenObservation" for layer in kept):
        return Wrappers(task, vec_normalize=normalises)
    outer = pickle.loads(_over(StandIn(task), layers, kept))
    for layer in peel(outer):
        for flag in ("update_running_mean", "training"):
            # Only its own: a vector wrapper would pass the question on to the layer below.
            is_own = flag in vars(layer) or hasattr(type(layer), flag)
            if is_own and getattr(layer, flag) is True:
                setattr(layer, flag, False)
    reshaped = any(_shapes_reward(layer) for layer in above)
    hears_reward = vars(core).get("reward") == "sparse" and not reshaped
    names = tuple(type(layer).__name__ for layer in kept)
    wrappers = Wrappers(task, names, dumps(outer, list(peel(outer))), hears_reward, normalises)
    wrappers.rehearsed()
    return wrappers


def _over(stand_in: StandIn, layers: list[Any], kept: list[Any]) -> bytes:
    """A pickle of the `kept` layers alone, with `stand_in` for the task."""
    inner: Any = stand_in
    swaps, in_rows = {}, any(not isinstance(layer, gym.Env) for layer in kept)
    for layer in reversed(layers):
        if layer in kept:
            inner = layer
            continue
        if in_rows and not isinstance(layer, gym.Env) and isinstance(inner, gym.Env):
            shown = ("num_envs", "metadata", "render_mode", *_SPACES)
            inner = Copies(inner, {k: getattr(layer, k) for k in shown if hasattr(layer, k)})
        swaps[id(layer)] = inner
    return dumps(inner, kept, swaps)


def _task_of(layer: Any) -> Task | None:
    """The task, if `layer` is an environment of ours and not a wrapper that passes it on."""
    if not any(_package(kind) in _OURS or kind is StandIn for kind in type(layer).__mro__):
        return None
    return Task.from_space(getattr(layer, "single_observation_space", layer.observation_space))


def _check_core(core: Any) -> None:
    kind = type(core)
    methods = [getattr(kind, name, None) for name in ("reset", "step", "action_masks")]
    own = [m.__name__ for m in methods if m and _package(m) not in (*_OURS, *_LIBRARIES)]
    if own and not isinstance(core, StandIn):
        raise InputError(
            f"{kind.__name__} has its own {', '.join(own)}, which a trial does not call. If that "
            "changes observations, actions or masks, move it into a wrapper. Otherwise pass the "
            "plain task, as in PolicyAgent(model, env=gym.make(task_id))"
        )


def _check_statistics(layers: list[Any]) -> None:
    for layer in layers:
        if getattr(vars(layer).get("obs_rms"), "count", 1) < 1:
            raise InputError(
                f"this {type(layer).__name__} has seen no observations, so it lacks the statistics "
                "that the policy was trained with. Pass the training environment itself, or set "
                "obs_rms to the one saved from it"
            )


def _remote_task(vector: Any) -> Task | None:
    """The task of a vector's copies in other processes, whose wrappers cannot be fetched safely."""
    if vars(vector).get("closed"):
        return Task.from_space(
            getattr(vector, "single_observation_space", vector.observation_space)
        )
    ask = vector.env_method if "remotes" in vars(vector) else vector.call
    names = re.findall(r"<(\w+)", ask("__str__")[0])
    core = max((place for place, name in enumerate(names) if "Identify" in name), default=None)
    if core is None:
        return None
    idle = _WATCHERS | _REWARDING | {"FlattenObservation"}
    if others := [name for name in names[:core] if name not in idle]:
        raise InputError(
            f"the policy was trained under {', '.join(others)} in other processes. Pass one such "
            "environment, as in PolicyAgent(model, env=make_env())"
        )
    return vector.get_attr("task")[0]


def _normalised(env: Any, normalize: Any, task: Task | None) -> Any:
    """`env` under a copy of a VecNormalize, or of the one that a file holds."""
    vec_env = sb3.stable_baselines3().common.vec_env
    named = isinstance(normalize, str | os.PathLike)
    shown = repr(os.fsdecode(normalize)) if named else reprlib.repr(normalize)
    try:
        layer = pickle.loads(
            Path(normalize).expanduser().read_bytes() if named else pickle.dumps(normalize)
        )
    except Exception as error:  # Unpickling can raise anything.
        cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
        raise InputError(f"cannot read the VecNormalize statistics {shown}: {cause}") from None
    if not isinstance(layer, vec_env.VecNormalize):
        raise InputError(f"normalize must be a VecNormalize or the file that it saved, not {shown}")
    if env is None:
        if (task := task or Task.from_space(layer.observation_space)) is None:
            raise InputError(f"{shown} does not name its task: also pass env, the one below it")
        env = StandIn(task)
    env = env.venv if isinstance(env, vec_env.VecNormalize) else env
    if any(isinstance(other, vec_env.VecNormalize) for other in peel(env)):
        raise InputError("env has a VecNormalize among its wrappers already: leave normalize out")
    vector = vec_env.DummyVecEnv([lambda: env]) if isinstance(env, gym.Env) else env
    if (saved := layer.observation_space.shape) != vector.observation_space.shape:
        raise InputError(
            f"{shown} normalises observations of shape {saved}, and env gives "
            f"{vector.observation_space.shape}: pass the environment that was below it"
        )
    layer.set_venv(vector)
    return layer


def _is_passive(layer: Any) -> bool:
    """Whether a policy would meet the same observations, actions and masks without `layer`."""
    if _name(layer) == "VecNormalize":
        return not layer.norm_obs
    holds_copies = isinstance(vars(layer).get("envs"), list) or _task_of(layer) is not None
    return holds_copies or _name(layer) in _WATCHERS or _shapes_reward(layer)


def _shapes_reward(layer: Any) -> bool:
    if isinstance(layer, gym.RewardWrapper) and not hasattr(layer, "action_masks"):
        return _package(type(layer).step) == _package(type(layer).reset) == "gymnasium"
    return _name(layer) in _REWARDING


def _may_only_watch(layer: Any) -> bool:
    changers = gym.ObservationWrapper | gym.ActionWrapper
    if isinstance(layer, changers) or _name(layer) or hasattr(type(layer), "action_masks"):
        return False
    _, inner, *_ = peel(layer)
    return all(getattr(layer, name) is getattr(inner, name) for name in _SPACES[:2])


def _name(layer: Any) -> str | None:
    """The name of its class, if that is one of the libraries' own."""
    return type(layer).__name__ if _package(type(layer)) in _LIBRARIES else None


def _package(thing: Any) -> str:
    return str(getattr(thing, "__module__", "")).partition(".")[0]


def _listed(layers: list[Any]) -> str:
    return ", ".join(type(layer).__name__ for layer in layers)
