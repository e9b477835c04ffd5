"""From a log and the flags that describe it to checked rows. `analyze` and `plan` share this."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from cpet_gym.files.columns.header import MAIN_ROLES, folded
from cpet_gym.files.columns.labels import label
from cpet_gym.files.messages import flag, shown
from cpet_gym.files.rows.interpreter import NEEDS_COUNT
from cpet_gym.stats.experiment_log import ExperimentLog
from cpet_gym.stats.rows import Rows
from cpet_gym.support import checks as arguments
from cpet_gym.support.errors import InputError
from evaluation.analysis import checks, periods, prepare, timeline
from evaluation.analysis.checks import Flaw, groups, outcomes, units
from evaluation.analysis.prepare import several
from evaluation.analysis.settings import parse_split
from evaluation.analysis.users import Users

_COLUMNS = (
    *MAIN_ROLES,
    *("count", "period", "strata", "covariate", "cluster", "weight"),
    *("sd", "sum_by", "first_by", "segment"),
)
_MEANINGS = ("good", "blank_outcome", "blank_treatment")
_FILE_OPTIONS = ("encoding", "decimal", "sheet")
_FOR_CELLS = (*MAIN_ROLES, "count", "drop", "merge", "planned", "accept", *_FILE_OPTIONS)
"""The flags that an `ExperimentLog` may come with."""

_GROUPS = ("sd", "totals")
_ONE_USER = ("sum_by", "first_by", "cap", "good")
"""The first say that a row is a group, and the second need each row to be a single outcome."""

_NO_SD = re.compile(r"(.+ )?(se|sem|stderr|std ?err(or)?|standard error|var|variance)( .+)?")


@dataclass(frozen=True)
class LogFlags:
    """The arguments of `analyze` that describe the log. Its docstring gives their meanings."""

    encouragement: Any = "encouragement"
    treatment: Any = "treatment"
    outcome: Any = "outcome"
    count: Any = None
    period: Any = None
    strata: Any = None
    covariate: Any = None
    cluster: Any = None
    weight: Any = None
    sd: Any = None
    sum_by: Any = None
    first_by: Any = None
    segment: Any = None
    totals: bool = False
    dose: bool = False
    window: Any = None
    as_of: Any = None
    good: Any = None
    blank_outcome: Any = None
    blank_treatment: Any = None
    cap: Any = None
    drop: Any = None
    merge: Any = None
    planned: Any = None
    accept: Any = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        arguments.flag("totals", self.totals)
        arguments.flag("dose", self.dose)
        clashes = [("sum_by", "first_by"), ("sum_by", "count"), ("first_by", "count")]
        clashes += [(group, single) for group in _GROUPS for single in _ONE_USER]
        for first, second in clashes:
            if self.has(first) and self.has(second):
                raise InputError(
                    f"{first} and {second} disagree about what a row stands for. Leave out one."
                )
        if self.has("as_of") and not self.has("window"):
            raise InputError("as_of needs window: how long the outcome takes to settle")
        if isinstance(self.sd, str) and _NO_SD.fullmatch(folded(self.sd)):
            raise InputError(
                f"sd takes the standard deviation of a group's users, but {shown(self.sd)} is "
                "named like a standard error or a variance. Convert it, or rename it."
            )

    def has(self, name: str) -> bool:
        """Whether this flag was given."""
        value = getattr(self, name)
        is_empty = isinstance(value, str | list | tuple) and not value
        return value is not None and value is not False and not is_empty

    def named(self, names: tuple[str, ...]) -> dict[str, Any]:
        """Some flags' values."""
        return {name: getattr(self, name) for name in names}


FLAG_NAMES = tuple(each.name for each in fields(LogFlags))


@dataclass(frozen=True)
class Loaded:
    """A log, ready to be fitted.

    Attributes:
        flaws: The checks that fail.
        accepted: The names of the checks that do not hold back a verdict.
        planned: Whether a planned split was given.
        source: The name of its file; empty for a table.
    """

    rows: Rows
    flaws: list[Flaw]
    accepted: list[str]
    planned: bool
    source: str


def load(log: Any, flags: LogFlags, keep_outcomes: bool = False) -> Loaded:
    """Read the rows, give them the meaning that the flags say, and check them.

    Args:
        keep_outcomes: Whether each row's own outcome is needed, and not just each cell's moments.
    """
    caps = [arguments.number("cap", share, 0, 1, strict=True) for share in several(flags.cap)]
    accepted = _check_names(flags.accept)
    split = None if flags.planned is None else parse_split(flags.planned)
    mergers = _mergers(flags.merge)

    rows = _read(log, flags, keep_outcomes or bool(caps))
    rows = prepare.cleaned(rows, several(flags.drop), merge=mergers)
    rows, doubts = _as_users(rows, flags, accepted)

    def in_periods(rows: Rows) -> Rows:
        if flags.has("window"):
            rows = timeline.settled(rows, flags.window, flags.as_of)
        return periods.cut(rows)

    def finished(repaired: Callable[[], Rows]) -> Callable[[], Rows]:
        return lambda: prepare.capped(in_periods(repaired()), caps)

    flaws = [
        replace(
            flaw,
            repaired=flaw.repaired and finished(flaw.repaired),
            readings=tuple(map(finished, flaw.readings)),
        )
        for flaw in doubts
    ]
    rows = in_periods(rows)
    if caps:
        uncapped, rows = rows, prepare.capped(rows, caps)
        flaws += outcomes.heavy_cap(uncapped, rows)
    is_count_guessed = flags.count is None and not any(map(flags.has, _GROUPS))
    flaws += checks.find_flaws(rows, split, found_count=is_count_guessed)
    source = os.path.basename(os.fsdecode(log)) if isinstance(log, str | os.PathLike) else ""
    return Loaded(rows, flaws, accepted, bool(split), source)


def _read(log: Any, flags: LogFlags, keep_outcomes: bool) -> Rows:
    if isinstance(log, ExperimentLog):
        for name in filter(flags.has, FLAG_NAMES):
            if name not in _FOR_CELLS:
                raise InputError(
                    f"an ExperimentLog holds only each cell's statistics, so {name} cannot apply. "
                    "Pass the file or the table itself."
                )
    columns = flags.named(_COLUMNS)
    if flags.has("sum_by") or flags.has("first_by"):
        columns["count"] = ""  # A column of that name is then a fact about the row.
    options = flags.named(("dose", *_FILE_OPTIONS))
    meanings = flags.named(_MEANINGS)
    return prepare.rows_of(log, columns, meanings, keep_outcomes=keep_outcomes, **options)


def _as_users(rows: Rows, flags: LogFlags, accepted: list[str]) -> tuple[Rows, list[Flaw]]:
    """Rows whose outcome is that of each of their users, and the doubts about making them so."""
    if flags.totals and "count" not in rows.names:
        raise InputError(NEEDS_COUNT.format("totals"))
    if rows.user is None:
        if flags.totals or flags.has("sd"):
            doubts = list(groups.misdescribed(rows, flags.totals))
        else:
            doubts = list(groups.grouped_rows(rows, found_count=flags.count is None))
        # No figure from such a table means anything, so it is refused and not just held back.
        for flaw in doubts:
            if flaw.name not in accepted:
                raise InputError(flaw.message[0].lower() + flaw.message[1:])
        if flags.totals:
            rows = prepare.from_totals(replace(rows, ids=groups.users_ids(rows)))
        return rows, doubts

    is_summed = flags.has("sum_by")
    users = Users(rows, rows.name("sum_by" if is_summed else "first_by"), rows.user)
    note = f"{len(rows):,} rows became one for each of {len(users.sizes):,} values of "
    note += f"{users.name!r}: the first"
    if is_summed:
        note += (
            ", with the sum of their outcomes. A user with no row is not counted, so give one with "
            "an outcome of 0 to each user who did nothing"
        )
    note += "."
    if users.in_two_arms.any():
        note += f" Of those, {users.in_two_arms.sum():,} had more than one encouragement."
    single = users.summed() if is_summed else users.first_rows()
    doubts = list(units.summed_rows(users) if is_summed else units.first_rows(users))
    if is_summed and not flags.has("planned"):
        doubts += units.only_buyers(single)
    return replace(single, notes=(*single.notes, note)), doubts


def _check_names(accept: Any) -> list[str]:
    for text in several(accept):
        parts = [part.strip() for part in str(text).split(",")]
        if len(parts) > 1 and set(parts) <= set(checks.NAMES):
            flags = " ".join(flag("accept", part) for part in parts)
            raise InputError(f"no check is named {text!r}. For several, repeat the flag: {flags}")
    return [arguments.choice("check", name, checks.NAMES) for name in several(accept)]


def _mergers(merge: Any) -> list[tuple[str, str]]:
    """Pairs of a label and the one to read it as.

    >>> _mergers(["trial=free", "treatment=none=0"]), _mergers({2: 1})
    ([('trial', 'free'), ('treatment=none', '0')], [('2', '1')])
    """
    if isinstance(merge, Mapping):
        given = list(merge.items())
    else:
        given = [str(text).rpartition("=")[::2] for text in several(merge)]
    pairs = [(label(old), label(new)) for old, new in given]
    if not all(old and new for old, new in pairs):
        raise InputError(
            f"merge must give a label and the one to read it as, as in 'trial=free', not "
            f"{shown(merge)}"
        )
    return pairs
