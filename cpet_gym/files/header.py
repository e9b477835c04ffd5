"""Find the columns that the user asked for among a table's names."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from cpet_gym.files.labels import tidy
from cpet_gym.files.messages import listed, shown
from cpet_gym.support.errors import InputError

MAX_TITLE_LINES = 100

_Where = TypeVar("_Where")


def folded(name: object) -> str:
    """`name` without what people vary in a header: case, spaces and underscores."""
    return tidy(unicodedata.normalize("NFKC", str(name)).replace("_", " ")).casefold()


@dataclass(frozen=True)
class Header:
    """A table's column names, and the position of each role's column. A count is optional."""

    names: Sequence[str]
    positions: Mapping[str, int]

    def name(self, role: str) -> str:
        """The name of a role's column, as the table spells it."""
        return self.names[self.positions[role]]


@dataclass(frozen=True)
class Wanted:
    """The column names that the user gave, by role."""

    names: Mapping[str, str]
    finds_count: bool

    def matches(self, cells: Iterable[object]) -> int:
        """How many of the three main columns `cells` name."""
        present = {folded(cell) for cell in cells}
        return sum(folded(n) in present for role, n in self.names.items() if role != "count")

    def likeliest(
        self, rows: Iterable[tuple[_Where, Sequence[object]]]
    ) -> tuple[_Where, Sequence[object]] | None:
        """The first row that names the main columns, else the row most like a header."""
        best, most = None, (0, 0)
        for where, cells in rows:
            score = self.matches(cells), sum(bool(folded(cell)) for cell in cells)
            if score[0] == 3:
                return where, cells
            # Three cells make a table: a wider row of data must not displace the header above it.
            score = (score[0] if score[1] > 1 else 0), min(score[1], 3)
            if score > most:
                best, most = (where, cells), score
        return best

    def locate(self, cells: Iterable[object], place: str = "the table") -> Header:
        """The header made of `cells`, which messages call `place`."""
        names = [str(cell) for cell in cells]
        positions = {
            role: self._position(role, name, names, place) for role, name in self.names.items()
        }
        unclaimed = (name for i, name in enumerate(names) if i not in positions.values())
        if self.finds_count and "count" in map(folded, unclaimed):
            positions["count"] = self._position("count", "count", names, place)
        if list(positions.values()).count(positions.get("count", -1)) > 1:
            raise InputError(
                f"the count needs a column of its own, not {shown(self.names['count'])}"
            )
        return Header(names, positions)

    def _position(self, role: str, name: str, names: list[str], place: str) -> int:
        found = [i for i, other in enumerate(names) if folded(other) == folded(name)]
        if len(found) == 1:
            return found[0]
        # A name that the user typed can tell `y` from `Y`. A default name shows no such intent.
        if name != role and names.count(name) == 1:
            return names.index(name)
        if found:
            raise InputError(
                f"{place} has {len(found)} columns named {shown(name)} (columns "
                f"{listed([i + 1 for i in found])}). Rename or delete all but one."
            )
        present = [tidy(other) for other in names if tidy(other)]
        taken = set(map(folded, self.names.values()))
        free = {folded(other): other for other in present if folded(other) not in taken}
        nearest = difflib.get_close_matches(folded(name), free, n=1)
        nearest = nearest or [other for other in free if folded(name) in other]
        hint = f" Did you mean {shown(free[nearest[0]])}?" if nearest else ""
        raise InputError(
            f"no {role} column {shown(name)}.{hint} The columns of {place} are: "
            f"{listed(present) or 'none'}. Name one with --{role} (in Python, {role}=)."
        )
