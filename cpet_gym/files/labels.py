"""Spell and sort the labels of encouragements and treatments."""

from __future__ import annotations

import datetime
import re
import unicodedata
from decimal import Decimal

import numpy as np

MAX_LABELS = 100
"""Distinct labels in one column."""

MISSING_LABELS = frozenset(
    {"", ".", "na", "n/a", "n.a.", "nan", "null", "<na>", "\\n"}
    | {"#n/a", "#na", "#null!", "#div/0!", "#value!", "#ref!", "#name?", "#num!"}
)
"""In lower case. "None" is absent on purpose: it is what many experiments call their control."""

# Full-width digits become plain ones, and invisible marks go.
_PLAIN = str.maketrans("０１２３４５６７８９．－", "0123456789.-", "\ufeff\u200b\u200e\u200f\u2060")
# Three zeros could be a thousand.
_WHOLE = re.compile(r"(-?[0-9]+)[.,]00?")
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_TOTAL = re.compile(
    r"((.* )?(sub-?)?totals?( .*)?|sum|summe|gesamt\w*|somme|totaal|totale|mean|average):?", re.I
)


def tidy(text: str) -> str:
    """`text` without stray spaces or invisible marks, and with accents composed."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_PLAIN))
    return " ".join(text.split())


def label(value: object) -> str:
    """The label that a cell holds, the same from every format; empty where it is missing.

    >>> [label(value) for value in (1, 1.0, "1.0", " None ", "NA", None)]
    ['1', '1', '1', 'None', '', '']
    """
    if value is None:
        return ""
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    elif isinstance(value, float | np.floating | Decimal) and float(value).is_integer():
        value = int(value)
    elif isinstance(value, datetime.date | np.datetime64):
        return "" if value != value else str(value).removesuffix(" 00:00:00")
    text = tidy(str(value))
    if text.lower() in MISSING_LABELS:
        return ""
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def sort_key(text: str) -> tuple[bool, float, str]:
    """Numbers first, by value, then other labels by code point."""
    if _NUMBER.fullmatch(text):
        return False, float(text.replace(",", ".")), text
    return True, 0.0, text


def means_total(text: str) -> bool:
    """Whether `text` is what a spreadsheet's summary row starts with."""
    return _TOTAL.fullmatch(text) is not None
