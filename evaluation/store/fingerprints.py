"""Tell whether an instance or an agent is still the one that stored trials ran with."""

from __future__ import annotations

import contextlib
import json
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from agents import PolicyAgent
from evaluation.inputs.agents import Contender
from evaluation.inputs.environments import Scenario, instance_of
from evaluation.store import contents, disk, traits
from evaluation.store.traits import digest

Marks = dict[str, str]

_FAMILY_DRAWS = 3
_DIGITS = 9

_CONTENTS = "weights or data"
_WRAPPERS = "wrappers or their statistics"
_WEIGHTS = "holds weights"
_UNREAD = "unread"
_REWARD_STATE = frozenset({"ret_rms", "returns", "old_reward", "class_attributes"})

_moved_by_trials: dict[tuple[Path, str], dict[tuple[str, str | None], str | None]] = {}
"""For a folder and an agent: from a key and its mark after a run, to the mark before that run."""


def of_scenario(scenario: Scenario) -> str:
    """A digest of the model's numbers, not of a file: comments and line ends may change."""
    draws = range(1 if scenario.family is None else _FAMILY_DRAWS)
    return digest(json.dumps([_facts(scenario.environment(seed)) for seed in draws]).encode())


def _facts(env: gym.Env) -> list[Any]:
    instance = instance_of(env)
    noise, moments = instance.noise, instance.noise.population()
    bounds = np.array([noise.noise_bound, noise.eta_bound, noise.epsilon_bound], dtype=float)
    arrays = [instance.instruments, instance.targets, instance.gamma, instance.theta, instance.gaps]
    arrays += [moments.means, moments.scatter, *np.nan_to_num(bounds)[:, None]]
    wrappers = []
    while isinstance(env, gym.Wrapper):
        if not type(env).__module__.startswith("gymnasium.wrappers.common"):
            # Gymnasium's own wrappers record their arguments, whatever they then call them.
            recorded = traits.plain(getattr(env, "_saved_kwargs", None))
            wrappers.append([type(env).__name__, recorded or traits.options(env)])
        env = env.env
    kinds = [type(noise).__name__, getattr(env, "exact", False), wrappers]
    kinds += [] if instance.drift is None else [repr(instance.drift)]
    return [*map(_rounded, arrays), instance.instrument_labels, *kinds]


def _rounded(array: np.ndarray) -> list[Any]:
    """Without the last digits, which differ between machines."""
    scale = float(np.abs(array).max()) or 1.0
    steps = np.rint(array / scale * 10**_DIGITS).astype("<i8")
    return [array.shape, f"{scale:.{_DIGITS}g}", digest(steps.tobytes())]


@contextlib.contextmanager
def of_agents(contenders: Sequence[Contender], out: Any) -> Iterator[dict[str, Marks]]:
    """Each agent's marks by its name, for a run into the folder `out` inside this context.

    What the trials themselves move, such as a count of calls or a cache, is no change.
    """
    if out is None:
        yield {}
        return
    marks, folder = {}, disk.as_path(out).absolute()
    for contender in contenders:
        found: dict[str, str | None] = {**of_agent(contender)}
        moves = _moved_by_trials.get((folder, contender.name), {})
        found |= {key: old for (key, new), old in moves.items() if found.get(key) == new}
        marks[contender.name] = {key: mark for key, mark in found.items() if mark is not None}
    try:
        yield marks
    finally:
        for contender in (c for c in contenders if _is_deep(marks[c.name])):
            before, after = marks[contender.name], of_agent(contender)
            _moved_by_trials.setdefault((folder, contender.name), {}).update(
                ((key, after.get(key)), before.get(key))
                for key in before.keys() | after.keys()
                if _is_deep(after) and after.get(key) != before.get(key)
            )


def of_agent(contender: Contender) -> Marks:
    """Each thing that defines the agent, under the words that a message calls it by."""
    marks = {} if contender.digest is None else {"file or policy": contender.digest}
    try:
        agent: Any = contender.build()
    except (Exception, SystemExit):
        agent = None  # Its trials will record this.
    if contender.path is not None:
        files = traits.neighbours(contender.path)
        files |= traits.imported_files(contender.repo, contender.path) if contender.repo else {}
        marks |= {f"file {name}": mark for name, mark in files.items()}
    if agent is None:
        return marks
    kind = type(agent)
    marks["class"] = kind.__name__
    if type(revision := getattr(kind, "revision", None)) is int:
        marks["revision"] = str(revision)
    marks |= {f"option {name}": _short(value) for name, value in traits.options(agent).items()}
    if isinstance(agent, PolicyAgent):
        marks.pop("option policy", None)
        marks["option task"] = _short(agent.task and agent.task.settings())
        if contents.declared(agent.policy) is None:
            marks["policy"] = _short(traits.contents(agent.policy))
    ours = kind.__module__.startswith("agents.")
    if not ours and contender.digest is None and (code := traits.code(kind)) is not None:
        marks["code"] = code
    if not ours or isinstance(agent, PolicyAgent):
        marks |= _deep_marks(contender, agent)
    return marks


def _deep_marks(contender: Contender, agent: Any) -> Marks:
    folder = "" if contender.repo is None else contender.repo.roots[0]
    reader, marks = contents.Reader(folder), {}
    if isinstance(agent, PolicyAgent):
        marks[_CONTENTS] = reader.digest((type(agent), agent.policy))
        # Every release has read a network's own weights.
        reader.holds_weights &= not hasattr(agent.policy, "state_dict")
        if agent.wrappers.names:
            layers = agent.wrappers.rehearsed().layers
            read = [(type(layer), reader.attributes(layer, _REWARD_STATE)) for layer in layers]
            marks[_WRAPPERS] = reader.digest(read)
    elif (declared := contents.declared(agent)) is not None:
        marks[_CONTENTS] = reader.digest(declared)
    else:
        marks[_CONTENTS], found = reader.digest(type(agent)), reader.attributes(agent)
        with contextlib.suppress(Exception):
            # What differs between two fresh agents, such as a time stamp, does not define them.
            if (twin := contender.build()) is not agent:
                found = dict(found.items() & contents.Reader(folder).attributes(twin).items())
        marks |= {f"attribute {name}": mark for name, mark in sorted(found.items())}
    marks |= {f"global {name}": mark for name, mark in reader.globals().items()}
    if (code := reader.code()) is not None:
        marks[f"code, as {sys.implementation.cache_tag} compiles it"] = code
    if reader.holds_weights:
        marks[_WEIGHTS] = "yes"
    if reader.unread:
        marks[_UNREAD] = ", ".join(sorted(reader.unread))
    return marks


def _is_deep(marks: Marks) -> bool:
    return _CONTENTS in marks


def difference(name: str, before: Marks, now: Marks) -> str | None:
    """What has changed in the agent `name`, or None. Warns of what it cannot vouch for."""
    for key, mark in before.items():
        if now.get(key, mark) != mark and key not in (_UNREAD, _WEIGHTS):
            return key
    if "class" not in before or "class" not in now:
        return None
    # A release that read less left keys out. Otherwise, one is absent because its value is None.
    kinds = (_WRAPPERS, "global ", "attribute ") if _is_deep(before) else (_WRAPPERS,)
    if appeared := sorted(key for key in before.keys() ^ now.keys() if key.startswith(kinds)):
        return appeared[0]
    if _UNREAD in now:
        warnings.warn(
            f"the stored trials of {name!r} are kept, but it holds {now[_UNREAD]}, which cannot be "
            "compared with what they ran on. If that has changed, use another folder. To have it "
            "checked, give it an attribute `fingerprint`: text that changes whenever it does",
            stacklevel=2,
        )
    elif _WEIGHTS in now and not _is_deep(before):
        warnings.warn(
            f"the stored trials of {name!r} are kept, but an earlier cpet-gym stored them without "
            "all of its weights. If those have changed, use another folder",
            stacklevel=2,
        )
    return None


def _short(value: Any) -> str:
    text = json.dumps(value, sort_keys=True)
    return text if len(text) <= 64 else digest(text.encode())
