"""Show outcomes to as many places as the data can tell."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any


class Numbers:
    """Rounds to the decimal place that the smallest standard error among some rows calls for."""

    def __init__(self, rows: Iterable[dict[str, Any]]) -> None:
        known = [row for row in rows if row["std_error"] is not None]
        scale = max(
            (abs(row["mean" if "mean" in row else "estimate"]) for row in known), default=1.0
        )
        errors = [row["std_error"] for row in known if row["std_error"] > 1e-15 * scale]
        places = 1 - math.floor(math.log10(2 * min(errors, default=(scale or 1) / 1000)))
        self._format = f",.{max(places, 0)}f" if places < 10 and scale < 1e16 else ".4g"

    def __call__(self, value: float | None) -> str:
        return "-" if value is None else format(value, "z" + self._format)

    def interval(self, ends: Sequence[float]) -> str:
        """Both ends, or a word for none."""
        return "unbounded" if math.isinf(ends[0]) else f"{self(ends[0])} to {self(ends[1])}"

    def cells(self, row: dict[str, Any]) -> list[str]:
        """A row's estimate, standard error and interval."""
        return [self(row["estimate"]), self(row["std_error"]), self.interval(row["interval"])]
