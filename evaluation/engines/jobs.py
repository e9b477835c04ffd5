"""The unit of work that every engine runs: some trials of one agent on one case."""

from __future__ import annotations

import contextlib
import pickle
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

from evaluation.scores.records import Outcome
from evaluation.support.threads import one_thread


class Work(Protocol):
    """What an engine needs to know of one agent on one case."""

    @property
    def name(self) -> str:
        """The agent's name, for messages."""

    @property
    def packed(self) -> bytes:
        """A pickle of this object, for another process."""

    def run(self, numbers: Sequence[int]) -> list[Outcome]:
        """The outcomes of the trials with these numbers."""


@dataclass(frozen=True)
class Job:
    """The trials `numbers` of `task`. `key` tells the scheduler whose they are."""

    key: int
    task: Work
    numbers: Sequence[int]


@dataclass(frozen=True)
class Done:
    """A job's outcomes, and the seconds that they took."""

    key: int
    outcomes: list[Outcome]
    seconds: float


def run(key: int, task: Work, numbers: Sequence[int]) -> Done:
    """Run a job in this process."""
    start = time.perf_counter()
    outcomes = task.run(numbers)
    return Done(key, outcomes, time.perf_counter() - start)


def run_packed(key: int, packed: bytes, numbers: Sequence[int]) -> Done:
    """Run a job in a worker. What an agent prints there stays out of the command's output."""
    with one_thread(), contextlib.redirect_stdout(sys.stderr):
        return run(key, _unpack(packed), numbers)


@lru_cache(1)
def _unpack(packed: bytes) -> Work:
    return pickle.loads(packed)
