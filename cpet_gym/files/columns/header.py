"""Find the columns that the user asked for among a table's names."""

from __future__ import annotations

import difflib
import functools
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from cpet_gym.files.columns import roles, unasked
from cpet_gym.files.columns.labels import label, tidy, visible
from cpet_gym.files.columns.unasked import Sample
from cpet_gym.files.messages import flag, listed, shown
from cpet_gym.support.errors import InputError

MAX_TITLE_LINES = 100
SAMPLE_ROWS = 1000
MAIN_ROLES = ("encouragement", "treatment", "outcome")
SEVERAL_ROLES = ("encouragement", "treatment", "strata", "covariate")
"""Those that may have more than one column."""

_UPTAKE = re.compile(r"treat|uptake|\btook\b|\btaken\b|complie|\breceived\b")
# An e-mail address, or a number that is no year. A header seldom has either.
_USERS_VALUE = re.compile(r".*\w@[\w-]+\.\w.*|(?!(19|20)\d\d$)[-+]?[\d.,]*\d")

_IN_MEMORY = "the table"

_Where = TypeVar("_Where")


def folded(name: object) -> str:
    """`name` without what people vary in a header: case, spaces and underscores."""
    text = unicodedata.normalize("NFKC", visible(str(name)))
    return tidy(text.replace("_", " ")).casefold()


@dataclass(frozen=True)
class Header:
    """A table's column names, and the position and the form of each role's column.

    Attributes:
        sizes: The names of columns that have no role, but may count each row's users.
    """

    names: Sequence[str]
    positions: Mapping[str, int]
    forms: Mapping[str, roles.Form]
    sizes: tuple[str, ...] = ()

    def name(self, role: str) -> str:
        """The name of a role's column, as the table spells it."""
        return self.names[self.positions[role]]

    @property
    def unused(self) -> list[str]:
        """The names of the columns that play no part in the analysis."""
        idle = self.of_kind("spare", "trait")
        used = {i for role, i in self.positions.items() if role not in idle}
        return [tidy(name) for i, name in enumerate(self.names) if i not in used and tidy(name)]

    def of_kind(self, *kinds: str) -> list[str]:
        """The roles of these kinds that have a column."""
        return [role for role in self.positions if roles.kind(role) in kinds]


@dataclass(frozen=True)
class Wanted:
    """The column names that the user gave, by role, and what else to look for.

    Attributes:
        finds_count, finds_period: Whether a column of that name takes the role unasked.
        watches: Whether to read the columns that look like a period, a stratum or a user's id, and
            to accept a log that has no column of treatments.
        text_outcome: Whether the outcome is a label.
    """

    names: Mapping[str, str]
    finds_count: bool
    finds_period: bool = False
    watches: bool = False
    text_outcome: bool = False

    def matches(self, cells: Iterable[object]) -> int:
        """How many of the three main columns `cells` name."""
        present = {folded(cell) for cell in cells}
        return sum(folded(self.names[role]) in present for role in MAIN_ROLES)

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

    def locate(self, cells: Iterable[object], sample: Sample, place: str = _IN_MEMORY) -> Header:
        """The header made of `cells`, which messages call `place`."""
        names = [str(cell) for cell in cells]
        sample = functools.cache(sample)
        wanted = dict(self.names)
        if self._lacks_uptake(names):
            wanted["treatment"] = wanted["encouragement"]
        positions = {
            role: self._position(role, name, names, place) for role, name in wanted.items()
        }

        def unclaimed() -> dict[int, str]:
            return {i: folded(name) for i, name in enumerate(names) if i not in positions.values()}

        if self.finds_count and "count" in unclaimed().values():
            positions["count"] = self._position("count", "count", names, place)
        for name in ("batch", "period") if self.finds_period else ():
            if name in unclaimed().values():
                found = self._position("period", name, names, place)
                values = sample(found)
                if any(map(label, values)) or not values:
                    positions["period"] = found
        _refuse_shared(positions, names)
        plain = [folded(name) for name in names]
        sizes: list[int] = []
        if self.watches:
            positions |= unasked.watched(plain, positions, sample)
        timed = unasked.with_moments(plain, positions, sample)
        if self.watches and not timed:
            positions |= unasked.clock(plain, positions, sample)
        if self.watches and "count" not in positions:
            sizes = unasked.sizes(plain, positions, sample)
        traits = unasked.traits(plain, positions, sample) if self.watches else {}
        if self.watches and (sizes or "count" in positions):
            positions |= unasked.spares(plain, positions, sample)
        if "segment" not in positions:
            positions |= traits
        forms = {role: roles.FORMS[roles.kind(role)] for role in positions}
        forms |= dict.fromkeys(timed, "moment")
        if self.text_outcome:
            forms["outcome"] = "label"
        return Header(names, positions, forms, tuple(tidy(names[i]) for i in sizes))

    def _lacks_uptake(self, names: list[str]) -> bool:
        """Whether no column was named as the treatment, and none looks as if it should be."""
        if not self.watches or self.names["treatment"] != "treatment":
            return False
        taken = {folded(name) for role, name in self.names.items() if role != "treatment"}
        free = [name for name in map(folded, names) if name not in taken or name == "treatment"]
        alike = difflib.get_close_matches("treatment", free, cutoff=0.75)
        return not (alike or any(_UPTAKE.search(name) for name in free))

    def _nearest(self, name: str, names: list[str]) -> str | None:
        taken = set(map(folded, self.names.values()))
        free = {folded(other): tidy(other) for other in names if folded(other) not in taken}
        nearest = difflib.get_close_matches(folded(name), free, n=1)
        nearest = nearest or [other for other in free if folded(name) in other]
        return free[nearest[0]] if nearest else None

    def _position(self, role: str, name: str, names: list[str], place: str) -> int:
        role = roles.flag_of(role)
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
        parts = [part.strip() for part in re.split("[,;+]" if "," in name else "[;+ ]", name)]
        parts = [part for part in parts if part]
        if len(parts) > 1 and {*map(folded, parts)} <= {*map(folded, present)}:
            if role not in SEVERAL_ROLES:
                raise InputError(f"{role} takes one column, but {shown(name)} names {len(parts)}")
            flags = " ".join(flag(role, part) for part in parts)
            raise InputError(
                f"no {role} column {shown(name)}. For several columns, repeat the flag: {flags} "
                f"(in Python, {role}={parts})."
            )
        # Text and sheets may lack a header, and then `names` are one user's values.
        is_guessed = place != _IN_MEMORY and not self.matches(names)
        if is_guessed and any(map(_USERS_VALUE.fullmatch, present)):
            raise InputError(
                f"no {role} column {shown(name)}, and {place} looks like a row of data. Add a "
                "header that names the columns. If that is the header, name a column with "
                f"--{role.replace('_', '-')} (in Python, {role}=)."
            )
        nearest = self._nearest(name, names)
        hint = f" Did you mean {shown(nearest)}?" if nearest else ""
        if is_guessed and len(present) < len(MAIN_ROLES):
            hint += f" At most {MAX_TITLE_LINES} lines may stand above the header."
        raise InputError(
            f"no {role} column {shown(name)}.{hint} The columns of {place} are: "
            f"{listed(present) or 'none'}. Name one with --{role.replace('_', '-')} (in Python, "
            f"{role}=)."
        )


def _refuse_shared(positions: Mapping[str, int], names: Sequence[str]) -> None:
    """Refuse a column in two roles that cannot go together."""
    for role, position in positions.items():
        kind = roles.kind(role)
        others = [roles.kind(r) for r, i in positions.items() if i == position and r != role]
        if kind in ("count", "dose") and others:
            raise InputError(f"the {kind} needs a column of its own, not {shown(names[position])}")
        if kind in others:
            raise InputError(f"the {kind} column {shown(names[position])} is named twice")
        main = [r for r in others if r in MAIN_ROLES]
        if kind not in MAIN_ROLES and main:
            raise InputError(
                f"the column {shown(names[position])} is the {main[0]}, so it cannot be the "
                f"{kind} too"
            )
