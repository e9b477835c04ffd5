"""What a run cannot vouch for, of all that an agent's guarantee assumes."""

from __future__ import annotations

import gymnasium as gym

from cpet_gym import CPETEnv, Problem
from cpet_gym.envs.sampler import user_layers
from evaluation.inputs.environments import instance_of


def caveats(env: gym.Env) -> tuple[str, ...]:
    """How the environment may depart from the model, for any agent. Each is a sentence."""
    layers, core = user_layers(env), env.unwrapped
    pull = getattr(type(core), "pull", CPETEnv.pull)
    if pull is not CPETEnv.pull and not pull.__module__.startswith("cpet_gym."):
        layers.append(core)
    names = ", ".join(dict.fromkeys(type(layer).__name__ for layer in layers))
    wrapped = f"{names} may change the outcomes, so the model and its bounds may not hold."
    return (wrapped,) * bool(layers) + tuple(getattr(instance_of(env), "caveats", ()))


def ignored_drift(problem: Problem, agent: object) -> tuple[str, ...]:
    """A sentence if the problem drifts and the agent, once reset, does not allow for that."""
    ignored = problem.drifts and not getattr(agent, "handles_drift", False)
    return ("The problem drifts, and the agent assumes that it does not.",) * ignored
