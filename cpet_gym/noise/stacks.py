"""The noise of many instances as one object, so that a pull's arithmetic is done once for all.

A stack is an object of its members' own class, and runs the same code. It holds only what a draw
reads: the attributes that the class lists in `by_instrument` and `by_instance`. Each gains a
leading axis of instances. One that is listed `by_instance` then gains an axis of length one where
the instruments are, so that it broadcasts over them.

>>> from cpet_gym import instances
>>> noises = [instances.compliance(noise_sd=sd).noise for sd in (1, 2)]
>>> stack(noises).pull(np.random.default_rng(0), np.full((2, 3), 10)).means.shape
(2, 3, 4)
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from cpet_gym.noise.base import Tables
from cpet_gym.support.arrays import Ints

_Noise = TypeVar("_Noise", bound=Tables)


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
