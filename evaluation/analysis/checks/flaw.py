"""A failed check."""

from __future__ import annotations

import shlex
from collections.abc import Callable
from dataclasses import dataclass

from cpet_gym.stats.rows import Rows
from cpet_gym.support.arrays import Floats


@dataclass(frozen=True)
class Flaw:
    """What a check found, and how to tell whether it matters. With neither way, it always does.

    Attributes:
        message: The finding, and the flag that settles it.
        repaired: Gives the rows as they would be with that flag.
        unseen: `(K,)` the share of each encouragement's users that may have been lost unevenly.
    """

    name: str
    message: str
    repaired: Callable[[], Rows] | None = None
    unseen: Floats | None = None


def flag(name: str, value: str) -> str:
    """A flag as it would be typed.

    >>> flag("period", "sign-up week"), flag("count", "")
    ("--period 'sign-up week'", "--count ''")
    """
    return f"--{name} {shlex.quote(value)}"
