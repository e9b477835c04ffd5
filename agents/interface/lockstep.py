"""Lockstep: several trials of one agent, advanced together, one look at a time.

A trial's arithmetic is small, so numpy's overhead is most of its cost. A stack of trials pays that
overhead once. Each trial still has its own problem and its own generator, and its result must not
depend on the trials that it is stacked with.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any, Protocol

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
