"""What a run cannot vouch for, of all that an agent's guarantee assumes."""

from __future__ import annotations

from dataclasses import replace

import gymnasium as gym

from cpet_gym import CPETEnv, Instance, Problem
from cpet_gym.envs.sampler import user_layers
from evaluation.inputs.environments import instance_of
from evaluation.scores.settings import Settings


def problem_of(instance: Instance, settings: Settings, env: gym.Env | None) -> Problem:
    """What an agent is told. Its bounds are not `verified` if a user's `env` may break them."""
    problem = settings.problem(instance)
    return replace(problem, verified=False) if env is not None and meddlers(env) else problem


def doubts(env: gym.Env, problem: Problem, agent: object) -> tuple[str, ...]:
    """Why the guarantee of this agent, once reset, is unverified. Each reason is a sentence."""
    if getattr(agent, "guarantee", "none") == "none":
        return ()
    reasons = list(caveats(env))
    if problem.drifts and not getattr(agent, "handles_drift", False):
        reasons.append("The problem drifts, and the agent assumes that it does not.")
    if problem.segments is not None and not getattr(agent, "handles_segments", False):
        reasons.append("The users fall into segments, and the agent takes them to be alike.")
    return tuple(reasons)


def own_guarantee(agent: object) -> str | None:
    """The agent's guarantee, if its settings or its data have made that differ from its class's."""
    guarantee = str(getattr(agent, "guarantee", "none"))
    return None if guarantee == getattr(type(agent), "guarantee", "none") else guarantee


def caveats(env: gym.Env) -> tuple[str, ...]:
    """How the environment may depart from the model, for any agent. Each is a sentence."""
    found = [f"{text[:1].upper()}{text[1:].rstrip('.')}." for text in instance_of(env).caveats]
    if names := ", ".join(meddlers(env)):
        found.append(f"{names} may change the outcomes, so the model and its bounds may not hold.")
    return tuple(found)


def meddlers(env: gym.Env) -> list[str]:
    """The user's wrappers, and any subclass with a `step` or a `pull` of its own."""
    layers, core = user_layers(env), env.unwrapped
    pull = getattr(type(core), "pull", CPETEnv.pull)
    if pull is not CPETEnv.pull and not pull.__module__.startswith("cpet_gym."):
        layers.append(core)
    return list(dict.fromkeys(type(layer).__name__ for layer in layers))
