"""Keep users' text as text wherever it is shown."""

from __future__ import annotations


def printable(text: object) -> str:
    r"""`text` with control characters written out, so that a terminal does not obey them.

    >>> print(printable("red\x1b[31m"))
    red\x1b[31m
    """
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
