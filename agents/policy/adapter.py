"""Make an `Agent` of a policy."""

from __future__ import annotations

import contextlib
import copy
import inspect
import os
import reprlib
import sys
import threading
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from agents.policy import archive
from agents.policy.base import TaskAgent
from cpet_gym.support import checks
from cpet_gym.support.arrays import Ints
from cpet_gym.support.errors import InputError, NotApplicableError, ProtocolError
from cpet_gym.tasks.rules import Task

_PREDICT_OPTIONS = ("state", "episode_start", "deterministic")

_PREDICTING = threading.RLock()
"""Trials on a worker's threads share a network, which keeps its latest distribution on itself."""


class PolicyAgent(TaskAgent):
    """Shows a policy the identification task's observation, and pulls what it chooses.

    Given another budget than its task's, the policy keeps its number of actions, and each one
    takes more or fewer pulls. Trained with Γ hidden, it never sees Γ.

    Args:
        policy: Anything with stable-baselines3's `predict`, recurrent or not, or a function from
            an observation to an action.
        task: The task that it was trained on, as in `env.unwrapped.task`. A model whose
            observation space came from a task needs none.
        pulls_per_action: Overrides the task's.
        deterministic: Passed to `predict`. Sampled actions are seeded from the agent's generator.

    >>> from cpet_gym import instances
    >>> agent = PolicyAgent(lambda observation: 2)
    >>> agent.reset(instances.compliance().problem(budget=120), np.random.default_rng(0))
    >>> agent.propose().tolist()
    [0, 0, 10]
    """

    name = "policy"

    def __init__(
        self,
        policy: Any,
        task: Task | None = None,
        pulls_per_action: int | None = None,
        deterministic: bool = True,
    ) -> None:
        if isinstance(policy, type) or not (has_predict(policy) or callable(policy)):
            raise InputError(
                "a policy is an object with predict(), or a function from an observation to an "
                f"action, not {reprlib.repr(policy)}. For a file, use PolicyAgent.load"
            )
        if not isinstance(task, Task | None):
            raise InputError(f"task must be a Task, not {reprlib.repr(task)}")
        if pulls_per_action is not None:
            pulls_per_action = checks.integer("pulls_per_action", pulls_per_action, 1)
        archive.warn_if_normalised("the model", getattr(policy, "__dict__", {}))
        self.policy = _network(policy)
        self.task = task or Task.from_space(getattr(policy, "observation_space", None))
        self.pulls_per_action = pulls_per_action
        self.deterministic = checks.flag("deterministic", deterministic)
        self._options = _accepted(self.policy.predict) if has_predict(self.policy) else None

    def __deepcopy__(self, memo: dict[int, Any]) -> PolicyAgent:
        # A network keeps no state of the episode, and torch will not copy one that just trained.
        if hasattr(self.policy, "state_dict"):
            memo[id(self.policy)] = self.policy
        twin = memo[id(self)] = copy.copy(self)
        twin.__dict__ = copy.deepcopy(self.__dict__, memo)
        return twin

    @classmethod
    def load(cls, path: str | os.PathLike[str], **options: Any) -> PolicyAgent:
        """The agent of a zip from `cpet train` or stable-baselines3. This may run pickled code."""
        return cls.from_bytes(archive.read(path), os.fsdecode(path), options)

    @classmethod
    def from_bytes(cls, content: bytes, name: str, options: dict[str, Any]) -> PolicyAgent:
        """`load`, for a file that is already read."""
        return checks.call(cls, {**options, "policy": archive.unpack(content, name)}, name)

    def choose_task(self) -> Task:
        problem, trained = self.problem, self.task
        if trained is None:
            task = Task.on(problem, self._budget())
        else:
            self._check_problem(trained)
            budget = problem.budget or trained.budget
            pulls = -(-trained.pulls_per_action * budget // trained.budget)
            task = replace(trained, budget=budget, pulls_per_action=pulls)
        if self.pulls_per_action is not None:
            task = replace(task, pulls_per_action=min(self.pulls_per_action, task.budget))
        self._check_spaces(task)
        return task

    def start(self) -> None:
        super().start()
        self._state: Any = None

    def plan(self) -> Ints:
        action = self._act(self.episode.observation())
        try:
            return self.episode.counts(action.item() if _is_single(action) else action)
        except InputError as error:
            raise ProtocolError(f"the policy's {error}") from None

    def _act(self, observation: np.ndarray) -> Any:
        if self._options is None:
            return self.policy(observation)
        values = (self._state, np.array([not self.episode.seen.total]), self.deterministic)
        offered = dict(zip(_PREDICT_OPTIONS, values, strict=True))
        seeded = contextlib.nullcontext() if self.deterministic else _seeded_torch(self.rng)
        with _PREDICTING, seeded:
            answer = self.policy.predict(observation, **{k: offered[k] for k in self._options})
        if isinstance(answer, tuple) and len(answer) == 2:
            answer, self._state = answer
        return answer

    def _check_problem(self, trained: Task) -> None:
        problem = self.problem
        shape = (problem.n_instruments, problem.n_targets, problem.dimension)
        if shape != trained.shape:
            told = "{} instruments, {} targets and d = {}"
            raise NotApplicableError(
                f"the policy does not fit this environment: it was trained with "
                f"{told.format(*trained.shape)}, and here there are {told.format(*shape)}"
            )
        if problem.gamma is None and not trained.hide_gamma:
            raise NotApplicableError(
                "the policy was trained with Γ (gamma) known, and this problem hides it: train "
                "one with --hide-gamma"
            )

    def _check_spaces(self, task: Task) -> None:
        seen = getattr(self.policy, "observation_space", None)
        actions = getattr(self.policy, "action_space", None)
        shape = (task.parts["arms"].stop,)
        if isinstance(seen, gym.Space) and seen.shape != shape:
            base = seen.shape == (task.dimension + 1,)
            raise NotApplicableError(
                f"the policy does not fit this environment: it takes observations of shape "
                f"{seen.shape}, and the identification task here gives {shape}"
                + ". It seems trained on a base environment: use a task, as cpet train does"
                * base
            )
        if isinstance(actions, gym.Space) and not (
            isinstance(actions, gym.spaces.Discrete)
            and (actions.start, actions.n) == (0, task.n_instruments)
        ):
            raise NotApplicableError(
                f"the policy does not fit this environment: its actions are {actions}, and there "
                f"are {task.n_instruments} instruments"
            )


def has_predict(thing: Any) -> bool:
    """Whether `thing` is a model in stable-baselines3's sense."""
    return not isinstance(thing, type) and callable(getattr(thing, "predict", None))


def _network(policy: Any) -> Any:
    """An algorithm's own network, which pickles without its environments and never explores."""
    library = str(getattr(getattr(policy, "predict", None), "__module__", "")).partition(".")[0]
    stock = library in ("stable_baselines3", "sb3_contrib")
    return getattr(policy, "policy", policy) if stock else policy


def _accepted(predict: Any) -> tuple[str, ...]:
    parameters = inspect.signature(predict).parameters
    anything = any(p.kind == p.VAR_KEYWORD for p in parameters.values())
    return tuple(name for name in _PREDICT_OPTIONS if anything or name in parameters)


def _is_single(action: Any) -> bool:
    """Whether this is an array or a tensor of one entry."""
    return hasattr(action, "item") and tuple(getattr(action, "shape", (0,))) in ((), (1,))


@contextlib.contextmanager
def _seeded_torch(rng: np.random.Generator) -> Iterator[None]:
    """stable-baselines3 samples from torch's global generator: borrow it, and put it back."""
    if (torch := sys.modules.get("torch")) is None:
        yield
        return
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(rng.integers(2**63)))
        yield
