"""Settle a log's decimal mark from its values, in one pass.

`1,234` can be read in two ways, and the value that decides may be millions of rows later. So a
log is read under both marks until a value rules one out. The two readings share their statistics
for as long as they agree.
"""

from __future__ import annotations

import copy
import math
import re
from typing import NamedTuple

import numpy as np

from cpet_gym.files.cells import Cells
from cpet_gym.files.chunk import Chunk, Coded, Column, cell
from cpet_gym.files.messages import option, shown
from cpet_gym.files.numerals import UNREADABLE, number
from cpet_gym.support.arrays import Bools, Floats, Ints
from cpet_gym.support.errors import InputError
from cpet_gym.support.limits import MAX_MAGNITUDE, MAX_SAMPLES

_MARK_NAMES = {".": "point", ",": "comma"}


class _Fault(NamedTuple):
    """The first cell that a reading cannot take."""

    position: tuple[int, int]
    role: str
    chunk: Chunk

    @property
    def value(self) -> object:
        return cell(self.chunk.columns[self.role], self.position[1])

    @property
    def place(self) -> str:
        return self.chunk.place(self.position[1])


class Readings:
    """A log's statistics under each decimal mark that is still possible.

    Attributes:
        settled: The decimal mark, once only one is possible.
        dot_groups: Whether `1.234` alone may be a whole number. Sources that use no decimal comma
            by habit leave this off.
    """

    def __init__(self, decimal: str | None, *, keep_rows: bool) -> None:
        self.settled = self._named = decimal
        self.dot_groups = decimal is not None
        self._cells = dict.fromkeys(decimal or ".,", Cells(keep_rows=keep_rows))
        self._faults: dict[str, _Fault] = {}
        self._doubt = ""
        self._chunks = 0

    def add(self, chunk: Chunk, cells: Ints, users: Bools, labelled: Bools) -> None:
        """Take in a chunk's rows that are `users`. `cells` holds where those `labelled` belong."""
        self._chunks += 1
        read: dict[str, dict[str, Floats]] = {}
        for mark in list(self._cells):
            numbers = {
                role: self._numbers(chunk.columns[role], mark)
                for role in ("outcome", "count")
                if role in chunk.columns
            }
            if fault := self._first_fault(chunk, numbers, users):
                self._faults[mark] = fault
                del self._cells[mark]
            else:
                read[mark] = numbers
        if not read:
            raise self._refusal()
        if len(read) == 1:
            (self.settled,) = read
        elif not self._doubt:
            self._doubt = _disagreement(chunk, read["."], read[","], users)
            if self._doubt:
                self._cells[","] = copy.deepcopy(self._cells["."])
            else:
                del read[","]
        for mark, numbers in read.items():
            _tally(self._cells[mark], cells, numbers, users, labelled)

    def cells(self) -> Cells:
        """The statistics, unless the log has left its reading open."""
        if self._doubt and not self.settled:
            raise InputError(
                f"{self._doubt}, and no other value tells which. Give the decimal mark: "
                f"{option('decimal', '.')} or {option('decimal', ',')}."
            )
        return self._cells[self.settled or "."]

    def _numbers(self, column: Column, mark: str) -> Floats:
        if not isinstance(column, Coded):
            return column
        values = [number(value, mark, dot_groups=self.dot_groups) for value in column.values]
        return np.array(values, dtype=np.float64)[column.codes]

    def _first_fault(self, chunk: Chunk, numbers: dict[str, Floats], users: Bools) -> _Fault | None:
        faults = []
        for role, values in numbers.items():
            if role == "outcome":
                bad = np.abs(values) > MAX_MAGNITUDE
            else:
                bad = ~((values >= 0) & (values <= MAX_SAMPLES) & (values == np.floor(values)))
            bad &= users
            if bad.any():
                faults.append(_Fault((self._chunks, int(bad.argmax())), role, chunk))
        return min(faults, key=lambda fault: fault.position, default=None)

    def _refusal(self) -> InputError:
        # The reading that got furthest is the one that the file's author meant.
        mark = max(self._faults, key=lambda mark: self._faults[mark].position)
        other = "," if mark == "." else "."
        fault = self._faults[mark]
        value = fault.value
        start = f"{fault.place}: the {fault.role} {shown(value)}"
        here, there = (number(value, m, dot_groups=self.dot_groups) for m in (mark, other))
        if here == UNREADABLE and math.isfinite(there):
            if self._named:
                return InputError(f"{start} does not fit {option('decimal', mark)}")
            earlier = self._faults[other]
            if earlier.position < fault.position:
                return InputError(
                    f"{start} needs a decimal {_MARK_NAMES[other]}, but {shown(earlier.value)} on "
                    f"{earlier.place} needs a decimal {_MARK_NAMES[mark]}. Use one mark "
                    f"throughout. If points separate thousands, pass {option('decimal', ',')}."
                )
        if fault.role == "count":
            if math.isnan(here):
                start = f"{fault.place}: the count is missing. It"
            return InputError(
                f"{start} must be a whole number of users, from 0 to {MAX_SAMPLES:.0e}. If this "
                f"column does not count users, pass {option('count', '')}."
            )
        if math.isfinite(here) or re.fullmatch(
            r"[-+]?(inf(inity)?|[\d.,]+e\+?\d+)", str(value), re.I
        ):
            return InputError(f"{start} must be finite, and at most {MAX_MAGNITUDE:g} in size")
        return InputError(
            f"{start} is not a number, yes/no or true/false. Write numbers without units, and "
            "leave a missing outcome blank."
        )


def _disagreement(
    chunk: Chunk, point: dict[str, Floats], comma: dict[str, Floats], users: Bools
) -> str:
    """Describes the first value that the two marks read differently; empty if there is none."""
    for role, values in point.items():
        differs = (values != comma[role]) & ~np.isnan(values) & users
        if differs.any():
            row = int(differs.argmax())
            return (
                f"{chunk.place(row)}: the {role} {shown(cell(chunk.columns[role], row))} could be "
                f"{values[row]:g} or {comma[role][row]:g}"
            )
    return ""


def _tally(
    statistics: Cells, cells: Ints, numbers: dict[str, Floats], users: Bools, labelled: Bools
) -> None:
    outcomes, weights = numbers["outcome"], numbers.get("count")
    kept = users & labelled & ~np.isnan(outcomes)
    lost = users & ~kept
    if weights is None:
        statistics.dropped += int(np.count_nonzero(lost))
    else:
        statistics.dropped += int(weights[lost].sum())
        kept &= weights > 0
    if not kept.all():
        cells, outcomes = cells[kept], outcomes[kept]
        weights = None if weights is None else weights[kept]
    statistics.add(cells, outcomes, weights)
