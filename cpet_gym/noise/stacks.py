"""The noise of many instances as one object, so that a pull's arithmetic is done once for all.

A stack is an object of its members' own class, and runs the same code. It holds only what a draw
reads: the attributes that the class lists in `by_instrument` and `by_instance`. Each gains a
leading axis of instances. One that is listed `by_instance` then gains an axis of length one where
the instruments are, so that it broadcasts over them.

A stack draws from one generator for all its rows, or from `Streams`, which has one for each trial.

>>> from cpet_gym import instances
>>> noises = [instances.compliance(noise_sd=sd).noise for sd in (1, 2)]
>>> stack(noises).pull(np.random.default_rng(0), np.full((2, 3), 10)).means.shape
(2, 3, 4)
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from itertools import pairwise
from typing import Any, TypeAlias, TypeVar

import numpy as np

from cpet_gym.noise.base import Tables
from cpet_gym.support.arrays import Floats, Ints

_Noise = TypeVar("_Noise", bound=Tables)

_FEW_ENTRIES = 12
"""numpy takes about as long to check an array of parameters as to make this many single draws."""


def stack_key(noise: Tables) -> Hashable | None:
    """Noises with equal keys can be stacked. None: this one cannot.

    A user's subclass cannot, nor can an object with a replaced method: their code expects one
    instance and one generator.
    """
    kind = type(noise)
    if not vars(kind).get("stacks") or any(callable(value) for value in vars(noise).values()):
        return None
    parts = [getattr(noise, name) for name in (*kind.by_instrument, *kind.by_instance)]
    keys = [stack_key(part) if isinstance(part, Tables) else np.shape(part) for part in parts]
    key: tuple[Any, ...] = (kind, *keys)
    return None if None in keys else key


def stack(noises: Sequence[_Noise]) -> _Noise:
    """The stack of these noises, which have one key."""
    return _combined(
        noises,
        by_instrument=lambda *tables: np.array(tables),
        by_instance=lambda *values: np.array(values, dtype=np.float64)[:, None],
    )


def end_to_end(noises: Sequence[_Noise]) -> _Noise:
    """One noise that has the instruments of all these in turn. All else must be equal in them."""
    return _combined(noises, lambda *tables: np.concatenate(tables), lambda first, *_others: first)


def from_arrays(kind: type[_Noise], **parts: Any) -> _Noise:
    """A stack of `kind`, made without its members.

    Args:
        parts: Each listed attribute, with a leading axis of instances, or as a stack. Its name is
            given without any leading underscore.
    """
    noises = object.__new__(kind)
    for name in (*kind.by_instrument, *kind.by_instance):
        part = parts[name.removeprefix("_")]
        broadcasts = name in kind.by_instance and not isinstance(part, Tables)
        setattr(noises, name, part[:, None] if broadcasts else part)
    return noises


def put(noises: _Noise, rows: Ints, members: _Noise) -> None:
    """Overwrite these rows of a stack with those of another. A stack of one fills them all.

    Draw from such a stack only through `take` or `select`, since a draw keeps derived tables.
    """
    for name in (*noises.by_instrument, *noises.by_instance):
        ours, theirs = getattr(noises, name), getattr(members, name)
        if isinstance(ours, Tables):
            put(ours, rows, theirs)
        else:
            # A pickled or copied noise comes back read-only.
            ours = ours if ours.flags.writeable else ours.copy()
            ours[rows] = theirs
            setattr(noises, name, ours)


def take(noises: _Noise, rows: Ints | slice) -> _Noise:
    """The stack of these rows of a stack."""
    return _combined([noises], lambda table: table[rows], lambda values: values[rows])


def select(noises: _Noise, rows: Ints, instruments: Ints) -> _Noise:
    """A noise whose instrument `g` is instrument `instruments[g]` of row `rows[g]` of a stack."""

    def by_instrument(table: np.ndarray) -> np.ndarray:
        size = table.shape[1]
        return table.reshape(-1, *table.shape[2:]).take(rows * size + instruments, axis=0)

    return _combined([noises], by_instrument, lambda values: values[:, 0].take(rows, axis=0))


def _combined(
    noises: Sequence[_Noise], by_instrument: Callable[..., Any], by_instance: Callable[..., Any]
) -> _Noise:
    """A noise of the same class, each of whose listed attributes is a function of all of theirs."""
    kind = type(noises[0])
    combined = object.__new__(kind)
    for names, combine in ((kind.by_instrument, by_instrument), (kind.by_instance, by_instance)):
        for name in names:
            parts = [getattr(noise, name) for noise in noises]
            if isinstance(parts[0], Tables):
                setattr(combined, name, _combined(parts, by_instrument, by_instance))
            else:
                setattr(combined, name, combine(*parts))
    return combined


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
        return self._filled(np.random.Generator.random, size)

    def standard_normal(self, size: int | tuple[int, ...]) -> Floats:
        return self._filled(np.random.Generator.standard_normal, size)

    def standard_gamma(self, shape: Floats) -> Floats:
        """As `Generator.standard_gamma`, with one draw for each entry of `shape`."""
        return self._entrywise(np.random.Generator.standard_gamma, np.zeros(shape.shape), shape)

    def beta(self, a: float, b: float, size: int) -> Floats:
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

    def _filled(self, method: Callable[..., Any], size: int | tuple[int, ...]) -> Floats:
        drawn = np.empty(size)
        for generator, rows in self.spans:
            method(generator, out=drawn[rows])
        return drawn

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
