"""What a check can find: a flaw, or that it cannot run on this log."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from cpet_gym.support.arrays import Floats
from evaluation.analysis.log.rows import Rows


@dataclass(frozen=True)
class Flaw:
    """What a check found, and how to tell whether it matters. With no way given, it always does.

    Attributes:
        message: The finding, and the flag that settles it.
        repaired: Gives the rows as they would be with that flag.
        unseen: `(K,)` the share of each encouragement's users that may have been lost unevenly.
        erases: Whether it could erase any of `m` settled leads, given the `(m, K)` weight of each
            encouragement's mean outcome in them.
        readings: Each gives the rows in another way that the log allows. A winner must stand in
            all of them.
    """

    name: str
    message: str
    repaired: Callable[[], Rows] | None = None
    unseen: Floats | None = None
    erases: Callable[[Floats], bool] | None = None
    readings: tuple[Callable[[], Rows], ...] = ()


class NotRun(NamedTuple):
    """A check that this log gives nothing to work on, and `why`, as a clause."""

    name: str
    why: str


Finding = Flaw | NotRun
