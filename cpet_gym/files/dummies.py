"""Read arms that each have a 0/1 column of their own."""

from __future__ import annotations

import numpy as np

from cpet_gym.files import roles
from cpet_gym.files.chunk import Chunk, Coded, Column, cell
from cpet_gym.files.header import Header
from cpet_gym.files.labels import label, tidy
from cpet_gym.files.messages import shown
from cpet_gym.files.numerals import number
from cpet_gym.stats.rows import combine
from cpet_gym.support.arrays import Bools
from cpet_gym.support.errors import InputError

_OFF, _ON, _BLANK, _OTHER = range(4)


def arms(header: Header, dummies: dict[str, Column], users: Bools, chunk: Chunk) -> Coded:
    """One column of labels from a 0/1 column for each arm."""
    marks = []
    for role, column in dummies.items():
        assert isinstance(column, Coded)
        values = np.array([number(label(value), ".") for value in column.values])
        states = np.select(
            [values == 0, values == 1, np.isnan(values)], [_OFF, _ON, _BLANK], _OTHER
        )
        if (bad := (states[column.codes] == _OTHER) & users).any():
            raise InputError(
                f"{chunk.place(row := int(bad.argmax()))}: {shown(header.name(role))} "
                f"holds {shown(cell(column, row))}. Several {roles.kind(role)} columns must "
                "each be one arm's 0 or 1; to give labels, name one column."
            )
        marks.append(states[column.codes])
    codes, size = combine([(states, 4) for states in marks])
    examples = np.zeros(size, dtype=np.intp)
    examples[codes] = np.arange(len(codes))
    names = np.array([tidy(header.name(role)) for role in dummies], dtype=object)
    nothing = "neither" if len(names) == 2 else "none of these"
    return Coded(
        codes.astype(np.int64),
        [
            "" if _BLANK in states else " + ".join(names[states == _ON]) or nothing
            for states in np.array([states[examples] for states in marks]).T
        ],
    )
