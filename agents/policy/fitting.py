"""Decide by which rules a policy plays a problem, or refuse it by name."""

from __future__ import annotations

import contextlib
import inspect
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any

import gymnasium as gym

from agents.policy.calling import is_stock
from cpet_gym.model.problem import Problem
from cpet_gym.support.errors import NotApplicableError
from cpet_gym.tasks.rules import Task

_DEPTH = 2
_MOST_HELD = 1_000

PASS_ENV = (
    "Pass the environment that trained it: PolicyAgent(model, env=make_env()), or for a file "
    "'policy.zip(env=\"train.py:make_env\")'"
)


def held_task(policy: Any) -> Task | None:
    """The task of the models that a function or an object holds, if they agree on one."""
    held: list[Any] = [policy]
    for _ in range(_DEPTH):
        held += [part for thing in held for part in _parts(thing)][:_MOST_HELD]
    spaces = (getattr(thing, "observation_space", None) for thing in held if is_stock(thing))
    tasks = set(map(Task.from_space, spaces))
    return tasks.pop() if len(tasks) == 1 else None


def _parts(thing: Any) -> list[Any]:
    if inspect.isfunction(thing):
        with contextlib.suppress(ValueError):  # A captured variable is still unset.
            found = inspect.getclosurevars(thing)
            return [*found.nonlocals.values(), *found.globals.values(), *(thing.__defaults__ or ())]
    if isinstance(thing, partial):
        return [thing.func, *thing.args, *thing.keywords.values()]
    if inspect.ismethod(thing):
        return [thing.__self__]
    if isinstance(thing, type | ModuleType) or is_stock(thing):
        return []
    return [*getattr(thing, "__dict__", {}).values()]


def trained_rules(trained: Task, problem: Problem, any_size: bool) -> Task:
    """The task `trained` on `problem`. At another budget it keeps its number of actions."""
    if problem.gamma is None and not trained.hide_gamma:
        raise NotApplicableError(
            "the policy was trained with Γ (gamma) known, and this problem hides it: train "
            "one with --hide-gamma"
        )
    shape = (problem.n_instruments, problem.n_targets, problem.dimension)
    # Rows hold nothing of the targets or the dimension, so only their number can misfit.
    in_rows = trained.observation_version > 1
    if shape == trained.shape or (in_rows and (any_size or shape[0] == trained.n_instruments)):
        return trained.fitted(problem)
    told = "{} instruments, {} targets and d = {}"
    raise NotApplicableError(
        f"the policy does not fit this environment: it was trained with "
        f"{told.format(*trained.shape)}, and here there are {told.format(*shape)}"
        + ". If it takes any number of rows, give it the attribute any_size = True"
        * in_rows
    )


def offered_rules(host: Task | None, problem: Problem, budget: int) -> Task:
    """The task for a policy that names none: that of the environment, or else the default."""
    if host is None:
        return Task.on(problem, budget)
    task = host.fitted(problem)
    stop, hidden = task.stop or problem.pull_cost > 0, problem.gamma is None
    costs: Any = problem.costs
    return replace(task, hide_gamma=hidden, pull_cost=problem.pull_cost, stop=stop, costs=costs)


def check_spaces(policy: Any, task: Task, seen: gym.Space[Any], actions: gym.Space[Any]) -> None:
    """Refuse a policy whose own spaces are not the observations `seen` and the `actions`."""
    takes, gives = (getattr(policy, name, None) for name in ("observation_space", "action_space"))
    if isinstance(takes, gym.Space) and takes.shape != seen.shape:
        advice = f"If wrappers changed it: {PASS_ENV}"
        if takes.shape == (task.dimension + 1,):
            advice = "It seems trained on a base environment: use a task, as cpet train does"
        raise NotApplicableError(
            f"the policy does not fit this environment: it takes observations of shape "
            f"{takes.shape}, and the identification task here gives {seen.shape}. {advice}"
        )
    if isinstance(gives, gym.Space) and gives != actions:
        raise NotApplicableError(
            f"the policy does not fit this environment: its actions are {gives}, and here they "
            f"are {actions}, for {task.n_instruments} instruments"
        )
