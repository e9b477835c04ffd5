"""Lend the global random generators to code that takes no generator."""

from __future__ import annotations

import contextlib
import random
import sys
import threading
from collections.abc import Iterator

import numpy as np

_TURN = threading.RLock()
"""Threads share the generators, and a network that keeps its latest distribution on itself."""


@contextlib.contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Seed the global generators of torch, numpy and `random`, and put them back afterwards.

    With no seed, this only makes other threads wait.
    """
    with _TURN, contextlib.ExitStack() as stack:
        if seed is not None:
            stack.callback(random.setstate, random.getstate())
            random.seed(seed)
            stack.callback(np.random.set_state, np.random.get_state(legacy=False))  # noqa: NPY002
            np.random.seed(seed % 2**32)  # noqa: NPY002
            if (torch := sys.modules.get("torch")) is not None:
                for source in (torch.default_generator, *torch.cuda.default_generators):
                    stack.callback(source.set_state, source.get_state())
                    source.manual_seed(seed)
        yield
