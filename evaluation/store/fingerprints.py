"""Tell whether an instance or an agent is still the one that stored trials ran with."""

from __future__ import annotations

import json
from typing import Any

import gymnasium as gym
import numpy as np

from agents import PolicyAgent
from evaluation.inputs.agents import Contender
from evaluation.inputs.environments import Scenario, instance_of
from evaluation.store import traits
from evaluation.store.traits import digest

_FAMILY_DRAWS = 3
_DIGITS = 9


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
    return [*map(_rounded, arrays), instance.instrument_labels, *kinds]


def _rounded(array: np.ndarray) -> list[Any]:
    """Without the last digits, which differ between machines."""
    scale = float(np.abs(array).max()) or 1.0
    steps = np.rint(array / scale * 10**_DIGITS).astype("<i8")
    return [array.shape, f"{scale:.{_DIGITS}g}", digest(steps.tobytes())]


def of_agent(contender: Contender) -> dict[str, str]:
    """Each thing that defines the agent, under the words that a message calls it by."""
    marks = {} if contender.digest is None else {"file or policy": contender.digest}
    if contender.path is not None:
        marks |= {f"file {name}": mark for name, mark in traits.neighbours(contender.path).items()}
    try:
        agent = contender.build()
    except (Exception, SystemExit):
        # Its trials will record this.
        return marks
    kind = type(agent)
    marks["class"] = kind.__name__
    if type(revision := getattr(kind, "revision", None)) is int:
        marks["revision"] = str(revision)
    marks |= {f"option {name}": _short(value) for name, value in traits.options(agent).items()}
    if isinstance(agent, PolicyAgent):
        marks.pop("option policy", None)
        marks["option task"] = _short(agent.task and agent.task.settings())
        marks["policy"] = _short(traits.contents(agent.policy))
    ours = kind.__module__.startswith("agents.")
    if not ours and contender.digest is None and (code := traits.code(kind)) is not None:
        marks["code"] = code
    return marks


def _short(value: Any) -> str:
    text = json.dumps(value, sort_keys=True)
    return text if len(text) <= 64 else digest(text.encode())
