"""Draw for a stack of trials, each from a generator of its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from cpet_gym.support.arrays import Floats, Ints

_FEW_ENTRIES = 12
"""numpy takes about as long to check an array of parameters as to make this many single draws."""


class Streams:
    """Stands in for a numpy generator, and shares each draw's first axis among several.

    Each generator gives its own rows just the numbers that it would with no other rows there.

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
        return self._entrywise(np.random.Generator.standard_gamma, np.zeros(shape.shape), shape)

    def beta(self, a: float, b: float, size: int) -> Floats:
        """As `Generator.beta`."""
        drawn = np.empty(size)
        for generator, rows in self.spans:
            drawn[rows] = generator.beta(a, b, rows.stop - rows.start)
        return drawn

    def binomial(self, n: Ints, p: Floats) -> Ints:
        """As `Generator.binomial`, with one draw for each entry of `n`."""
        chances = np.broadcast_to(p, n.shape)
        return self._entrywise(np.random.Generator.binomial, np.zeros_like(n), n, chances)

    def multinomial(self, n: Ints, pvals: Floats) -> Ints:
        """As `Generator.multinomial`. `pvals` is one list, or one for each entry of `n`."""
        drawn = np.zeros((*n.shape, pvals.shape[-1]), dtype=np.int64)
        if pvals.ndim == 1:
            # numpy checks the whole list at every call, so each generator is called only once.
            for generator, rows in self.spans:
                drawn[rows] = generator.multinomial(n[rows], pvals)
            return drawn
        chances = np.broadcast_to(pvals, drawn.shape)
        return self._entrywise(np.random.Generator.multinomial, drawn, n, chances)

    def _entrywise(self, method: Callable[..., Any], drawn: Any, sizes: Any, *others: Any) -> Any:
        """Fill the zeros `drawn` with `method(generator, sizes, *others)`.

        An entry of size zero gives zero, and uses no random number. So where the other entries are
        few, a call for each of them gives the same numbers sooner.
        """
        entries = sizes.nonzero()
        if len(entries[0]) > _FEW_ENTRIES * len(self.spans):
            for generator, rows in self.spans:
                drawn[rows] = method(generator, sizes[rows], *(other[rows] for other in others))
        elif len(entries[0]):
            generators = [self.generators[owner] for owner in self._owners[entries[0]].tolist()]
            arguments = sizes[entries].tolist(), *(other[entries] for other in others)
            drawn[entries] = list(map(method, generators, *arguments))
        return drawn


Source: TypeAlias = np.random.Generator | Streams
"""Where a stack's random numbers come from: one generator for all rows, or one for each trial."""


def for_rows(rng: Source, rows: Ints) -> Any:
    """`Streams.for_rows`. A single generator serves any rows as it is."""
    return rng.for_rows(rows) if isinstance(rng, Streams) else rng
