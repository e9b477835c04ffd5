"""The libraries that compute a trial's numbers: their versions, and their threads."""

from __future__ import annotations

import contextlib
import importlib
import platform
import sys
import threading
from collections.abc import Iterator, Mapping
from functools import cache, lru_cache
from importlib import metadata

from threadpoolctl import ThreadpoolController

_LIBRARIES = ("cpet-gym", "numpy", "scipy", "gymnasium")

_turn = threading.RLock()


def versions() -> dict[str, str]:
    """Python's version, and those of the libraries that draw or compute a trial's numbers."""
    return {"python": platform.python_version()} | {name: _version(name) for name in _LIBRARIES}


def differences(first: Mapping[str, str], second: Mapping[str, str]) -> str:
    """The libraries whose version in `second` is not that in `first`; empty if there are none.

    >>> differences({"numpy": "2.0.0", "scipy": "1.13.0"}, {"numpy": "2.1.0", "scipy": "1.13.0"})
    'numpy 2.1.0, not 2.0.0'
    """
    changed = (name for name in _LIBRARIES if first.get(name) != second.get(name))
    return "; ".join(f"{name} {second.get(name)}, not {first.get(name)}" for name in changed)


@cache
def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "unknown"


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS and OpenMP to one thread, and make other threads' trials wait.

    One thread is fastest on matrices this small, leaves the other cores to other workers, and
    rounds the same way everywhere. The limit is the process's, so threads must take turns.
    """
    # scipy brings a BLAS of its own, which can be limited only once it is loaded.
    importlib.import_module("scipy.linalg")
    with _turn, _controller(len(sys.modules)).limit(limits=1):
        yield


@lru_cache(1)
def _controller(modules: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so it is done again only after an import."""
    return ThreadpoolController()
