"""Which of a table's columns an analysis reads, and in which role.

Some are named by the options. The others are unasked: the checks of a log need them, and their
names and first values say which they are.
"""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np

from cpet_gym.files.arrays import DAY, Coded
from cpet_gym.files.labels import folded, label, tidy
from cpet_gym.files.numbers import number
from cpet_gym.files.rows import COUNT_NAME
from cpet_gym.files.table import MAIN_ROLES, Column, Form, Table, role_of
from cpet_gym.stats.grouping import combine
from evaluation.analysis.log import times

FORMS: dict[str, Form] = {
    "encouragement": "label",
    "treatment": "label",
    "outcome": "number",
    "dose": "number",
    "strata": "label",
    "covariate": "number or label",
    "count": "count",
    "period": "label",
    "cluster": "id",
    "weight": "weight",
    "sd": "number",
    "sum_by": "id",
    "first_by": "id",
    "segment": "label",
}
"""The roles that the options can name."""

SEVERAL_ROLES = ("encouragement", "treatment", "strata", "covariate")
"""Those of them that may have more than one column."""

_UNASKED_FORMS: dict[str, Form] = {
    "id": "id",  # It looks like a user's id.
    "suspect": "time",  # It looks like a period or a stratum.
    "clock": "label",  # It holds the time of day, where another column holds the day.
    "spare": "id",  # Rows that have a count may have been grouped by it.
    "trait": "label",  # It looks like a segment.
}
_NO_NUMBER = {
    "dose": "If the column holds labels, leave out --dose.",
    "sd": "Correct the cell.",
    "covariate": "If the column holds categories, pass it with --strata.",
}

MAX_WATCHED = 8
MAX_IDS = 2
"""The most columns that are read only to be checked: of any one other kind, and of ids."""

AVOIDED_PAIRS = 7
"""Users' rows would not all differ if chance gave this many equal pairs: e⁻⁷ is 0.1%."""

SIZE_CORRELATION = 0.5
"""Groups' totals have at least this correlation with their sizes."""

MANY_PEOPLE = 50
"""A column named just `customer` is an id if its first rows hold this many values. With fewer, it
may be a kind of customer."""

MOST_TRAITS = 12
"""A column with more values than this in its first rows is not taken for a kind of user."""

LONGEST_EXPERIMENT = 366 * DAY
"""Numbers that would be times further apart than this, in seconds, are probably something else."""

_FIRST_FEW = 20
"""So many values tell whether a column holds times, which are slow to parse."""

_UPTAKE = re.compile(r"treat|uptake|\btook\b|\btaken\b|complie|\breceived\b")
_WHEN = (
    "period|batch|week|day|date|month|quarter|year|wave|cohort|phase|stage|round|timestamp|dt|ds"
)
_WHERE = (
    "stratum|strata|block|site|region|country|state|city|district|ward|school|centre|center|clinic|"
    "lottery|market|store|platform|segment"
)
_STEM = "assign|randomi|enrol|sign ?up|start|entry|expos|experiment|test|trial|calendar|iso|ramp"
PERIOD_NAME = re.compile(
    rf"(({_STEM})\w* )?({_WHEN}) ?(id|no|num|number|name|code|index|start|\d+)?"
)
_STRATUM = re.compile(rf"(({_STEM})\w* )?({_WHERE}) ?(id|no|num|number|name|code|index|\d+)?")
_PERSON = (
    "user|customer|client|member|account|visitor|subject|participant|respondent|person|patient|"
    "student|subscriber|player|household|device|anonymous|distinct|unit|buyer|shopper|cust|guest|"
    "cookie|e-?mail( ?address)?|login|user ?name"
)
_VEILED = "(pseudo|anon|anonymous|hashed|external|unique|full|end)"
ID_NAME = re.compile(
    rf"u?u?id|user|({_VEILED} ?)?({_PERSON}) ?({_VEILED} ?)?(id|uuid|key|no|number|hash)"
)
# What happened after the encouragement may well depend on it.
_LATER = re.compile(r"purchas|paid|pay|order|cancel|churn|conver|renew|upgrad|updat|last|\bend")
_MOMENT = re.compile(
    r"(ed ?(at|on)?|\bat|\bts|time|timestamp|epoch|unix|date|exposure|seen)"
    r"( ?(ms|s|utc|millis|micros))?$"
)
_CODE = re.compile(r"(id|no|num|number|code|key)$")
_DAY = re.compile(rf"(({_STEM})\w* )?day")
_CLOCK = re.compile(rf"((event|{_STEM})\w* ?)?(time|(?P<hour>hour|hr))( of day)?( utc)?")


class Roles:
    """Finds the columns that are named, and those that the checks need.

    Args:
        names: Each role's columns. None for the count or the period lets a column of that name
            take the role.
        is_text: Whether the outcome is a label.

    Attributes:
        columns: Those to read, by their keys.
        timed: The keys of those that hold each user's own time, and whose times of day are kept.
        sizes: The names of columns that have no role, but may count each row's users.
    """

    def __init__(
        self, table: Table, names: Mapping[str, Sequence[str] | None], is_text: bool
    ) -> None:
        self._table, self._names = table, [folded(name) for name in table.names]
        self._taken: dict[str, int] = {}  # Each key's position. All other columns are free.
        self._take_named(names)
        self._watch("id", self._matching(_is_id, MAX_IDS))
        self._watch("suspect", self._matching(_is_suspect))
        self.timed = self._with_moments()
        if not self.timed:
            self._watch_clock()
        sizes = [] if "count" in self._taken else self._sizes()
        self.sizes = tuple(tidy(table.names[position]) for position in sizes)
        traits = [] if "segment" in self._taken else self._matching(_is_trait)
        if sizes or "count" in self._taken:
            self._watch("spare", self._matching(lambda _name, sample: _repeats(sample)))
        self._watch("trait", traits)

        forms = FORMS | _UNASKED_FORMS
        if is_text:
            forms["outcome"] = "label"
        self.columns: dict[str, Column] = {}
        for key, position in self._taken.items():
            role, name = role_of(key), table.names[position]
            form = "time" if key in self.timed else forms[role]
            advice = _NO_NUMBER.get(role, "")
            self.columns[key] = Column(role, position, name, form, advice, asked=role in FORMS)

    def keys(self, *roles: str) -> list[str]:
        """The keys of the columns in these roles."""
        return [key for key in self._taken if role_of(key) in roles]

    def _take_named(self, names: Mapping[str, Sequence[str] | None]) -> None:
        """Give the roles that the options name, and then those that a column's own name does."""
        table = self._table
        given = {
            f"{role}:{place}" if place else role: name
            for role, columns in names.items()
            for place, name in enumerate(columns or ())
        }
        if self._lacks_uptake(given):
            given["treatment"] = given["encouragement"]
        given = {role: given[role] for role in MAIN_ROLES} | given
        self._taken = table.locate(given, names["count"] is None, SEVERAL_ROLES)
        for name in ("batch", "period") if names["period"] is None else ():
            if table.is_free(name, self._taken):
                sample = table.sample(position := table.find("period", name, []))
                if sample is not None and (any(map(label, sample)) or not sample):
                    self._taken["period"] = position

    def _lacks_uptake(self, given: Mapping[str, str]) -> bool:
        """Whether no column was named as the treatment, and none looks as if it should be."""
        if given["treatment"] != "treatment":
            return False
        taken = {folded(name) for key, name in given.items() if key != "treatment"}
        free = [name for name in self._names if name not in taken or name == "treatment"]
        alike = difflib.get_close_matches("treatment", free, cutoff=0.75)
        return not (alike or any(_UPTAKE.search(name) for name in free))

    def _free_positions(self) -> list[int]:
        return [i for i in range(len(self._names)) if i not in self._taken.values()]

    def _sample(self, position: int) -> Sequence[Any]:
        return self._table.sample(position) or ()

    def _matching(
        self, test: Callable[[str, Sequence[Any]], bool], most: int | None = MAX_WATCHED
    ) -> list[int]:
        """The first free columns that can be read, and whose name and first values pass `test`."""
        readable = [i for i in self._free_positions() if self._table.sample(i) is not None]
        return [i for i in readable if test(self._names[i], self._sample(i))][:most]

    def _watch(self, role: str, positions: list[int]) -> None:
        self._taken |= {f"{role}:{position}": position for position in positions}

    def _in_roles(self, *roles: str) -> Iterator[tuple[str, str, Sequence[Any]]]:
        """The key, the folded name and the first values of each column in these roles."""
        for key in self.keys(*roles):
            yield key, self._names[self._taken[key]], self._sample(self._taken[key])

    def _with_moments(self) -> list[str]:
        """The keys whose times of day are kept. To save memory, one suspect at most is."""
        named = [
            key
            for key, name, sample in self._in_roles("period", "strata")
            if (key == "period" or holds_times(name, sample)) and times.are_moments(sample)
        ]
        suspects = [
            key
            for key, name, sample in self._in_roles("suspect")
            if _may_hold_times(name, sample) and times.stamps_in(sample)
        ]
        return named or suspects[:1]

    def _watch_clock(self) -> None:
        """A column that holds the time of day gets the key `clock:` and then that of the day."""
        clocks = self._matching(_is_clock)
        for key, name, sample in self._in_roles("period", "strata", "suspect") if clocks else ():
            if _is_day(name, sample):
                self._taken[f"clock:{key}"] = clocks[0]
                return

    def _sizes(self) -> list[int]:
        """The free columns that may hold the number of users in each row.

        Such a column is named like one. Or else the rows are a table of groups, and the outcome
        grows with it.
        """
        if named := [i for i in self._free_positions() if COUNT_NAME.fullmatch(self._names[i])]:
            return named
        outcome = self._taken["outcome"]
        found = self._matching(lambda _name, sample: _scales(sample, self._sample(outcome)), None)
        others = (self._sample(i) for i in range(len(self._names)) if i not in (outcome, *found))
        return found if found and _is_grid(list(filter(_repeats, others))) else []


def holds_times(name: str, sample: Sequence[object]) -> bool:
    """Whether a column's first values are dates, or else Unix times under a name that says so."""
    texts = [text for text in map(label, sample[:_FIRST_FEW]) if text]
    if _MOMENT.search(name):
        texts = times.written_out(texts)
    return len(texts) > 0 and all(times.DATE.fullmatch(times.day(text)) for text in texts)


def _is_id(name: str, sample: Sequence[object]) -> bool:
    """Whether a column is named like a user's id, or like a person and has many values."""
    if ID_NAME.fullmatch(name):
        return True
    return bool(re.fullmatch(_PERSON, name)) and not _has_at_most(MANY_PEOPLE - 1, sample)


def _may_hold_times(name: str, sample: Sequence[object]) -> bool:
    """The same, but Unix times that lie close together need no such name."""
    if holds_times(name, sample):
        return True
    if _CODE.search(name) or _STRATUM.fullmatch(name):
        return False
    texts = [text for text in map(label, sample[:_FIRST_FEW]) if text]
    seconds = times.seconds_of(texts) if times.written_out(texts) != texts else None
    return seconds is not None and 0 < seconds.max() - seconds.min() < LONGEST_EXPERIMENT


def _is_day(name: str, sample: Sequence[object]) -> bool:
    """Whether a column is named as a day, or holds dates, and has no times of day."""
    is_daily = _DAY.fullmatch(name) is not None or holds_times(name, sample)
    return is_daily and not times.stamps_in(sample)


def _is_clock(name: str, sample: Sequence[object]) -> bool:
    """Whether a column holds just the time of day, or the hour, under a name that says so."""
    found = _CLOCK.fullmatch(name)
    if found is None or not sample or not _is_complete(sample):
        return False
    texts = [text for text in map(label, sample) if text]
    is_written_as_one = found["hour"] is not None or all(":" in text for text in texts)
    return is_written_as_one and None not in map(times.time_of_day, texts)


def _is_trait(name: str, sample: Sequence[object]) -> bool:
    """Whether a column could say what kind of user each is: it has a few values, which repeat."""
    if _LATER.search(name) or not _has_at_most(min(MOST_TRAITS, len(sample) / 2), sample):
        return False
    values = set(sample)
    return all(isinstance(v, str | Number | None) for v in values) and any(map(label, values))


def _is_suspect(name: str, sample: Sequence[object]) -> bool:
    """Whether a column is named like a period or a stratum, or holds the times of assignments."""
    if PERIOD_NAME.fullmatch(name) or _STRATUM.fullmatch(name):
        return True
    if _is_id(name, sample):  # One of more ids than are read.
        return False
    return _is_complete(sample) and not _LATER.search(name) and _may_hold_times(name, sample)


def _is_complete(sample: Sequence[object]) -> bool:
    """Whether a column's first values are all there, but for a stray blank.

    A time that more users lack is that of something that only the others did.
    """
    return [label(value) for value in sample[:_FIRST_FEW]].count("") <= min(1, len(sample) // 3)


def _has_at_most(labels: float, sample: Sequence[object]) -> bool:
    """Whether the values have no more than so many distinct labels."""
    found = set()
    for value in set(sample):
        found.add(label(value))
        if len(found) > labels:
            return False
    return True


def _repeats(values: Sequence[object]) -> bool:
    return len(values) > 0 and _has_at_most(len(values) / 2, values)


def _scales(values: Sequence[object], outcomes: Sequence[object]) -> bool:
    """Whether the values are whole numbers from 1, and the outcomes grow with them."""
    if len(values) != len(outcomes):
        return False
    sizes = (number(value, ".") for value in set(values))
    if not all(size >= 1 and size.is_integer() for size in sizes):
        return False
    counts = np.array([number(value, ".") for value in values])
    totals = np.array([number(value, ".") for value in outcomes])
    counts, totals = counts[np.isfinite(totals)], totals[np.isfinite(totals)]
    with np.errstate(all="ignore"):  # A constant column has no correlation.
        return bool(len(counts) > 2 and np.corrcoef(counts, totals)[0, 1] > SIZE_CORRELATION)


def _is_grid(columns: Sequence[Sequence[object]]) -> bool:
    """Whether some of the columns never combine in the same way twice, though by chance they would.

    They are taken in turn, from the one with the fewest values, until they tell all rows apart.
    """
    if len({len(values) for values in columns}) != 1:
        return False
    coded = [Coded.of(map(label, values)).codes for values in columns]
    size = len(coded[0])
    groups = np.zeros(size, dtype=np.int64)
    for codes in sorted(coded, key=np.max):
        by_chance = _pairs(groups) * _pairs(codes) / (size * (size - 1) / 2)
        groups, count = combine([(groups, size), (codes, size)])
        if count == size:
            return by_chance >= AVOIDED_PAIRS
    return False


def _pairs(codes: np.ndarray) -> float:
    """The pairs of rows that have the same code."""
    counts = np.bincount(codes)
    return float(counts @ (counts - 1) / 2)
