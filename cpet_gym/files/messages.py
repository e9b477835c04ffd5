"""How the readers' errors and warnings name files, options and users' text."""

from __future__ import annotations

import numbers
import re
import shlex
from collections.abc import Callable, Sequence

from cpet_gym.support.errors import InputError

# Libraries put what they could not read in quotes, on a line of its own, or after "got 4:".
_CONTENT = re.compile(r"""\n| b?['"]|(?<=\d): """)


class GuessWarning(UserWarning):
    """A file left something open, and the message says what was assumed."""


def shown(value: object, width: int = 60) -> str:
    """`value` for a message: short, and with control characters escaped."""
    text = str(value) if isinstance(value, numbers.Number) else repr(str(value))
    return text if len(text) <= width else f"{text[: width - 4]}...{text[-1]}"


def listed(values: Sequence[object], most: int = 20) -> str:
    """The first few of `values`, each as `shown`."""
    rest = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(shown(value) for value in values[:most]) + rest


def cause(error: Exception) -> str:
    """A library's message, cut where it starts to quote the data, which may be personal.

    >>> print(cause(ValueError("Expected 3 columns, got 4: ann@example.org,mail,1,5")))
    'Expected 3 columns, got 4'
    """
    return shown(_CONTENT.split(str(error))[0] or "cut short", 120)


def option(name: str, value: str) -> str:
    """An option as both the command and Python spell it.

    >>> print(option("decimal", ","))
    --decimal ',' (in Python, decimal=',')
    """
    return f"--{name.replace('_', '-')} {value!r} (in Python, {name}={value!r})"


def flag(name: str, value: str) -> str:
    """A flag as it would be typed.

    >>> flag("period", "sign-up week"), flag("count", "")
    ("--period 'sign-up week'", "--count ''")
    """
    return f"--{name} {shlex.quote(value)}"


def refuse_joined(name: str, text: str, is_known: Callable[[str], bool], rest: str = "") -> None:
    """Refuse `text` if it joins values that each need the flag `name`, followed by `rest`."""
    parts = [part.strip() for part in re.split("[,;+]" if "," in text else "[;+ ]", text)]
    parts = [part for part in parts if part]
    if len(parts) > 1 and all(map(is_known, parts)):
        flags = " ".join(flag(name, part + rest) for part in parts)
        raise InputError(f"{shown(text)} names several. Give a list, or repeat the flag: {flags}")
