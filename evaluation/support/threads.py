"""Hold numerical libraries to one thread while trials run."""

from __future__ import annotations

import contextlib
import importlib
import sys
import threading
from collections.abc import Iterator
from functools import lru_cache

from threadpoolctl import ThreadpoolController

_turn = threading.RLock()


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
