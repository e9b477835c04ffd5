"""The unit of work that every engine runs, and how it travels to another process.

A job is some trials of one agent on one case. The user's code and data go as they are here and now.
"""

from __future__ import annotations

import contextlib
import pickle
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol
from weakref import WeakValueDictionary

from cpet_gym.support import origins
from evaluation.scores.records import Outcome
from evaluation.support.libraries import one_thread

_TURN = threading.Lock()
_originals: WeakValueDictionary[bytes, Any] = WeakValueDictionary()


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


def pack(work: Any) -> bytes:
    """A pickle of `work`. The user's classes, functions and the globals they read go by value.

    A worker that imported them would miss a reload, an assignment, or weights loaded since.
    """
    import cloudpickle

    try:
        with _users_modules_by_value():
            pickled = cloudpickle.dumps(work)
    except Exception as error:
        pickled = cloudpickle.dumps(work)
        warnings.warn(
            f"your modules cannot be sent to the workers as they stand ({error}), so the workers "
            "import them from their files. A change made only in this process is not seen there",
            stacklevel=2,
        )
    _originals[token := uuid.uuid4().bytes] = work
    return pickle.dumps(_Parcel(token, pickled))


class _Parcel:
    def __init__(self, token: bytes, pickled: bytes) -> None:
        self.contents = token, pickled

    def __reduce__(self) -> tuple[Any, ...]:
        return _opened, self.contents


def _opened(token: bytes, pickled: bytes) -> Any:
    # In the process that packed it, unpickling would overwrite the user's classes with copies.
    return _originals.get(token) or pickle.loads(pickled)


@contextlib.contextmanager
def _users_modules_by_value() -> Iterator[None]:
    import cloudpickle

    with _TURN, contextlib.ExitStack() as stack:
        already = cloudpickle.list_registry_pickle_by_value()
        for name, module in origins.users_modules().items():
            if name == module.__name__ and name not in already:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield
