"""Time in a log: periods from each user's own time, and the window in which an outcome settles.

Encouragements are compared within a period, which is safe while the split stays the same in it. So
`cut` starts from days, and cuts a day wherever the assignments show that the split changed.
"""

from __future__ import annotations

import datetime
import itertools
import re
from dataclasses import replace
from typing import Any

import numpy as np

from cpet_gym.files.columns import times
from cpet_gym.files.columns.header import folded
from cpet_gym.files.columns.labels import label
from cpet_gym.files.columns.numbers import number
from cpet_gym.files.columns.times import DAY, HOUR
from cpet_gym.files.messages import flag, listed, shown
from cpet_gym.stats.rows import Codes, Factor, Rows, blocks
from cpet_gym.support.arrays import Floats, Ints
from cpet_gym.support.errors import InputError
from evaluation.analysis.checks.assignment import clumping, follows_level, tabulated
from evaluation.analysis.labels import are_numbers
from evaluation.analysis.prepare import time_of

MOST_SLOTS = 1 << 14
"""A cut may fall between any two users, or in a larger log, at this many evenly spaced ones."""

NEEDLESS_CUT = 0.01
"""The chance of cutting a log whose split never changes within a day. Such a cut costs one user's
worth of evidence, so this can be higher than a check's."""

SEARCH_TESTS = 100
"""Searching a day for its best cut passes a bar about this many times as often as one test does:
the bar times the log of the users (Miller and Siegmund, 1982)."""

SHORT_USERS = 25
MOST_SHORT = 1000
"""A short period has at least that many users for each encouragement, and a log about this many."""

OWN_SHARE = 2 / 3
FEWEST_OWN = 50
"""A period with this many values for each user, and this many in all, holds users' own times."""

_UNITS = {"hour": HOUR, "day": DAY, "week": 7 * DAY}
_SPAN = re.compile(r"(\d+(?:\.\d+)?) ?(?:(h|d|w)(?:ours?|ays?|eeks?)?)?", re.I)


def cut(rows: Rows) -> Rows:
    """The rows with each column of users' own times as periods, and a note for each one in use."""
    period, notes = rows.period, []
    strata, suspects = dict(rows.strata), dict(rows.suspects)
    name = rows.name("period")
    if period is not None and name in rows.clocks:
        period, note = _from_moments(rows, name, period)
        notes.append(note)
    elif period is not None and _is_own(period, rows):
        period, note = _from_sequence(rows, name, period)
        notes.append(note)
    for name in rows.clocks.keys() & strata.keys():
        strata[name], note = _from_moments(rows, name, strata[name])
        notes.append(note)
    for name in rows.clocks.keys() & suspects.keys():
        suspects[name], _ = _from_moments(rows, name, suspects[name])
    if not (notes or rows.clocks):
        return rows
    changes: dict[str, Any] = {"period": period, "strata": strata, "suspects": suspects}
    return replace(rows, **changes, clocks={}, notes=(*rows.notes, *sorted(set(notes))))


def _is_own(period: Factor, rows: Rows) -> bool:
    many = len(period.labels) >= max(OWN_SHARE * rows.log.rows, FEWEST_OWN)
    return many and times.known_order(period.labels) is not None


def _from_moments(rows: Rows, name: str, days: Factor) -> tuple[Factor, str]:
    """Periods from a column of days and its clock, and a note on them."""
    codes, starts, changes, is_short = _periods(rows, days.codes, rows.clocks[name])
    midnights = times.seconds_of(days.labels)

    def spelled(day: int, clock: float) -> str:
        if np.isinf(clock):
            return days.labels[day]
        if midnights is None:
            return f"{days.labels[day]} {times.stamp(clock).partition(' ')[2]}"
        return times.stamp(midnights[day] + clock)

    note = f"The column {shown(name)} holds times, so each day is a period."
    note += _on_cuts([spelled(*start) for start in changes], is_short)
    return Factor(codes, tuple(spelled(*start) for start in starts)), note


def _from_sequence(rows: Rows, name: str, period: Factor) -> tuple[Factor, str]:
    """The same from labels that only put the users in order, such as a running number."""
    one_day = np.broadcast_to(np.int8(0), len(rows))
    codes, starts, changes, is_short = _periods(rows, one_day, period.codes)

    def spelled(_day: int, place: float) -> str:
        return period.labels[int(max(place, 0))]

    note = f"Nearly every user has a {shown(name)} of their own, so it only puts them in order."
    note += _on_cuts([spelled(*start) for start in changes], is_short)
    return Factor(codes, tuple(spelled(*start) for start in starts)), note


def _on_cuts(changes: list[str], is_short: bool) -> str:
    text = f" The split changes at {listed(changes, 4)}, so a new period starts there."
    text = text if changes else ""
    if is_short:
        text += (
            " Within those periods the split still moves with the outcome's level, so users are "
            "compared only with those who came at about the same time."
        )
    return text


def _periods(
    rows: Rows, days: Codes, clocks: np.ndarray
) -> tuple[Codes, list[tuple[int, float]], list[tuple[int, float]], bool]:
    """Cut the days where the split changes.

    A change that is too small or too slow to be found can still bias a comparison, if the outcome's
    level moves at the same time. Where a test shows that, the periods are made short.

    Returns:
        Each row's period. The day and the clock at which each period starts, which is −∞ for a
        day's first. The same for each change that was found. Whether the periods were made short.
    """
    slots, slot_days, slot_clocks = _slots(days, clocks)
    users, sums = tabulated(rows, slots, len(slot_days))
    noise = clumping(rows)
    day_starts = np.flatnonzero(np.diff(slot_days, prepend=-1)).tolist()
    bar = noise * _bar(NEEDLESS_CUT / len(day_starts) / SEARCH_TESTS, users.shape[1])
    changes = [
        start + place
        for start, end in itertools.pairwise([*day_starts, len(users)])
        for place in change_points(users[start:end], bar)
    ]
    starts = np.union1d(day_starts, changes).astype(np.int64)

    short = np.union1d(starts, _even_starts(users))
    tables = np.add.reduceat(users, short), np.add.reduceat(sums, short)
    is_short = follows_level(*tables, _owners(starts, short), noise) < NEEDLESS_CUT
    if is_short:
        starts = short

    slot_clocks[day_starts] = -np.inf
    points = list(zip(slot_days.tolist(), slot_clocks.tolist(), strict=True))
    codes = Factor(slots, ()).recoded(_owners(starts, np.arange(len(users))), ()).codes
    return codes, [points[i] for i in starts], [points[i] for i in changes], is_short


def _slots(days: Codes, clocks: np.ndarray) -> tuple[Codes, Ints, Floats]:
    """Each row's slot of time, and the day and the clock at which each slot starts, in order."""
    earliest = float(clocks.min())
    length = float(clocks.max()) - earliest + 1

    def times_of(index: slice) -> Floats:
        return length * days[index].astype(np.float64) + clocks[index] - earliest

    # A slot starts at a user's time, so none is empty; and no slot spans two days.
    firsts = np.full(int(days.max()) + 1, np.inf)
    for block in blocks(len(days)):
        np.minimum.at(firsts, days[block], times_of(block))
    edges = np.union1d(firsts, times_of(slice(None, None, -(-len(days) // MOST_SLOTS))))
    slots = np.empty(len(days), dtype=np.int32)
    for block in blocks(len(days)):
        slots[block] = _owners(edges, times_of(block))
    slot_days = _owners(firsts, edges)
    return slots, slot_days, edges - length * slot_days + earliest


def _owners(starts: np.ndarray, values: np.ndarray) -> Ints:
    """For each value, which of the stretches that begin at `starts` holds it."""
    return starts.searchsorted(values, "right") - 1


def _even_starts(users: Floats) -> Ints:
    """The slots at which short periods of about equal size start."""
    sizes = users.sum(axis=1)
    size = max(SHORT_USERS * users.shape[1], sizes.sum() / MOST_SHORT)
    return np.flatnonzero(np.diff((sizes.cumsum() - sizes) // size, prepend=-1))


def _bar(chance: float, arms: int) -> float:
    from scipy.special import chdtri

    return float(chdtri(max(arms - 1, 1), chance))


def change_points(users: Floats, bar: float) -> list[int]:
    """The rows of `(n, K)` users at which their split changes, by binary segmentation.

    The best cut is the one with the largest likelihood-ratio statistic, of two splits against one.
    If that passes `bar`, each side is searched in turn.

    >>> change_points(np.array([[10, 90], [12, 88], [50, 50], [47, 53]]), bar=15)
    [2]
    """
    found, stretches = [], [(0, len(users))]
    while stretches:
        start, end = stretches.pop()
        if end - start < 2:
            continue
        running = users[start:end].cumsum(axis=0)
        before, total = running[:-1], running[-1]
        gains = _likelihood(before) + _likelihood(total - before) - _likelihood(total)
        if 2 * gains.max() > bar:
            place = start + 1 + int(gains.argmax())
            found.append(place)
            stretches += [(start, place), (place, end)]
    return sorted(found)


def _likelihood(users: Floats) -> Floats:
    """The log-likelihood of `(..., K)` users' encouragements under their own split."""
    from scipy.special import xlogy

    return xlogy(users, users / users.sum(axis=-1, keepdims=True)).sum(axis=-1)


def settled(rows: Rows, window: Any, as_of: Any) -> Rows:
    """The rows of users who were assigned at least `window` before `as_of`.

    By default, `as_of` is the latest assignment in the log.
    """
    time = time_of(rows)
    if time is None or time[0] in rows.suspects:
        remedy = f"pass {flag('period', time[0])}" if time else "name its column with --period"
        raise InputError(f"window needs to know when each user was assigned: {remedy}")
    name, column = time
    seconds = times.seconds_of(column.labels)
    if seconds is None:
        starts, span, end = _in_periods(name, column.labels, window, as_of)
    else:
        starts, span, end = seconds, _span(window, DAY), _moment(as_of)
    assigned = starts[column.codes] + rows.clocks.get(name, 0.0)
    latest = (float(assigned.max()) if end is None else end) - span

    limit = f"{latest:g}" if seconds is None else times.stamp(latest).removesuffix(" 00:00:00")
    if not (assigned <= latest).any():
        raise InputError(
            f"no user has had the whole window, since none has a {shown(name)} of {limit} or "
            "earlier. If the outcomes were recorded after the last assignment, say when with "
            "--as-of."
        )
    kept = rows.where(assigned <= latest)
    note = (
        f"{rows.log.rows - kept.log.rows:,} users have had less than the window, and are left out: "
        f"those with a {shown(name)} after {limit}."
    )
    if end is None:
        note += " The window was counted back from the last assignment, as no --as-of was given."
    return replace(kept, notes=(*kept.notes, note))


def _in_periods(
    name: str, labels: tuple[str, ...], window: Any, as_of: Any
) -> tuple[Floats, float, float | None]:
    """Where periods are no dates: their numbers, the window in periods, and `as_of` as a number."""
    if times.known_order(labels) is None:
        raise InputError(
            f"window needs the order of the periods, which {listed(labels, 3)} do not tell. Give "
            f"{shown(name)} dates or numbers."
        )
    numeric = are_numbers(labels)
    starts = [number(text, ".") if numeric else place for place, text in enumerate(labels, 1)]
    length = next((size for unit, size in _UNITS.items() if unit in folded(name).split()), None)
    span = _span(window, length, name) / (length or 1)
    if as_of is None:
        return np.array(starts), span, None
    end = (
        number(as_of, ".") if numeric else dict(zip(labels, starts, strict=True)).get(label(as_of))
    )
    if end is None or not np.isfinite(end):
        raise InputError(
            f"{shown(name)} holds no dates, so as_of must be a period like {shown(labels[-1])}, "
            f"not {shown(as_of)}"
        )
    return np.array(starts), span, end


def _span(window: Any, length: int | None, name: str = "") -> float:
    """The window in seconds, where a bare number counts periods of that `length`.

    With no `length`, it must be a bare number, and stays one.

    >>> _span("2 weeks", DAY) / DAY, _span(3, DAY) / DAY, _span("3", None)
    (14.0, 3.0, 3.0)
    """
    if isinstance(window, datetime.timedelta):
        window = f"{window.total_seconds() / HOUR:f}h"
    found = _SPAN.fullmatch(label(window))
    if found is None or not float(found[1]):
        raise InputError(f"window must be a span such as 36h, 14d or 2w, not {shown(window)}")
    if not found[2]:
        return float(found[1]) * (length or 1)
    if length is None:
        raise InputError(
            f"the log does not say how long a period of {shown(name)} is, so give the window as a "
            f"number of periods, as in --window {found[1]}"
        )
    unit = next(size for unit, size in _UNITS.items() if unit[0] == found[2].lower())
    return float(found[1]) * unit


def _moment(as_of: Any) -> float | None:
    if as_of is None:
        return None
    try:
        moment = datetime.datetime.fromisoformat(label(as_of))
    except ValueError:
        raise InputError(f"as_of must be a date such as 2030-01-31, not {shown(as_of)}") from None
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
