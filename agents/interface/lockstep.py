"""Lockstep: several trials of one agent, advanced together, one look at a time.

A trial's arithmetic is small, so numpy's overhead is most of its cost. A stack of trials pays that
overhead once. Each trial still has its own problem and its own generator, and its result must not
depend on the trials that it is stacked with.
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, Protocol

import numpy as np

from agents.interface.base import BatchAgent
from cpet_gym.model.goals import Answer
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Bools, Ints


class Stack(Protocol):
    """`n` running trials of one agent. Every array and `Batch` has a leading axis of trials."""

    @property
    def done(self) -> Bools:
        """`(n,)` whether each trial's stopping rule has fired."""

    @property
    def exhausted(self) -> Bools:
        """`(n,)` whether each trial may ask for no more pulls, though it is not done."""

    def plan(self) -> Ints:
        """`(n, K)` each trial's next batch. It is called once before each `learn`."""

    def learn(self, batch: Batch) -> None:
        """Take every trial's whole batch."""

    def recommend(self, pending: Batch | None = None) -> Sequence[Answer]:
        """Each trial's answer, counting any `pending` part of its batch. This changes no state."""

    def keep(self, rows: Ints) -> None:
        """Go on with only these trials. It may be called between `plan` and `learn`."""


class Stackable(Protocol):
    """An agent whose trials can run in lockstep. Both methods are called after `reset`."""

    def stack_key(self) -> Hashable | None:
        """Trials of one agent with equal keys can share a stack. None: this one must run alone."""

    def stack(self, agents: Sequence[Any]) -> Stack:
        """The stack of these agents, which were just reset and all have this one's key."""


def is_built_in(agent: object) -> bool:
    """Whether the agent runs only this library's code, which is all that its stack would run.

    A user's subclass, or an object with a replaced method, must have its own methods called.
    """
    kind: type = type(agent)
    if not kind.__module__.startswith("agents."):
        return False
    return _methods(kind).isdisjoint(vars(agent))


@cache
def _methods(kind: type) -> frozenset[str]:
    return frozenset(name for name in dir(kind) if callable(getattr(kind, name, None)))


class StackingAgent(BatchAgent):
    """Runs a stack by the same methods as one trial: a copy of it holds every trial's state.

    In that copy, `done` and `plan()` give a row for each trial, or one value for all of them.
    """

    def stack_key(self) -> Hashable | None:
        """Trials with equal keys can share a stack. None: this one must run alone."""
        if not is_built_in(self):
            return None
        names: list[str] = [field.name for field in fields(self)] if is_dataclass(self) else []
        options = [getattr(self, name) for name in names]
        return self.problem.budget, self.problem.n_targets, self.problem.counts_shape, repr(options)

    def stack(self, agents: Sequence[Any]) -> Stack:
        joined = copy.copy(self)
        joined._join(agents)
        return _Joined(joined, np.array([agent.done for agent in agents]))

    @abstractmethod
    def _join(self, agents: Sequence[Any]) -> None:
        """Replace this agent's state with the stacked states of `agents`."""

    @abstractmethod
    def _keep(self, rows: Ints) -> None:
        """Cut the stacked state down to these trials."""

    @abstractmethod
    def _answers(self, pending: Batch | None) -> Sequence[Answer]:
        """Each stacked trial's answer, counting any `pending` part of its batch."""


class _Joined:
    """The `Stack` of a `StackingAgent` that holds every trial's state."""

    def __init__(self, agent: StackingAgent, done: Bools) -> None:
        self._agent, self.done = agent, done

    @property
    def exhausted(self) -> Bools:
        return np.zeros_like(self.done)

    def plan(self) -> Ints:
        shape = len(self.done), *self._agent.problem.counts_shape
        return np.broadcast_to(self._agent.plan(), shape)

    def learn(self, batch: Batch) -> None:
        self._agent.learn(batch)
        self.done = np.broadcast_to(self._agent.done, self.done.shape)

    def recommend(self, pending: Batch | None = None) -> Sequence[Answer]:
        return self._agent._answers(pending)

    def keep(self, rows: Ints) -> None:
        self._agent._keep(rows)
        self.done = self.done[rows]
