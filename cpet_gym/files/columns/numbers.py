"""Read the numbers in outcome and count cells, under one decimal mark."""

from __future__ import annotations

import math
import numbers
import re
from decimal import Decimal

import numpy as np

from cpet_gym.files.columns.labels import MISSING_LABELS, tidy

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
        try:
            return float(value)
        except (OverflowError, TypeError, ValueError):
            return UNREADABLE
    # pandas' NA is known by its name, so that pandas need not be imported.
    return math.nan if value is None or str(value) == "<NA>" else UNREADABLE


def unit(value: object) -> str:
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
