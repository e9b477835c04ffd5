"""The form in which every format hands over its rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cpet_gym.stats.rows import Keys
from cpet_gym.support.arrays import Bools, Floats, Ints

CHUNK_ROWS = 1 << 16
LABEL_ROLES = ("encouragement", "treatment")


class Coded(NamedTuple):
    """A column as `values[codes]`, so that each distinct cell is interpreted once."""

    codes: Ints
    values: Sequence[Any]

    @classmethod
    def of(cls, cells: Iterable[Any]) -> Coded:
        """Code Python objects. Raises `TypeError` on one that cannot be hashed."""
        # The type is part of the key because True == 1.
        seen: dict[tuple[type, Any], int] = {}
        codes = [seen.setdefault((type(cell), cell), len(seen)) for cell in cells]
        return cls(np.array(codes, dtype=np.int64), [cell for _, cell in seen])

    def where(self, test: Callable[[Any], bool]) -> Bools:
        """The rows whose value passes `test`."""
        passed = np.array([test(value) for value in self.values], dtype=bool)
        return passed[self.codes] if passed.any() else np.zeros(len(self.codes), dtype=bool)


class Moments(NamedTuple):
    """A column of times: each row's day, and its seconds since that day began."""

    days: Coded
    clocks: NDArray[np.float32]


Column: TypeAlias = Coded | Floats | Keys | Moments
"""Labels are always coded. Numbers may be floats, with NaN where they are missing. Ids may be keys,
and times moments."""


def cell(column: Column, row: int) -> Any:
    """One row's value."""
    if isinstance(column, Moments):
        column = column.days
    return column.values[column.codes[row]] if isinstance(column, Coded) else float(column[row])


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows of a log.

    Attributes:
        columns: The column of each role in the header.
        place: Says where a row is, as in "line 12". May be slow: it serves messages.
        whole_rows: Gives all the cells of some rows, in formats that have empty and totals rows.
    """

    columns: Mapping[str, Column]
    place: Callable[[int], str]
    whole_rows: Callable[[Sequence[int]], Sequence[Sequence[Any]]] | None = None

    @classmethod
    def of_rows(
        cls,
        rows: Sequence[Sequence[Any]],
        positions: Mapping[str, int],
        place: Callable[[int], str],
    ) -> Chunk:
        """A chunk of rows held as Python lists."""
        columns = {role: Coded.of(row[i] for row in rows) for role, i in positions.items()}
        return cls(columns, place, lambda chosen: [rows[i] for i in chosen])
