"""The columns that nobody named, but that the checks of a log need. Their first rows decide.

Throughout, `names` holds each column's folded name, `positions` the roles given so far, and
`sample` gives the first values of the column at a position.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from cpet_gym.files.chunk import Coded
from cpet_gym.files.columns import roles, times
from cpet_gym.files.columns.labels import label
from cpet_gym.files.columns.numbers import number
from cpet_gym.stats.rows import combine

Sample = Callable[[int], Sequence[object]]

UNREADABLE_SAMPLE = (None,)
"""Stands for the first values of a column that cannot be read, such as one of lists."""

MAX_WATCHED = 8
MAX_IDS = 2
"""The most columns that are read only to be checked: of any one other kind, and of ids."""

AVOIDED_PAIRS = 7
"""Users' rows would not all differ if chance gave this many equal pairs: e⁻⁷ is 0.1%."""

SIZE_CORRELATION = 0.5
"""Groups' totals have at least this correlation with their sizes."""


def watched(names: Sequence[str], positions: Mapping[str, int], sample: Sample) -> dict[str, int]:
    """Roles for the free columns that look like a user's id, a period or a stratum."""
    free = [i for i in _free(names, positions) if sample(i) is not UNREADABLE_SAMPLE]
    ids = [i for i in free if roles.is_id(names[i], sample(i))]
    suspects = [i for i in free if i not in ids and roles.is_suspect(names[i], sample(i))]
    found = {f"id:{i}": i for i in ids[:MAX_IDS]}
    return found | {f"suspect:{i}": i for i in suspects[:MAX_WATCHED]}


def traits(names: Sequence[str], positions: Mapping[str, int], sample: Sample) -> dict[str, int]:
    """Roles for the free columns that look like a segment."""
    found = [i for i in _free(names, positions) if roles.is_trait(names[i], sample(i))]
    return {f"trait:{i}": i for i in found[:MAX_WATCHED]}


def spares(names: Sequence[str], positions: Mapping[str, int], sample: Sample) -> dict[str, int]:
    """Roles for the free columns whose values repeat, so that rows may be grouped by them."""
    repeating = [i for i in _free(names, positions) if _repeats(sample(i))]
    return {f"spare:{i}": i for i in repeating[:MAX_WATCHED]}


def sizes(names: Sequence[str], positions: Mapping[str, int], sample: Sample) -> list[int]:
    """The free columns that may hold the number of users in each row.

    Such a column is named like one. Or else the rows are a table of groups, and the outcome grows
    with it.
    """
    free = _free(names, positions)
    named = [i for i in free if roles.names_a_count(names[i])]
    if named:
        return named
    outcome = positions["outcome"]
    found = [i for i in free if _scales(sample(i), sample(outcome))]
    keys = [sample(i) for i in range(len(names)) if i != outcome and i not in found]
    return found if found and _is_grid([values for values in keys if _repeats(values)]) else []


def with_moments(names: Sequence[str], positions: Mapping[str, int], sample: Sample) -> list[str]:
    """The roles whose times of day are kept. They cost memory, so one suspect at most has them."""
    named, suspects = [], []
    for role, i in positions.items():
        kind = roles.kind(role)
        if kind == "suspect":
            if roles.may_hold_times(names[i], sample(i)) and times.stamps_in(sample(i)):
                suspects.append(role)
            continue
        is_time = kind == "period" or (kind == "strata" and roles.holds_times(names[i], sample(i)))
        if is_time and times.are_moments(sample(i)):
            named.append(role)
    return named or suspects[:1]


def clock(names: Sequence[str], positions: Mapping[str, int], sample: Sample) -> dict[str, int]:
    """The role of a free column that holds the time of day, where another holds the day.

    It is `clock:` and then the role of that other column.
    """
    clocks = [i for i in _free(names, positions) if roles.is_clock(names[i], sample(i))]
    days = [
        role
        for role, i in positions.items()
        if roles.kind(role) in ("period", "strata", "suspect") and roles.is_day(names[i], sample(i))
    ]
    return {f"clock:{days[0]}": clocks[0]} if clocks and days else {}


def _free(names: Sequence[str], positions: Mapping[str, int]) -> list[int]:
    return [i for i in range(len(names)) if i not in positions.values()]


def _repeats(values: Sequence[object]) -> bool:
    return 0 < 2 * len(set(map(label, values))) <= len(values)


def _scales(values: Sequence[object], outcomes: Sequence[object]) -> bool:
    """Whether the values are whole numbers from 1, and the outcomes grow with them."""
    counts = np.array([number(value, ".") for value in values])
    if not (len(counts) == len(outcomes) > 0 and np.isfinite(counts).all()):
        return False
    if (counts < 1).any() or (counts % 1).any():
        return False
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
