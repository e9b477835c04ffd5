"""The roles that a log's columns play, and which columns look like one that nobody named.

A role is a word such as `outcome`. Where several columns share it, each has a number: `strata:0`.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from typing import Literal, TypeAlias

from cpet_gym.files.columns.labels import label, sort_key

Form: TypeAlias = Literal["number", "label", "day", "key"]
"""How a column is handed over: as numbers, as labels, as labels less the time of day, or as ids."""

FORMS: dict[str, Form] = {
    **dict.fromkeys(("outcome", "count", "weight", "covariate"), "number"),
    **dict.fromkeys(("encouragement", "treatment", "period", "strata"), "label"),
    **dict.fromkeys(("cluster", "id"), "key"),
    "suspect": "day",
}

TIME_OF_DAY = r"[T ]\d{1,2}:\d\d.*$"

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
    "student|subscriber|player|household|device|anonymous|distinct|unit"
)
_ID = re.compile(rf"u?u?id|user|({_PERSON}) ?(id|uuid|key|no|number|hash)")
# What happened after the encouragement may well depend on it.
_LATER = re.compile(r"purchas|paid|pay|order|cancel|churn|conver|renew|upgrad|updat|last|\bend")
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}|\d{4}-?W\d\d"
    r"|\d\d?[- ][A-Za-z]{3,9}\.?[- ](\d\d){1,2}|[A-Za-z]{3,9}\.? \d\d?,? \d{4})"
)
_DAY_FORMATS = ("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%d-%b-%Y", "%b-%d-%Y")


def kind(role: str) -> str:
    """`role` without its number."""
    return role.partition(":")[0]


def day(text: str) -> str:
    """`text` without its time of day.

    >>> day("2024-03-01T09:30:00Z"), day("1/3/2024 9:30 AM"), day("week 3")
    ('2024-03-01', '1/3/2024', 'week 3')
    """
    return re.sub(TIME_OF_DAY, "", text)


def names_an_id(name: str) -> bool:
    """Whether a folded column name is that of a user's id."""
    return _ID.fullmatch(name) is not None


def names_a_period(name: str) -> bool:
    """Whether a folded column name says when users were assigned."""
    return _PERIOD.fullmatch(name) is not None


def is_suspect(name: str, sample: Sequence[object]) -> bool:
    """Whether a column is named like a period or a stratum, or its first values are dates."""
    if names_a_period(name) or _STRATUM.fullmatch(name):
        return True
    dates = (_DATE.fullmatch(day(label(value))) for value in sample[:20])
    return len(sample) > 0 and not _LATER.search(name) and all(dates)


def are_moments(sample: Sequence[object]) -> bool:
    """Whether these values tell each user's own moment, and not the start of a shared batch."""
    texts = (label(value) for value in sample if ":" in str(value))
    stamps = [text for text in texts if day(text) != text]
    if all(re.search(r"[T ]\d\d?:00(:00)?(?![:\d])", text) for text in stamps):
        return False
    return len(set(stamps)) > min(len(stamps) / 2, 24 * len(set(map(day, stamps))))


def in_time(labels: Sequence[str]) -> list[int]:
    """The order of periods' labels: by date or number where they tell, else as they are given.

    >>> in_time(["week 10", "week 2"]), in_time(["1/2/2024", "31/1/2024"]), in_time(["on", "off"])
    ([1, 0], [1, 0], [0, 1])
    """
    places = range(len(labels))
    if not any(sort_key(text)[0] for text in labels):
        return sorted(places, key=lambda i: sort_key(labels[i]))
    candidates = []
    for form in _DAY_FORMATS:
        try:
            days = [
                datetime.datetime.strptime(re.sub(r"[/., ]+", "-", day(text)), form)
                for text in labels
            ]
        except ValueError:
            continue
        candidates.append(days)
    if candidates:
        # 1/2 and 2/2 are a day apart or a month apart. An experiment's periods lie close together.
        days = min(candidates, key=lambda days: max(days) - min(days))
        return sorted(places, key=lambda i: (days[i], labels[i]))
    if len({re.sub(r"\d+", "", text) for text in labels}) == 1:
        return sorted(places, key=lambda i: [int(n[:18]) for n in re.findall(r"\d+", labels[i])])
    return list(places)
