"""An analysis as one HTML page. It has no script, and loads nothing.

The charts are boxes placed by percentages, so that their text keeps its size on a phone.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from evaluation.analysis.log.labels import means_no_offer
from evaluation.analysis.present import report
from evaluation.analysis.present.findings import Findings, between
from evaluation.analysis.present.terms import Numbers, in_view, interval_name, level, listed
from evaluation.scores.tables import percent
from evaluation.support.pages import render
from evaluation.support.plotting import COLOURS
from evaluation.support.tables import Table

_MOST_LEADS = 30
"""A chart with more rows would not fit a screen. The tables hold the rest."""

_MANY_USERS = 30
"""Among this many, no estimate shows one user's outcome, even if its interval is unbounded."""

_WIDEST_LOOK = 8
"""The time chart starts once the intervals are at most this many times as wide as the last one.
Wider ones would leave no room to read the rest."""

_HEADLINES = {
    "winner": "The winner is {leader}",
    "continue": "No winner yet: keep going",
    "weak-instruments": "The encouragements are too weak to tell",
    "check-data": "Check the data before you decide",
    "inconclusive": "The experiment ended without a winner",
    "not-identified": "The treatments cannot be told apart",
}


def to_html(analysis: Findings) -> str:
    """The verdict and its assumptions, then the effects, history, uptake, checks and tables."""
    analysis = _without_tiny_groups(_without_lone_users(analysis))
    names, outcome = analysis.names(str), analysis.columns["outcome"]
    leads = [analysis.dose] if analysis.dose else [*analysis.leads().values()]
    offers = analysis.rollout["differences"] if analysis.rollout else []
    shows_uptake = analysis.encouragements and analysis.has_uptake and not names.is_dose
    delta = analysis.delta
    interval = interval_name(delta, True) if analysis.final else _for_any_look(delta)
    return render(
        __package__,
        analysis=analysis,
        title=f"The effect of {names.taken} on {outcome}",
        date=datetime.date.today().isoformat(),
        headline=_headline(analysis),
        answer=report.answer(analysis),
        about=report.about(analysis),
        interval=interval,
        outcome=", in ".join(filter(None, [outcome, Numbers([], analysis.unit).word])),
        effects=_forest(analysis, leads, names.treatment) if analysis.has_uptake else None,
        rollout=_forest(analysis, offers, names.encouragement),
        segments=_segments(analysis, leads[0] if leads else None),
        history=_history(analysis, leads[0]) if leads else None,
        uptake=_uptake(analysis) if shows_uptake else None,
        batch=report.next_batch(analysis),
        tables=list(report.tables(analysis)) if analysis.encouragements else [],
        method=list(report.method(analysis)),
    )


def _without_lone_users(analysis: Findings) -> Findings:
    """The findings, less all figures of an encouragement or a treatment that has only one user.

    Its mean is that user's own outcome, and the page is passed on.
    """
    arms, taken = (analysis.lone.get(role, []) for role in ("encouragement", "treatment"))
    if not (arms or taken):
        return analysis

    def is_safe(row: dict[str, Any], lone: list[str]) -> bool:
        return row["first"] not in lone and row["second"] not in lone

    lone = listed(list(dict.fromkeys(arms + taken)))
    changes: dict[str, Any] = {
        "encouragements": {k: v for k, v in analysis.encouragements.items() if k not in arms},
        "treatments": {k: v for k, v in analysis.treatments.items() if k not in taken},
        "differences": [row for row in analysis.differences if is_safe(row, taken)],
        "notes": [*analysis.notes, f"Figures of {lone} are left out: they would be one user's."],
    }
    if analysis.differences and not is_safe(analysis.differences[0], taken):
        changes |= {"effect": "", "assumptions": [], "history": []}
    if analysis.rollout:
        offers = [row for row in analysis.rollout["differences"] if is_safe(row, arms)]
        advice = analysis.rollout["advice"]
        if any(analysis.names().encouragement(name) in advice for name in arms):
            advice = ""
        changes["rollout"] = analysis.rollout | {"differences": offers, "advice": advice}
    if analysis.itt_relative_to in arms or analysis.relative_to in taken:
        changes["encouragements"] = {}  # Every table is relative to that user.
    return replace(analysis, **changes)


def _without_tiny_groups(analysis: Findings) -> Findings:
    """The findings, less a segment's or an early look's figures that may rest on one user.

    With one user on a side, the interval is unbounded. Among a few, the estimate then shows that
    user's outcome.
    """

    def is_safe(row: dict[str, Any], users: int) -> bool:
        is_bounded = all(map(math.isfinite, row["interval"]))
        is_lone = not {row.get("first"), row.get("second")}.isdisjoint(lone)
        return (is_bounded or users >= _MANY_USERS) and not is_lone

    lone, segments, targeting = analysis.lone.get("treatment", []), {}, analysis.targeting
    for name, own in analysis.segments.items():
        segments[name] = own
        if not all(is_safe(row, own["users"]) for row in own["differences"]):
            segments[name], targeting = own | {"leader": None, "differences": []}, None
    history = [point for point in analysis.history if is_safe(point, point["users"])]
    return replace(analysis, segments=segments, targeting=targeting, history=history)


def _headline(analysis: Findings) -> str:
    leader = analysis.leader or ""
    if analysis.verdict == "winner" and analysis.dose:
        return f"{leader.title()} {analysis.columns['treatment']} is better"
    if analysis.verdict == "winner" and means_no_offer(leader):
        # "The winner is none" would say that there is no winner.
        if not analysis.has_uptake:
            return f"Do not roll it out: {analysis.names().treatment(leader)} is best"
        return f"The winner is {analysis.names().treatment(leader)}"
    return _HEADLINES[analysis.verdict].format(leader=analysis.names(str).treatment(leader))


def _for_any_look(delta: float) -> str:
    return f"interval, with {level(delta)} confidence in each end however often one looks"


def _pair(analysis: Findings, row: dict[str, Any], spell: Callable[[str], str]) -> str:
    if "name" in row:
        return str(row["name"])
    if row is analysis.dose:
        return f"One more unit of {analysis.columns['treatment']}"
    return f"{spell(row['first'])} instead of {spell(row['second'])}"


class _Scale:
    """Places values between 0 and 100, over a range that holds zero and has round ticks."""

    def __init__(self, values: Sequence[float], show: Numbers) -> None:
        finite = [0.0, *(value for value in values if math.isfinite(value))]
        low, high = min(finite), max(finite)
        margin = 0.08 * (high - low) or 1.0
        self._low, self._span = low - margin, high - low + 2 * margin
        unit = 10.0 ** math.floor(math.log10(self._span / 5))
        step = next(unit * n for n in (1, 2, 5, 10) if unit * n * 5 >= self._span)
        marks = np.arange(math.ceil(self._low / step), (high + margin) / step) * step
        self.ticks = [(self(mark), show.tick(mark, step)) for mark in marks.tolist()]

    def __call__(self, value: float) -> float:
        return round(min(max(100 * (value - self._low) / self._span, 0), 100), 2)


def _forest(
    analysis: Findings, rows: list[dict[str, Any]], spell: Callable[[str], str]
) -> dict[str, Any] | None:
    if not rows:
        return None
    shown, show = rows[:_MOST_LEADS], Numbers(rows, analysis.unit)
    scale = _Scale([value for row in shown for value in in_view(row)], show)
    return {
        "ticks": [(place, text) for place, text in scale.ticks if 5 < place < 95],
        "zero": scale(0),
        "more": len(rows) - len(shown),
        "rows": [
            {
                "name": _pair(analysis, row, spell),
                "figures": f"{show.with_unit(row['estimate'])} ({show.interval(row['interval'])})",
                "estimate": scale(row["estimate"]),
                "ends": [scale(end) for end in row["interval"]],
            }
            for row in shown
        ],
    }


def _history(analysis: Findings, lead: dict[str, Any]) -> dict[str, Any] | None:
    """The chart of the lead over time. Its scale holds all that it draws."""
    points = analysis.history
    if len(points) < 2:
        return None
    widths = [high - low for low, high in (point["interval"] for point in points)]
    has_band = math.isfinite(widths[-1])
    too_wide = [i for i, width in enumerate(widths) if width > _WIDEST_LOOK * widths[-1]]
    drawn = points[max(too_wide, default=-1) + 1 :]
    if len(drawn) < 2:
        drawn, has_band = points, False

    show = Numbers(points, analysis.unit)
    estimates = [point["estimate"] for point in drawn]
    lows, highs = zip(*(point["interval"] for point in drawn), strict=True)
    scale = _Scale([*estimates, *lows, *highs] if has_band else estimates, show)
    places = np.linspace(2, 98, len(drawn)).round(2).tolist()

    def line(values: Sequence[float]) -> list[str]:
        return [f"{x},{100 - scale(y):.2f}" for x, y in zip(places, values, strict=True)]

    rows = [[point["period"], f"{point['users']:,}", *show.cells(point)] for point in points]
    headers = ["after", "users", "estimate", "std error", interval_name(analysis.delta, False)]
    return {
        "name": _pair(analysis, lead, analysis.names(str).treatment),
        "unit": show.word,
        "interval": _for_any_look(analysis.delta),
        "ticks": scale.ticks,
        "zero": scale(0),
        "band": " ".join(line(lows) + line(highs)[::-1]) if has_band else "",
        "line": " ".join(line(estimates)),
        "ends": [rows[-len(drawn)], rows[-1]],
        "skipped": len(points) - len(drawn),
        "table": Table("The evidence over time", headers=headers, rows=rows),
    }


def _segments(analysis: Findings, lead: dict[str, Any] | None) -> dict[str, Any] | None:
    """One difference, for everyone and in each segment. It is the `lead` for everyone, if any."""
    if not analysis.segments:
        return None
    found = {"table": report.by_segment(analysis), "chart": None}
    own_leads = (own["differences"][0] for own in analysis.segments.values() if own["differences"])
    pair = lead or next(own_leads, None)
    if pair is None:
        return found
    rows = [] if lead is None else [lead | {"name": "Everyone"}]
    for label, own in analysis.segments.items():
        row = between(own["differences"], pair["first"], pair["second"])
        if row is not None:
            rows.append(row | {"name": f"{label} ({percent(own['share'])} of users)"})
    spell = analysis.names(str).treatment
    return found | {"pair": _pair(analysis, pair, spell), "chart": _forest(analysis, rows, spell)}


def _uptake(analysis: Findings) -> dict[str, Any]:
    """Each encouragement's users by treatment. Past the colours, the least taken are pooled."""
    arms = analysis.encouragements
    spelled = analysis.names(str)
    names = list(map(spelled.treatment, next(iter(arms.values()))["took"]))
    counts = np.array([list(row["took"].values()) for row in arms.values()])
    if len(names) > len(COLOURS):
        top = np.argsort(-counts.sum(axis=0), kind="stable")[: len(COLOURS) - 1]
        counts = np.column_stack([counts[:, top], np.delete(counts, top, axis=1).sum(axis=1)])
        names = [*(names[i] for i in top), "all others"]
    shares = 100 * counts / counts.sum(axis=1, keepdims=True)
    return {
        "keys": list(zip(names, COLOURS, strict=False)),
        "rows": [
            {"name": spelled.encouragement(name), "users": f"{row['users']:,}", "shares": share}
            for (name, row), share in zip(arms.items(), shares.round(2).tolist(), strict=True)
        ],
    }
