"""What a cell says as a label, and how labels and columns' names are compared and sorted."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

MISSING_LABELS = frozenset(
    {"", ".", "na", "n/a", "n.a.", "nan", "null", "<na>", "\\n"}
    | {"#n/a", "#na", "#null!", "#div/0!", "#value!", "#ref!", "#name?", "#num!"}
)
"""In lower case. "None" is absent on purpose: it is what many experiments call their control."""

# Full-width digits become plain ones, and invisible marks go.
_PLAIN = str.maketrans("０１２３４５６７８９．－", "0123456789.-", "\ufeff\u200b\u200e\u200f\u2060")
_HIDDEN = re.compile(
    # A terminal's codes: colours and moves, links and titles, and character sets.
    r"(?:\x1b\[|\x9b)[0-?]*+[ -/]*+[@-~]|\x1b\][^\x07\x1b]*+(?:\x07|\x1b\\)|\x1b[()][0-~]"
    # Control characters, but for those that are spaces.
    r"|[\x00-\x08\x0e-\x1b\x7f-\x84\x86-\x9f]"
    # Soft hyphens, marks of direction, fillers and the like.
    r"|[\xad\u034f\u061c\u115f\u1160\u180e\u202a-\u202e\u2061-\u206f\u3164\uffa0\ufff9-\ufffb]"
    # Joiners, selectors and tags shape emoji and some scripts, but never Latin letters.
    r"|(?<![^\x00-\u024f])[\u200c\u200d\ufe00-\ufe0f\U000e0000-\U000e01ef]+"
)
# Three zeros could be a thousand.
_WHOLE = re.compile(r"(-?[0-9]+)[.,]00?")
NUMERAL = re.compile(r"[-+]?([0-9]++[.,]?[0-9]*+|[.,][0-9]+)([eE][-+]?[0-9]+)?")


def tidy(text: str) -> str:
    """`text` without stray spaces or invisible marks, and with accents composed."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_PLAIN))
    return " ".join(text.split())


def visible(text: str) -> str:
    r"""`text` without colour codes, control characters and others that do not show.

    >>> visible("\x1b[1;31mmail\x1b[0m\0")
    'mail'
    """
    return text if text.isascii() and text.isprintable() else _HIDDEN.sub("", text)


def label(value: object) -> str:
    """The label that a cell holds, the same from every format; empty where it is missing.

    >>> [label(value) for value in (1, 1.0, "1.0", " None ", "NA", None)]
    ['1', '1', '1', 'None', '', '']
    """
    if value is None:
        return ""
    if isinstance(value, bytes):
        # Bytes need not be text, and then any of them tells values apart. Only padding goes.
        value = value.rstrip(b"\0").decode(errors="backslashreplace")
    elif isinstance(value, str):
        value = visible(value)
    elif isinstance(value, float | np.floating | Decimal) and float(value).is_integer():
        value = int(value)
    elif isinstance(value, datetime.date | np.datetime64):
        return "" if value != value else str(value).removesuffix(" 00:00:00")
    text = tidy(str(value))
    if text.lower() in MISSING_LABELS:
        return ""
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def in_order(labels: Sequence[str]) -> list[int]:
    """The labels' places when sorted: numbers first, by value, then the others by code point."""
    values = [float(t.replace(",", ".")) if NUMERAL.fullmatch(t) else np.inf for t in labels]
    return sorted(range(len(labels)), key=lambda i: (values[i], labels[i]))


def folded(name: object) -> str:
    """`name` without what people vary in a header: case, spaces and underscores."""
    text = unicodedata.normalize("NFKC", visible(str(name)))
    return tidy(text.replace("_", " ")).casefold()
