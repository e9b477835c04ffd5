"""An analysis as one HTML page. It has no script, and loads nothing.

The charts are boxes placed by percentages, so that their text keeps its size on a phone.
"""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cpet_gym.support.errors import InputError
from evaluation.analysis.present import report
from evaluation.analysis.present.findings import Findings
from evaluation.analysis.present.wording import Numbers, interval_name, named
from evaluation.support.pages import render
from evaluation.support.plotting import COLOURS
from evaluation.support.tables import Table

_MOST_LEADS = 30
_HEADLINES = {
    "winner": "The winner is {leader}",
    "continue": "No winner yet: keep going",
    "weak-instruments": "The encouragements are too weak to tell",
    "check-data": "Check the data before you decide",
    "inconclusive": "The experiment ended without a winner",
    "not-identified": "The treatments cannot be told apart",
}


def write_page(analysis: Findings, path: str | os.PathLike[str]) -> None:
    """Write `to_html` to a file."""
    try:
        Path(path).expanduser().write_text(to_html(analysis), encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write {os.fspath(path)!r}: {error.strerror}") from None


def to_html(analysis: Findings) -> str:
    """The verdict, effects, evidence over time, uptake, checks and next split, then the tables."""
    return render(
        __package__,
        analysis=analysis,
        headline=_HEADLINES[analysis.verdict].format(leader=_leader(analysis)),
        answer=report.answer(analysis),
        about=report.about(analysis),
        interval=interval_name(analysis.delta, analysis.final),
        effects=_forest([*analysis.leads().values()]),
        rollout=_forest(analysis.rollout["differences"] if analysis.rollout else []),
        history=_history(analysis.history),
        uptake=_uptake(analysis),
        batch=report.next_batch(analysis),
        tables=list(report.tables(analysis)),
        method=list(report.method(analysis)),
    )


def _leader(analysis: Findings) -> str:
    return named(analysis.columns.get("treatment", "treatment"), analysis.leader or "", str)


class _Scale:
    """Places values between 0 and 100, over a range that holds zero and has round ticks."""

    def __init__(self, values: Sequence[float]) -> None:
        finite = [0.0, *(value for value in values if math.isfinite(value))]
        low, high = min(finite), max(finite)
        margin = 0.08 * (high - low) or 1.0
        self._low, self._span = low - margin, high - low + 2 * margin
        unit = 10.0 ** math.floor(math.log10(self._span / 5))
        step = next(unit * n for n in (1, 2, 5, 10) if unit * n * 5 >= self._span)
        marks = np.arange(math.ceil(self._low / step), (high + margin) / step) * step
        self.ticks = [(self(mark), f"{mark:z,.10g}") for mark in marks.tolist()]

    def __call__(self, value: float) -> float:
        return round(min(max(100 * (value - self._low) / self._span, 0), 100), 2)


def _forest(rows: list[dict[str, Any]]) -> dict[str, Any] | None:
    if not rows:
        return None
    shown, show = rows[:_MOST_LEADS], Numbers(rows)
    near = [end for row in shown for end in row["interval"] if _is_near(end, row, 10)]
    scale = _Scale([*near, *(row["estimate"] for row in shown)])
    return {
        "ticks": [(place, text) for place, text in scale.ticks if 5 < place < 95],
        "zero": scale(0),
        "more": len(rows) - len(shown),
        "rows": [
            {
                "name": f"{row['first']} instead of {row['second']}",
                "figures": f"{show(row['estimate'])} ({show.interval(row['interval'])})",
                "estimate": scale(row["estimate"]),
                "ends": [scale(end) for end in row["interval"]],
            }
            for row in shown
        ],
    }


def _history(points: list[dict[str, Any]]) -> dict[str, Any] | None:
    if len(points) < 2:
        return None
    # The first intervals can be huge. They run off the chart, so that the last ones can be read.
    last, show = points[-1], Numbers(points)
    values = [value for point in points for value in (point["estimate"], *point["interval"])]
    scale = _Scale([last["estimate"], *(v for v in values if _is_near(v, last, 15))])
    places = np.linspace(2, 98, len(points)).round(2).tolist()

    def line(values: list[float]) -> list[str]:
        return [f"{x},{100 - scale(y):.2f}" for x, y in zip(places, values, strict=True)]

    low, high = (line([point["interval"][side] for point in points]) for side in (0, 1))
    rows = [[point["period"], f"{point['users']:,}", *show.cells(point)] for point in points]
    headers = ["after", "users", "2SLS", "std error", "interval"]
    return {
        "ticks": scale.ticks,
        "zero": scale(0),
        "band": " ".join(low + high[::-1]),
        "line": " ".join(line([point["estimate"] for point in points])),
        "table": Table("The evidence over time", headers=headers, rows=rows),
    }


def _is_near(value: float, row: dict[str, Any], errors: float) -> bool:
    return bool(abs(value - row["estimate"]) <= errors * row["std_error"])


def _uptake(analysis: Findings) -> dict[str, Any]:
    """Each encouragement's users by treatment. Past the colours, the least taken are pooled."""
    arms = analysis.encouragements
    names = list(next(iter(arms.values()))["took"])
    counts = np.array([list(row["took"].values()) for row in arms.values()])
    if len(names) > len(COLOURS):
        top = np.argsort(-counts.sum(axis=0), kind="stable")[: len(COLOURS) - 1]
        counts = np.column_stack([counts[:, top], np.delete(counts, top, axis=1).sum(axis=1)])
        names = [*(names[i] for i in top), "all others"]
    shares = 100 * counts / counts.sum(axis=1, keepdims=True)
    return {
        "keys": list(zip(names, COLOURS, strict=False)),
        "rows": [
            {"name": name, "users": f"{row['users']:,}", "shares": share}
            for (name, row), share in zip(arms.items(), shares.round(2).tolist(), strict=True)
        ],
    }
