"""The roles that a log's columns play, and which columns look like one that nobody named.

A role is a word such as `outcome`. Where several columns share it, each has a number: `strata:0`.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from numbers import Number
from typing import Literal, TypeAlias

import numpy as np

from cpet_gym.files.columns import times
from cpet_gym.files.columns.labels import label

Form: TypeAlias = Literal["number", "label", "day", "moment", "key"]
"""How a column is handed over: as numbers, as labels, as labels less the time of day, as those with
a clock, or as ids."""

FORMS: dict[str, Form] = {
    **dict.fromkeys(("outcome", "count", "weight", "covariate", "sd", "dose"), "number"),
    **dict.fromkeys(("encouragement", "treatment", "period", "strata"), "label"),
    **dict.fromkeys(("segment", "trait", "clock"), "label"),
    **dict.fromkeys(("cluster", "sum_by", "first_by", "id", "spare"), "key"),
    "suspect": "day",
}

UNASKED = ("id", "suspect", "trait", "spare", "clock")
"""The kinds of role that nobody names. Their columns never stop a read."""

MANY_PEOPLE = 50
"""A column named just `customer` is an id if its first rows hold this many values. With fewer, it
may be a kind of customer."""

MOST_TRAITS = 12
"""A column with more values than this in its first rows is not taken for a kind of user."""

LONGEST_EXPERIMENT = 366 * times.DAY
"""Numbers that would be times further apart than this, in seconds, are probably something else."""

_WHEN = (
    "period|batch|week|day|date|month|quarter|year|wave|cohort|phase|stage|round|timestamp|dt|ds"
)
_WHERE = (
    "stratum|strata|block|site|region|country|state|city|district|ward|school|centre|center|clinic|"
    "lottery|market|store|platform|segment"
)
_STEM = "assign|randomi|enrol|sign ?up|start|entry|expos|experiment|test|trial|calendar|iso|ramp"
_PERIOD = re.compile(rf"(({_STEM})\w* )?({_WHEN}) ?(id|no|num|number|name|code|index|start|\d+)?")
_STRATUM = re.compile(rf"(({_STEM})\w* )?({_WHERE}) ?(id|no|num|number|name|code|index|\d+)?")
_PERSON = (
    "user|customer|client|member|account|visitor|subject|participant|respondent|person|patient|"
    "student|subscriber|player|household|device|anonymous|distinct|unit|buyer|shopper|cust|guest|"
    "cookie|e-?mail( ?address)?|login|user ?name"
)
_VEILED = "(pseudo|anon|anonymous|hashed|external|unique|full|end)"
_ID = re.compile(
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
_COUNTED = "user|visitor|customer|subject|participant|recipient"
_COUNT = re.compile(
    r"n|cnt|counts|count( ?star)? ?\(.*\)|freq|frequency|(sample|group) size|"
    rf"((n|num|number of|total|unique|distinct) )?({_COUNTED})s|({_COUNTED}) count"
)


def kind(role: str) -> str:
    """`role` without its number."""
    return role.partition(":")[0]


def flag_of(role: str) -> str:
    """The argument that names a role's column."""
    return "treatment" if role == "dose" else kind(role)


def names_an_id(name: str) -> bool:
    """Whether a folded column name is that of a user's id."""
    return _ID.fullmatch(name) is not None


def names_a_period(name: str) -> bool:
    """Whether a folded column name says when users were assigned."""
    return _PERIOD.fullmatch(name) is not None


def names_a_count(name: str) -> bool:
    """Whether a folded column name is that of a number of users."""
    return _COUNT.fullmatch(name) is not None


def is_id(name: str, sample: Sequence[object]) -> bool:
    """Whether a column is named like a user's id, or like a person and has many values."""
    if names_an_id(name):
        return True
    return re.fullmatch(_PERSON, name) is not None and len(set(map(label, sample))) >= MANY_PEOPLE


def holds_times(name: str, sample: Sequence[object]) -> bool:
    """Whether a column's first values are dates, or else Unix times under a name that says so."""
    texts = [text for text in map(label, sample[:20]) if text]
    if _MOMENT.search(name):
        texts = times.written_out(texts)
    return len(texts) > 0 and all(map(times.is_date, texts))


def may_hold_times(name: str, sample: Sequence[object]) -> bool:
    """The same, but Unix times that lie close together need no such name."""
    if holds_times(name, sample):
        return True
    if _CODE.search(name) or _STRATUM.fullmatch(name):
        return False
    texts = [text for text in map(label, sample[:20]) if text]
    seconds = times.seconds_of(texts) if times.written_out(texts) != texts else None
    return seconds is not None and 0 < seconds.max() - seconds.min() < LONGEST_EXPERIMENT


def is_day(name: str, sample: Sequence[object]) -> bool:
    """Whether a column is named as a day, or holds dates, and has no times of day."""
    is_daily = _DAY.fullmatch(name) is not None or holds_times(name, sample)
    return is_daily and not times.stamps_in(sample)


def is_clock(name: str, sample: Sequence[object]) -> bool:
    """Whether a column holds just the time of day, or the hour, under a name that says so."""
    found = _CLOCK.fullmatch(name)
    if found is None or not sample or not _is_complete(sample):
        return False
    texts = [text for text in map(label, sample) if text]
    is_written_as_one = found["hour"] is not None or all(":" in text for text in texts)
    return is_written_as_one and None not in map(times.time_of_day, texts)


def is_trait(name: str, sample: Sequence[object]) -> bool:
    """Whether a column could say what kind of user each is: it has a few values, which repeat."""
    if _LATER.search(name) or not all(
        isinstance(v, str | Number | np.generic | None) for v in sample
    ):
        return False
    values = set(map(label, sample))
    return any(values) and len(values) <= min(MOST_TRAITS, len(sample) / 2)


def is_suspect(name: str, sample: Sequence[object]) -> bool:
    """Whether a column is named like a period or a stratum, or holds the times of assignments."""
    if names_a_period(name) or _STRATUM.fullmatch(name):
        return True
    return _is_complete(sample) and not _LATER.search(name) and may_hold_times(name, sample)


def _is_complete(sample: Sequence[object]) -> bool:
    """Whether a column's first values are all there, but for a stray blank.

    A time that more users lack is that of something that only the others did.
    """
    return [label(value) for value in sample[:20]].count("") <= min(1, len(sample) // 3)
