"""Draw for a stack of trials, each from a generator of its own."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from cpet_gym.support.arrays import Floats, Ints


class Streams:
    """Stands in for a numpy generator, and shares each draw's first axis among several.

    Each generator is called once for its own rows, just as it would be with no other rows there.

    Args:
        generators: One for each trial.
        owners: `(rows,)` each row's generator, in rising order. By default, each has one row.

    >>> streams = Streams([np.random.default_rng(seed) for seed in (0, 1)])
    >>> bool(streams.random((2, 3))[1, 0] == np.random.default_rng(1).random())
    True
    """

    def __init__(self, generators: Sequence[np.random.Generator], owners: Ints | None = None):
        self.generators = generators
        self._owners = np.arange(len(generators)) if owners is None else owners
        edges = self._owners.searchsorted(np.arange(len(generators) + 1)).tolist()
        self.spans = [
            (generator, slice(start, end))
            for generator, (start, end) in zip(generators, pairwise(edges), strict=True)
            if start < end
        ]

    def for_rows(self, rows: Ints) -> Streams:
        """The streams of a draw whose first axis holds these rows, which may repeat."""
        return Streams(self.generators, self._owners[rows])

    def random(self, size: int | tuple[int, ...]) -> Floats:
        """As `Generator.random`."""
        drawn = np.empty(size)
        for generator, rows in self.spans:
            generator.random(out=drawn[rows])
        return drawn

    def standard_normal(self, size: int | tuple[int, ...]) -> Floats:
        """As `Generator.standard_normal`."""
        drawn = np.empty(size)
        for generator, rows in self.spans:
            generator.standard_normal(out=drawn[rows])
        return drawn

    def standard_gamma(self, shape: Floats) -> Floats:
        """As `Generator.standard_gamma`, with one draw for each entry of `shape`."""
        drawn = np.empty(shape.shape)
        for generator, rows in self.spans:
            drawn[rows] = generator.standard_gamma(shape[rows])
        return drawn

    def beta(self, a: float, b: float, size: int) -> Floats:
        """As `Generator.beta`."""
        drawn = np.empty(size)
        for generator, rows in self.spans:
            drawn[rows] = generator.beta(a, b, rows.stop - rows.start)
        return drawn

    def binomial(self, n: Ints, p: Floats) -> Ints:
        """As `Generator.binomial`, with one draw for each entry of `n`."""
        drawn, p = np.empty_like(n), np.broadcast_to(p, n.shape)
        for generator, rows in self.spans:
            drawn[rows] = generator.binomial(n[rows], p[rows])
        return drawn

    def multinomial(self, n: Ints, pvals: Floats) -> Ints:
        """As `Generator.multinomial`. `pvals` is one list, or one for each entry of `n`."""
        drawn = np.empty((*n.shape, pvals.shape[-1]), dtype=np.int64)
        for generator, rows in self.spans:
            drawn[rows] = generator.multinomial(n[rows], pvals if pvals.ndim == 1 else pvals[rows])
        return drawn


Source: TypeAlias = np.random.Generator | Streams
"""Where a stack's random numbers come from: one generator for all rows, or one for each trial."""


def for_rows(rng: Source, rows: Ints) -> Any:
    """`Streams.for_rows`. A single generator serves any rows as it is."""
    return rng.for_rows(rows) if isinstance(rng, Streams) else rng
