"""Settle a log's decimal mark from its values, in one pass.

`1,234` can be read in two ways, and the value that decides may be millions of rows later. So a
log is read under both marks until a value rules one out. The two marks share one tally for as
long as they give the same numbers.
"""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cpet_gym.files.chunk import Chunk, Coded, Column, cell
from cpet_gym.files.columns.labels import tidy
from cpet_gym.files.columns.numbers import UNREADABLE, number, unit
from cpet_gym.files.messages import option, shown
from cpet_gym.files.rows.tally import Tally
from cpet_gym.support.arrays import Bools, Floats
from cpet_gym.support.errors import InputError
from cpet_gym.support.limits import MAX_MAGNITUDE, MAX_SAMPLES

_MARK_NAMES = {".": "point", ",": "comma"}


class _Fault(NamedTuple):
    """The first cell that cannot be read under a mark."""

    position: tuple[int, int]
    role: str
    chunk: Chunk

    @property
    def value(self) -> object:
        return cell(self.chunk.columns[self.role], self.position[1])

    @property
    def place(self) -> str:
        return self.chunk.place(self.position[1])


class DecimalMarks:
    """A log's rows under each decimal mark that is still possible.

    Attributes:
        settled: The decimal mark, once only one is possible.
        dot_groups: Whether `1.234` alone may be a whole number. Sources that use no decimal comma
            by habit leave this off.
    """

    def __init__(self, decimal: str | None) -> None:
        self.settled = self._named = decimal
        self.dot_groups = decimal is not None
        self._tallies: dict[str, Tally] = {}
        self._faults: dict[str, _Fault] = {}
        self._units: dict[str, dict[str, object]] = {}
        self._titles: Mapping[str, str] = {}
        self._doubt = ""
        self._chunks = 0

    def start(self, tally: Tally, titles: Mapping[str, str]) -> None:
        """Begin with an empty `tally`. `titles` are what messages call each role."""
        self._tallies, self._titles = dict.fromkeys(self._named or ".,", tally), titles

    def read(
        self, chunk: Chunk, roles: Sequence[str], users: Bools
    ) -> list[tuple[Tally, dict[str, Floats]]]:
        """Each tally, with the chunk's numbers under its mark. Marks that agree share one."""
        self._chunks += 1
        read: dict[str, dict[str, Floats]] = {}
        for mark in list(self._tallies):
            numbers = {role: self._numbers(chunk.columns[role], mark) for role in roles}
            fault = self._first_fault(chunk, numbers, users)
            if fault:
                self._faults[mark] = fault
                del self._tallies[mark]
            else:
                read[mark] = numbers
        if not read:
            raise self._refusal()
        for role, values in next(iter(read.values())).items():
            self._check_units(chunk, role, values, users)
        if len(read) == 1:
            (self.settled,) = read
        elif not self._doubt:
            self._doubt = self._disagreement(chunk, read["."], read[","], users)
            if self._doubt:
                self._tallies[","] = copy.deepcopy(self._tallies["."])
            else:
                del read[","]
        return [(self._tallies[mark], numbers) for mark, numbers in read.items()]

    def tally(self) -> Tally:
        """The rows, unless the log has left its decimal mark open."""
        if self._doubt and not self.settled:
            raise InputError(
                f"{self._doubt}, and no other value tells which. Give the decimal mark: "
                f"{option('decimal', '.')} or {option('decimal', ',')}."
            )
        return self._tallies[self.settled or "."]

    def unit(self, role: str) -> str:
        """The currency or percent sign of a role's cells, if they have one."""
        return max(self._units.get(role, ()), default="")

    def _check_units(self, chunk: Chunk, role: str, values: Floats, users: Bools) -> None:
        """Refuse two currencies in a column, and 42% beside a bare number, which may be 0.42."""
        column, seen = chunk.columns[role], self._units.setdefault(role, {})
        telling = users & (np.abs(values) > 0)
        units = [unit(value) for value in column.values] if isinstance(column, Coded) else [""]
        firsts = {}
        for name in set(units) - seen.keys():
            rows = telling
            if isinstance(column, Coded):
                rows = telling & (np.array(units) == name)[column.codes]
            if rows.any():
                firsts[int(rows.argmax())] = name
        for row, name in sorted(firsts.items()):
            clashes = [v for u, v in seen.items() if (u and name) or "%" in (u, name)]
            seen[name] = cell(column, row)
            if clashes:
                raise InputError(
                    f"{chunk.place(row)}: the {self._titles[role]} {shown(seen[name])} is in "
                    f"another unit than {shown(clashes[0])}. Use one unit throughout."
                )

    def _numbers(self, column: Column, mark: str) -> Floats:
        if not isinstance(column, Coded):
            return np.asarray(column, dtype=np.float64)
        values = [number(value, mark, dot_groups=self.dot_groups) for value in column.values]
        return np.array(values, dtype=np.float64)[column.codes]

    def _first_fault(self, chunk: Chunk, numbers: dict[str, Floats], users: Bools) -> _Fault | None:
        faults = []
        for role, values in numbers.items():
            if role == "weight":
                bad = (values < 0) | (values > MAX_MAGNITUDE)
            elif role != "count":
                bad = np.abs(values) > MAX_MAGNITUDE
            else:
                bad = ~((values >= 0) & (values <= MAX_SAMPLES) & (values == np.floor(values)))
            bad &= users
            if bad.any():
                faults.append(_Fault((self._chunks, int(bad.argmax())), role, chunk))
        return min(faults, key=lambda fault: fault.position, default=None)

    def _refusal(self) -> InputError:
        # The mark that got furthest is the one that the file's author meant.
        mark = max(self._faults, key=lambda mark: self._faults[mark].position)
        other = "," if mark == "." else "."
        fault = self._faults[mark]
        value = fault.value
        start = f"{fault.place}: the {self._titles[fault.role]} {shown(value)}"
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
        if fault.role == "weight":
            return InputError(f"{start} must be a number from 0 to {MAX_MAGNITUDE:g}")
        if math.isfinite(here) or re.fullmatch(
            r"[-+]?(inf(inity)?|[\d.,]+e\+?\d+)", str(value), re.I
        ):
            return InputError(f"{start} must be finite, and at most {MAX_MAGNITUDE:g} in size")
        advice = {
            "outcome": "If the outcome has two values, say which is the good one, as in "
            f"{option('good', tidy(str(value))[:40])}",
            "dose": "If the column holds labels, leave out --dose",
            "sd": "Correct the cell",
        }.get(fault.role, "If the column holds categories, pass it with --strata")
        return InputError(
            f"{start} is not a number, yes/no or true/false. Leave a missing value blank, and use "
            f"no unit but a currency or %. {advice}."
        )

    def _disagreement(
        self, chunk: Chunk, point: dict[str, Floats], comma: dict[str, Floats], users: Bools
    ) -> str:
        """Describes the first value that the two marks read differently; empty if there is none."""
        for role, values in point.items():
            differs = (values != comma[role]) & ~np.isnan(values) & users
            if differs.any():
                row = int(differs.argmax())
                return (
                    f"{chunk.place(row)}: the {self._titles[role]} "
                    f"{shown(cell(chunk.columns[role], row))} could be {values[row]:g} or "
                    f"{comma[role][row]:g}"
                )
        return ""
