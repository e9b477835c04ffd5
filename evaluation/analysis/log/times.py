"""Dates and times in a log: which values are such, what they say, and their order.

A *moment* is one user's own time. It is split into the label of its day and a *clock*, the seconds
since that day began. So the order of day and month need not be known to put a day's users in order.
"""

from __future__ import annotations

import datetime
import functools
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from cpet_gym.files import arrays
from cpet_gym.files.arrays import DAY, HOUR, MINUTE, Array, Coded, pa
from cpet_gym.files.labels import NUMERAL, in_order, label
from cpet_gym.files.rows import hides_characters
from cpet_gym.support.arrays import Floats

_TIME_OF_DAY = r"[T ]\d{1,2}:\d\d.*$"

UNIX_RANGE = (3e8, 7e9)
"""The seconds since 1970 at the years 1979 and 2191. Other numbers are not taken for times."""

BATCH_GAP = 5 * MINUTE
"""Times that follow each other more closely than this are not the starts of batches."""

_CLOCK = re.compile(
    r"[T ](?P<hour>\d\d?):(?P<minute>\d\d)(:(?P<second>\d\d([.,]\d+)?))? ?(?P<half>[ap](?=\.?m))?"
    r"[^-+]*((?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?$)?",
    re.I,
)
DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}|\d{4}-?W\d\d"
    r"|\d\d?[- ][A-Za-z]{3,9}\.?[- ](\d\d){1,2}|[A-Za-z]{3,9}\.? \d\d?,? \d{4})"
)
_DAY_FORMATS = (
    *("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y"),
    *("%d-%b-%Y", "%d-%b-%y", "%b-%d-%Y", "%d-%B-%Y", "%B-%d-%Y"),
)
_UNSIGNED = re.compile(r"\d+([.,]\d*)?([eE]\+?\d+)?")
_DATE_IN_DIGITS = re.compile(r"((?:19|20)\d\d)(0\d|1[0-2])([0-2]\d|3[01])([01]\d|2[0-3])?")
"""As in 20300304, or with the hour, 2030030412. The latter has the size of a Unix time."""

_ISO_DAY = len("2030-01-31")
_CLOCK_TEXT = r"(?P<clock>[T ]\d{1,2}:\d\d(?::\d\d)?)(?:[.,]\d+)?(?P<rest>.*)$"
"""A time of day, less the fraction of a second that would make every value distinct."""


Moments: TypeAlias = tuple[Coded, NDArray[np.float32]]
"""A column of times: each row's day, and its seconds since that day began."""


def day(text: str) -> str:
    """`text` without its time of day.

    >>> day("2024-03-01T09:30:00Z"), day("1/3/2024 9:30 AM"), day("week 3")
    ('2024-03-01', '1/3/2024', 'week 3')
    """
    return re.sub(_TIME_OF_DAY, "", text)


@functools.lru_cache(2 * DAY)
def clock(text: str) -> float:
    """The seconds from midnight to the time of day in `text`, less its offset from UTC.

    >>> clock("1/3/2024 12:30 AM"), clock("2024-03-01T01:00:05+02:00"), clock("2024-03-01")
    (1800.0, -3595.0, 0.0)
    """
    found = _CLOCK.search(text)
    if found is None:
        return 0.0
    hour = int(found["hour"])
    if found["half"]:
        hour = hour % 12 + (12 if found["half"].lower() == "p" else 0)
    seconds = float((found["second"] or "0").replace(",", "."))
    offset = HOUR * int(found["zone_hour"] or 0) + MINUTE * int(found["zone_minute"] or 0)
    if found["sign"] == "-":
        offset = -offset
    return HOUR * hour + MINUTE * int(found["minute"]) + seconds - offset


def time_of_day(text: str) -> float | None:
    """The seconds from midnight in a cell that has no date. None if it is no time of day.

    >>> [time_of_day(text) for text in ("1:30 PM", "7", "24", "noon")]
    [48600.0, 25200.0, None, None]
    """
    written = f" {text}:00" if text.isdecimal() else f" {text}"
    found = _CLOCK.match(written)
    return clock(written) if found and int(found["hour"]) < DAY // HOUR else None


def unix_seconds(numbers: Floats) -> Floats:
    """Unix times in any unit, as seconds. NaN for a number that is no such time.

    >>> unix_seconds(np.array([1.9e9, 1.9e12, 7.0])).tolist()
    [1900000000.0, 1900000000.0, nan]
    """
    seconds = np.full(len(numbers), np.nan)
    for unit in arrays.PER_SECOND.values():
        fits = (numbers >= UNIX_RANGE[0] * unit) & (numbers < UNIX_RANGE[1] * unit)
        seconds[fits] = numbers[fits] / unit
    return seconds


def written_out(texts: Sequence[str]) -> list[str]:
    """The labels, with each Unix time among them as a date and a time of day, in UTC.

    >>> written_out(["1898812871", "3"]), written_out(["2030030412"])
    (['2030-03-04 00:01:11.000', '3'], ['2030030412'])
    """
    if all(_DATE_IN_DIGITS.fullmatch(text) for text in texts if text):
        return list(texts)
    numbers = [float(t.replace(",", ".")) if _UNSIGNED.fullmatch(t) else np.nan for t in texts]
    seconds = unix_seconds(np.array(numbers, dtype=np.float64))
    return [
        text if np.isnan(second) else stamp(second, "ms")
        for text, second in zip(texts, seconds.tolist(), strict=True)
    ]


def stamp(seconds: float, unit: str = "s") -> str:
    """The time that is so many seconds from the start of 1970, down to one of numpy's units.

    >>> stamp(90_000), stamp(90_000, "D")
    ('1970-01-02 01:00:00', '1970-01-02')
    """
    moment = np.datetime64(round(1000 * seconds), "ms").astype(f"datetime64[{unit}]")
    return str(moment).replace("T", " ")


def stamps_in(sample: Sequence[object]) -> list[str]:
    """Those of the values that have a time of day, as text."""
    return [text for text in written_out([label(value) for value in sample]) if day(text) != text]


def are_moments(sample: Sequence[object]) -> bool:
    """Whether these values tell each user's own moment, and not the start of a shared batch."""
    stamps = stamps_in(sample)
    if all(re.search(r"[T ]\d\d?:00(:00(\.0+)?)?(?![:.\d])", text) for text in stamps):
        return False
    distinct, days = set(stamps), set(map(day, stamps))
    if len(distinct) > min(len(stamps) / 2, 24 * len(days)):
        return True
    # The first rows of a busy, sorted log span only a few seconds or minutes.
    gaps = np.diff(sorted(map(clock, distinct)))
    return len(days) == 1 and len(gaps) > 0 and bool(np.median(gaps) < BATCH_GAP)


def days_of(array: Array) -> Coded:
    """A column's distinct values. Text and typed times are first cut to their day."""
    from pyarrow import compute

    array = arrays.in_calendar(array)
    if pa.types.is_timestamp(array.type) and array.type.tz is None:
        return _moments_at(arrays.seconds(array))[0]
    if pa.types.is_timestamp(array.type) or array.type == pa.string():
        array = compute.replace_substring_regex(array.cast(pa.string()), _TIME_OF_DAY, "")
    return arrays.coded(array)


def moments_of(array: Array) -> Moments:
    """Split a column into days and clocks. Only odd ones take a Python object for each time."""
    array = arrays.in_calendar(array)
    is_stamp = pa.types.is_timestamp(array.type)
    if arrays.is_number(array):
        return _moments_at(unix_seconds(arrays.floats(array)))
    if is_stamp and array.type.tz is None:
        return _moments_at(arrays.seconds(array))
    if is_stamp or (array.type == pa.string() and not hides_characters(array)):
        found = _moments_in_text(array.cast(pa.string()))
        if found is not None:
            return found
    codes, values = arrays.coded(array)
    texts = written_out([label(value) for value in values])
    days = Coded.of(map(day, texts))
    clocks = np.array([clock(text[len(day(text)) :]) for text in texts], dtype=np.float32)
    return Coded(days.codes[codes], days.values), clocks[codes]


def _moments_in_text(texts: Array) -> Moments | None:
    """None for Unix times with other text among them."""
    from pyarrow import compute

    # Arrow's casts take one form throughout, but for blanks.
    content, ends = arrays.bytes_of(texts)
    texts = arrays.of_bytes(content, ends, valid=(np.diff(ends) > 0) & ~arrays.nulls(texts))
    for read in _iso_moments, _zoned_moments, _unix_moments:
        with suppress(pa.ArrowInvalid):
            read(texts[: arrays.TRIAL_ROWS])
            return read(texts)
    parts = compute.extract_regex(texts, _CLOCK_TEXT)
    if parts.null_count == len(parts):
        return None
    codes, values = arrays.coded(compute.binary_join_element_wise(*parts.flatten(), ""))
    clocks = np.array([clock(text or "") for text in values], dtype=np.float32)
    return days_of(texts), clocks[codes]


def _iso_moments(texts: Array) -> Moments:
    return _moments_at(arrays.seconds(texts.cast(pa.timestamp("ns"))))


def _zoned_moments(texts: Array) -> Moments:
    """With an offset from UTC, the day is still the one that is written."""
    from pyarrow import compute

    seconds = arrays.seconds(texts.cast(pa.timestamp("ns", "UTC")))
    days = compute.utf8_slice_codeunits(texts, 0, _ISO_DAY)
    since_midnight = np.nan_to_num(seconds - arrays.seconds(days.cast(pa.timestamp("s"))))
    return arrays.coded(days), since_midnight.astype(np.float32)


def _unix_moments(texts: Array) -> Moments:
    return _moments_at(unix_seconds(arrays.floats(texts)))


def _moments_at(seconds: Floats) -> Moments:
    """From seconds since the start of 1970. NaN is a blank."""
    numbers = np.floor(seconds / DAY)
    distinct, codes = np.unique(numbers, return_inverse=True)
    days = [None if np.isnan(number) else stamp(number * DAY, "D") for number in distinct.tolist()]
    return Coded(codes, days), np.nan_to_num(seconds - numbers * DAY).astype(np.float32)


def seconds_of(labels: Sequence[str]) -> Floats | None:
    """Each label's seconds from the start of 1970. None unless all are dates of one format.

    >>> (seconds_of(["2/1/1970", "3/1/1970 12:00"]) / DAY).tolist(), seconds_of(["week 1"])
    ([1.0, 2.5], None)
    """
    texts = [_with_dashes(text) for text in written_out(labels)]
    days = {day(text) for text in texts}
    candidates = []
    for form in _DAY_FORMATS:
        try:
            starts = {
                text: datetime.datetime.strptime(re.sub(r"[/., ]+", "-", text) + "Z", form + "%z")
                for text in days
            }
        except ValueError:
            continue
        candidates.append(np.array([starts[day(text)].timestamp() for text in texts]))
    if not candidates:
        return None
    # 1/2 and 2/2 are a day apart or a month apart. An experiment's periods lie close together.
    return min(candidates, key=np.ptp) + np.array([clock(text) for text in texts])


def _with_dashes(text: str) -> str:
    found = _DATE_IN_DIGITS.fullmatch(text)
    return "{}-{}-{} {}:00".format(*found.groups("00")) if found else text


def known_order(labels: Sequence[str]) -> list[int] | None:
    """The order of periods' labels by date or by number. None where they do not tell it."""
    places = range(len(labels))
    if all(map(NUMERAL.fullmatch, labels)):
        return in_order(labels)
    seconds = seconds_of(labels)
    if seconds is not None:
        return sorted(places, key=lambda i: (seconds[i], labels[i]))
    if len({re.sub(r"\d+", "", text) for text in labels}) == 1:
        return sorted(places, key=lambda i: [int(n[:18]) for n in re.findall(r"\d+", labels[i])])
    return None


def in_time(labels: Sequence[str]) -> list[int]:
    """The order of periods' labels: by date or number where they tell, else as they are given.

    >>> in_time(["week 10", "week 2"]), in_time(["1/2/2024", "31/1/2024"]), in_time(["on", "off"])
    ([1, 0], [1, 0], [0, 1])
    """
    return known_order(labels) or list(range(len(labels)))
