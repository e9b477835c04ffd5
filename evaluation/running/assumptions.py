"""What a run cannot vouch for, of all that an agent's guarantee assumes."""

from __future__ import annotations

from dataclasses import replace

import gymnasium as gym

from cpet_gym import CPETEnv, Problem
from cpet_gym.envs.sampler import user_layers
from evaluation.inputs.environments import instance_of
from evaluation.scores.settings import Settings


def problem_of(env: gym.Env, settings: Settings) -> Problem:
    """What an agent is told. Its bounds are not `verified` if a user's code may break them."""
    problem = settings.problem(instance_of(env))
    return replace(problem, verified=False) if _meddlers(env) else problem


def caveats(env: gym.Env) -> tuple[str, ...]:
    """How the environment may depart from the model, for any agent. Each is a sentence."""
    found = [f"{text[:1].upper()}{text[1:].rstrip('.')}." for text in instance_of(env).caveats]
    if names := ", ".join(_meddlers(env)):
        found.append(f"{names} may change the outcomes, so the model and its bounds may not hold.")
    return tuple(found)


def _meddlers(env: gym.Env) -> list[str]:
    """The user's wrappers, and any subclass with a `step` or a `pull` of its own."""
    layers, core = user_layers(env), env.unwrapped
    pull = getattr(type(core), "pull", CPETEnv.pull)
    if pull is not CPETEnv.pull and not pull.__module__.startswith("cpet_gym."):
        layers.append(core)
    return list(dict.fromkeys(type(layer).__name__ for layer in layers))


def ignored_drift(problem: Problem, agent: object) -> tuple[str, ...]:
    """A sentence if the problem drifts and the agent, once reset, does not allow for that."""
    ignored = problem.drifts and not getattr(agent, "handles_drift", False)
    return ("The problem drifts, and the agent assumes that it does not.",) * ignored
