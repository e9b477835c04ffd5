"""Spell and sort a column's labels, and give each a number that is the same in every chunk."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from cpet_gym.files.chunk import Chunk, Coded
from cpet_gym.files.messages import shown
from cpet_gym.stats.rows import Codes, Factor
from cpet_gym.support.arrays import Bools
from cpet_gym.support.errors import InputError

MAX_LABELS = 100
"""Distinct labels in one column."""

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
_NUMBER = re.compile(r"[-+]?([0-9]++[.,]?[0-9]*+|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_TOTAL = re.compile(
    r"((.* )?(sub-?)?totals?( .*)?|sum|summe|gesamt\w*|somme|totaal|totale|mean|average):?", re.I
)

BLANK = -1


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


def hides_characters(values: Sequence[object]) -> bool:
    """Whether any of these cells is text that `visible` changes."""
    text = " ".join([value for value in values if isinstance(value, str)])
    return visible(text) != text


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


def sort_key(text: str) -> tuple[bool, float, str]:
    """Numbers first, by value, then other labels by code point."""
    if _NUMBER.fullmatch(text):
        return False, float(text.replace(",", ".")), text
    return True, 0.0, text


def means_total(text: str) -> bool:
    """Whether `text` is what a spreadsheet's summary row starts with."""
    return _TOTAL.fullmatch(text) is not None


class TooManyLabelsError(InputError):
    """A column has passed its limit of distinct labels."""


class Numbering:
    """Numbers labels in the order in which they first occur.

    Args:
        title: What messages call the column.
        limit: The most labels that it may have.
        advice: What to do about more.
        spell: Gives a cell's label, which is empty for a blank.
    """

    def __init__(
        self, title: str, limit: int, advice: str, spell: Callable[[Any], str] = label
    ) -> None:
        self.numbers: dict[str, int] = {}
        self._title, self._limit, self._advice, self._spell = title, limit, advice, spell
        self._spelled: dict[str, str] = {}

    def codes(self, column: Coded, users: Bools, chunk: Chunk) -> Codes:
        """Each row's number, or `BLANK`. It is arbitrary where the row is not one of `users`."""
        texts, numbers = [self._text(value) for value in column.values], self.numbers
        if any(text and text not in numbers for text in texts):
            chosen = np.flatnonzero(users)[::-1]
            firsts = np.full(len(texts), BLANK)
            firsts[column.codes[chosen]] = chosen
            for row in np.sort(firsts[firsts >= 0]).tolist():
                text = texts[column.codes[row]]
                if text and numbers.setdefault(text, len(numbers)) == self._limit:
                    raise TooManyLabelsError(
                        f"{chunk.place(row)}: the {self._title} passes the limit of "
                        f"{self._limit:,} distinct labels with {shown(text)}. {self._advice}"
                    )
        kind: Any = np.int8 if self._limit < 128 else np.int32
        return np.array([numbers.get(text, BLANK) for text in texts], dtype=kind)[column.codes]

    def factor(
        self, codes: Codes, order: Callable[[Sequence[str]], list[int]] | None = None
    ) -> Factor:
        """The column of these `codes`, with the labels in use sorted, or else put in `order`."""
        factor = Factor(codes, tuple(self.numbers)).in_use()
        labels = factor.labels
        places = (
            order(labels)
            if order
            else sorted(range(len(labels)), key=lambda i: sort_key(labels[i]))
        )
        return factor.recoded(np.argsort(places), [labels[i] for i in places])

    def _text(self, value: Any) -> str:
        if type(value) is not str:
            return self._spell(value)
        if value not in self._spelled:
            if len(self._spelled) > 2 * self._limit:
                self._spelled.clear()
            self._spelled[value] = self._spell(value)
        return self._spelled[value]
