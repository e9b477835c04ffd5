"""The numbers in cells, as people write them, and which decimal mark a log uses."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import NamedTuple

import numpy as np

from cpet_gym.files import arrays
from cpet_gym.files.arrays import Array, Coded, pa
from cpet_gym.files.labels import MISSING_LABELS, tidy
from cpet_gym.files.messages import option, shown
from cpet_gym.files.table import Piece
from cpet_gym.support.arrays import Bools, Floats, Ints
from cpet_gym.support.errors import InputError
from cpet_gym.support.limits import MAX_MAGNITUDE, MAX_SAMPLES

MISSING_NUMBERS = MISSING_LABELS | {"none", "missing", "-nan", "-", "--", "–", "—", "?"}

_WORDS = {
    **dict.fromkeys(MISSING_NUMBERS, math.nan),
    # Spreadsheets write TRUE and FALSE in the user's language.
    **dict.fromkeys(("yes", "y", "true", "t", "ja", "wahr", "oui", "vrai", "verdadero"), 1.0),
    **dict.fromkeys(("no", "n", "false", "f", "nein", "falsch", "non", "faux", "falso"), 0.0),
}


def _pattern(mark: str, separator: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{separator} '’])\d{{3}}(?:(?P=gap)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    return re.compile(
        rf"[-+]?(?:(?:\d+|{grouped}{lakhs})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?", re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}
_ONE_DOT = re.compile(r"[^.,]*\.[^.,]*")

_UNIT = r"[a-z]{0,2}\$|[€£¥₹₩₽₺₪₫฿₦₱]|usd|eur|gbp|chf|jpy|inr|cad|aud|sek|nok|dkk|kr\.?|zł"
_WITH_UNIT = re.compile(rf"([-+]?) ?({_UNIT}) ?(.+)|([-+]?)(.+?) ?({_UNIT}|%)")

_SWAPPED = bytes.maketrans(b".,", b",.")
_MARK_NAMES = {".": "point", ",": "comma"}
_INFINITE = re.compile(r"[-+]?(inf(inity)?|[\d.,]+e\+?\d+)", re.I)

UNREADABLE = math.inf
"""Stands for a cell that is no number. Infinity is free for this, being refused as well."""


def number(value: object, mark: str, *, dot_groups: bool = True) -> float:
    """The number in a cell: NaN where it is missing, and `UNREADABLE` where it is something else.

    Args:
        value: The cell.
        mark: The decimal mark. The other of "." and "," may separate thousands.
        dot_groups: Whether `1.234` may be a whole number, when `mark` is a comma.

    >>> number("1.234,5", ","), number("1,234", "."), number(" Yes", "."), number("1,5", ".")
    (1234.5, 1234.0, 1.0, inf)
    >>> number("$1,200.50", "."), number("($3.75)", "."), number("-4,5 €", ","), number("12%", ".")
    (1200.5, -3.75, -4.5, 12.0)
    """
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        text = tidy(value).lower().replace("−", "-")
        if not _PATTERNS[mark].fullmatch(text):
            if text in _WORDS:
                return _WORDS[text]
            text = _split(text)[0]
            if not _PATTERNS[mark].fullmatch(text):
                return UNREADABLE
        if mark == "," and not dot_groups and _ONE_DOT.fullmatch(text):
            return UNREADABLE
        return float(text.translate(_PLAIN[mark]))
    if isinstance(value, numbers.Real | Decimal | np.bool_):
        return float(value)
    return math.nan if value is None else UNREADABLE


def _unit(value: object) -> str:
    """The currency or percent sign in a cell; empty where there is none."""
    if not isinstance(value, str) or (value[:1].isdigit() and value[-1].isdigit()):
        return ""
    return _split(tidy(value).lower().replace("−", "-"))[1]


def _split(text: str) -> tuple[str, str]:
    """The numeral and its unit. Accounts put a negative amount in brackets, and a dash for zero."""
    bracketed = re.fullmatch(r"([^(\d]*)\((.+)\)", text)
    if bracketed:
        text = bracketed[1] + bracketed[2]
    sign, name = "", ""
    found = _WITH_UNIT.fullmatch(text)
    if found:
        sign, text, name = found.group(1, 3, 2) if found[2] else found.group(4, 5, 6)
    return ("-" if bracketed else "") + sign + ("0" if name and text == "-" else text), name


def plain_numbers(array: Array, mark: str) -> tuple[Floats, Bools]:
    """The numbers that Arrow can read, all at once, and which cells those are. Others are NaN.

    In text, they are the cells that end in a digit, provided that it can read all of those.
    """
    if arrays.is_number(array):
        return arrays.floats(array), np.ones(len(array), dtype=bool)
    if array.type == pa.string():
        content, ends = arrays.bytes_of(array)
        if b" " in content:
            from pyarrow import compute

            content, ends = arrays.bytes_of(compute.ascii_trim_whitespace(array))
        last = np.frombuffer(b" " + content, dtype=np.uint8)[ends[1:]]
        is_plain = (last >= ord("0")) & (last <= ord("9")) & (ends[1:] > ends[:-1])
        is_plain &= ~arrays.nulls(array)
        texts = arrays.of_bytes(
            content.translate(_SWAPPED) if mark == "," else content, ends, is_plain
        )
        with suppress(pa.ArrowInvalid):
            arrays.floats(texts[: arrays.TRIAL_ROWS])
            return arrays.floats(texts), is_plain
    return np.full(len(array), np.nan), np.zeros(len(array), dtype=bool)


class _Reading(NamedTuple):
    """A column under one decimal mark, with the rows that were not plain, and their cells."""

    values: Floats
    rows: Ints
    cells: Coded


def _reading(array: Array, mark: str, dot_groups: bool) -> _Reading:
    values, is_plain = plain_numbers(array, mark)
    rows = np.flatnonzero(~is_plain)
    if not len(rows):
        return _Reading(values, rows, Coded(rows, []))
    cells = arrays.coded(array.take(arrays.of_numpy(rows)) if is_plain.any() else array)
    distinct = [number(value, mark, dot_groups=dot_groups) for value in cells.values]
    values[rows] = np.array(distinct)[cells.codes]
    return _Reading(values, rows, cells)


def numbers_in(array: Array, mark: str) -> Floats:
    """A column's numbers in any spelling that `number` reads. Any other cell is NaN."""
    values = _reading(array, mark, dot_groups=True).values
    return np.where(np.isfinite(values), values, np.nan)


def _has_marks(array: Array) -> bool:
    """Whether the decimal mark could make any difference to a column."""
    if array.type != pa.string():
        return not arrays.is_number(array)
    content = arrays.bytes_of(array)[0]
    return b"." in content or b"," in content


class _Cell(NamedTuple):
    """A cell for a message. Cells sort in the order of the log."""

    piece_number: int
    row: int
    key: str
    piece: Piece

    @property
    def value(self) -> object:
        return arrays.cell(self.piece.batch[self.key], self.row)

    @property
    def place(self) -> str:
        return self.piece.place(self.row)

    def __str__(self) -> str:
        return f"{self.place}: the {self.piece.columns[self.key].title} {shown(self.value)}"


class Numbers:
    """Reads a log's columns of numbers, under the one decimal mark that fits them all.

    `1,234` can be read in two ways, and the value that decides may come much later. So the log is
    read under both marks until a value rules one out. From the first value that they read
    differently, the rows are held back until then.

    Args:
        decimal: The mark, if the user named it.
        dot_groups: As a `Table` has it.
    """

    def __init__(self, decimal: str | None, dot_groups: bool) -> None:
        self._named, self._dot_groups = decimal, dot_groups or decimal is not None
        self._faults: dict[str, _Cell] = {}  # The first cell that does not fit each mark.
        self._units: dict[str, dict[str, _Cell]] = {}  # By column, the first cell in each unit.

    def read(
        self, pieces: Iterable[Piece], keys: Sequence[str]
    ) -> Iterator[tuple[Piece, dict[str, Floats]]]:
        """Each piece, with the numbers in the columns that have these keys."""
        held, doubt = [], ""
        for piece_number, piece in enumerate(pieces):
            by_mark = self._possible_readings(piece_number, piece, keys)
            held.append((piece, by_mark))
            if len(by_mark) > 1:
                doubt = doubt or _disagreement(piece, by_mark["."], by_mark[","])
            if len(by_mark) == 1 or not doubt:
                mark = next(iter(by_mark))
                yield from ((each, found[mark]) for each, found in held)
                held = []
        if held:
            raise InputError(
                f"{doubt}, and no other value tells which. Give the decimal mark: "
                f"{option('decimal', '.')} or {option('decimal', ',')}."
            )

    def unit(self, key: str) -> str:
        """The currency or percent sign of a column's cells, if they have one."""
        return max(self._units.get(key, ()), default="")

    def _possible_readings(
        self, piece_number: int, piece: Piece, keys: Sequence[str]
    ) -> dict[str, dict[str, Floats]]:
        """The piece's numbers under each mark that no cell so far has ruled out."""
        readings: dict[str, _Reading] = {}
        possible = {}
        for mark in self._named or ".,":
            if mark in self._faults:
                continue
            read = partial(_reading, mark=mark, dot_groups=self._dot_groups)
            stale = [key for key in keys if key not in readings or _has_marks(piece.batch[key])]
            readings = readings | {key: piece.read(key, read) for key in stale}
            faults = [
                _Cell(piece_number, int(bad.argmax()), key, piece)
                for key, reading in readings.items()
                if (
                    bad := _out_of_range(reading.values, piece.columns[key].form) & piece.users
                ).any()
            ]
            if faults:
                self._faults[mark] = min(faults, key=lambda fault: fault.row)
            else:
                possible[mark] = readings
        if not possible:
            raise InputError(self._refusal())
        for key, reading in next(iter(possible.values())).items():
            self._check_units(piece, key, reading)
        return {mark: {k: r.values for k, r in found.items()} for mark, found in possible.items()}

    def _check_units(self, piece: Piece, key: str, reading: _Reading) -> None:
        """Refuse two currencies in a column, and 42% beside a bare number, which may be 0.42."""
        seen = self._units.setdefault(key, {})
        units = np.array([_unit(value) for value in reading.cells.values], dtype=str)
        firsts = {}
        for unit in {"", *units.tolist()} - seen.keys():
            has_unit = np.full(len(reading.values), unit == "")
            has_unit[reading.rows] = (units == unit)[reading.cells.codes]
            telling = has_unit & piece.users & (np.abs(reading.values) > 0)
            if telling.any():
                firsts[int(telling.argmax())] = unit
        for row, unit in sorted(firsts.items()):
            cell = _Cell(0, row, key, piece)
            for other, example in seen.items():
                if (other and unit) or "%" in (other, unit):
                    raise InputError(
                        f"{cell} is in another unit than {shown(example.value)}. Use one unit "
                        "throughout."
                    )
            seen[unit] = cell

    def _refusal(self) -> str:
        # The mark that got furthest is the one that the file's author meant.
        mark = max(self._faults, key=lambda mark: self._faults[mark][:2])
        other, cell = "," if mark == "." else ".", self._faults[mark]
        here, there = (number(cell.value, m, dot_groups=self._dot_groups) for m in (mark, other))
        if here == UNREADABLE and math.isfinite(there):
            if self._named:
                return f"{cell} does not fit {option('decimal', mark)}"
            earlier = self._faults[other]
            if earlier[:2] < cell[:2]:
                return (
                    f"{cell} needs a decimal {_MARK_NAMES[other]}, but {shown(earlier.value)} on "
                    f"{earlier.place} needs a decimal {_MARK_NAMES[mark]}. Use one mark "
                    f"throughout. If points separate thousands, pass {option('decimal', ',')}."
                )
        return _why_refused(cell, here)


def _out_of_range(values: Floats, form: str) -> Bools:
    if form == "count":
        return ~((values >= 0) & (values <= MAX_SAMPLES) & (values == np.floor(values)))
    lowest = 0 if form == "weight" else -MAX_MAGNITUDE
    return (values < lowest) | (values > MAX_MAGNITUDE)


def _why_refused(cell: _Cell, value: float) -> str:
    column = cell.piece.columns[cell.key]
    if column.form == "count":
        subject = f"{cell.place}: the count is missing. It" if math.isnan(value) else cell
        return (
            f"{subject} must be a whole number of users, from 0 to {MAX_SAMPLES:.0e}. If this "
            f"column does not count users, pass {option('count', '')}."
        )
    if column.form == "weight":
        return f"{cell} must be a number from 0 to {MAX_MAGNITUDE:g}"
    if math.isfinite(value) or _INFINITE.fullmatch(str(cell.value)):
        return f"{cell} must be finite, and at most {MAX_MAGNITUDE:g} in size"
    advice = column.advice or (
        "If the outcome has two values, say which is the good one, as in "
        f"{option('good', tidy(str(cell.value))[:40])}."
    )
    return (
        f"{cell} is not a number, yes/no or true/false. Leave a missing value blank, and use no "
        f"unit but a currency or %. {advice}"
    )


def _disagreement(piece: Piece, point: dict[str, Floats], comma: dict[str, Floats]) -> str:
    """Describes the first value that the two marks read differently; empty if there is none."""
    for key, values in point.items():
        differs = (values != comma[key]) & ~np.isnan(values) & piece.users
        if differs.any():
            row = int(differs.argmax())
            return f"{_Cell(0, row, key, piece)} could be {values[row]:g} or {comma[key][row]:g}"
    return ""
