"""The leaderboard as tables."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

from evaluation.scores.results import Result, Results
from evaluation.scores.tables import Sheet, count, counted, percent
from evaluation.suites.scoring import case_score, leaderboard

_MEANING = {
    "confidence": "Samples over the floor, geometric mean of {}; lower is better.",
    "budget": "Correct at the budget, mean of {}; higher is better.",
}
_MOST_COLUMNS = 5
_CASE_MEANING = {"confidence": "Samples over the floor.", "budget": "Correct at the budget."}


def board_sheets(results: Results, by_case: bool = False) -> list[Sheet]:
    """One sheet for each board. `by_case` adds a column for each of its cases."""
    found = {(result.case, result.agent): result for result in results}
    return [
        _sheet(title, list(rows), found, by_case)
        for title, rows in itertools.groupby(leaderboard(results), itemgetter("board"))
    ]


def case_sheets(results: Results) -> list[Sheet]:
    """Every case's own score, as one sheet for each form, for as many agents as fit a terminal."""
    everyone = list(dict.fromkeys(result.agent for result in results))
    agents, rest = everyone[:_MOST_COLUMNS], len(everyone) - _MOST_COLUMNS
    notes = [f"--json and the report have {counted(rest, 'more agent')}."] * (rest > 0)
    oracles = {result.agent for result in results if result.oracle}
    rows: dict[str, list[list[str]]] = {"confidence": [], "budget": []}
    for case, members in results.by_case().items():
        form = "confidence" if members[0].settings.budget is None else "budget"
        found = {result.agent: result for result in members}
        rows[form].append([case, *(_cell(found.get(agent), form) for agent in agents)])
    headers = ["case", *(agent + "*" * (agent in oracles) for agent in agents)]
    return [
        Sheet(f"{results.suite}, fixed {form}", _CASE_MEANING[form], headers, cells, 1, notes)
        for form, cells in rows.items()
        if cells
    ]


def _cell(result: Result | None, form: str) -> str:
    if result is None:
        return "-"
    if result.not_applicable is not None:
        return "n/a"
    return "failed" if result.failures else _figure(case_score(result), form)


def _sheet(
    title: str, rows: Sequence[dict[str, Any]], found: dict[tuple[str, str], Result], by_case: bool
) -> Sheet:
    form, cases = rows[0]["form"], list(rows[0]["cases"])
    columns = cases if by_case and len(cases) > 1 else []
    absent = [row["agent"] for row in rows if row["flag"] == "not-applicable"]
    cells, notes = [], []
    for row in rows:
        if row["flag"] == "not-applicable":
            continue
        name, ends = row["agent"] + "*" * row["oracle"], row["interval"] or [None]
        cells.append(
            [
                *(str(row["rank"] or "-"), name, row["guarantee"], _figure(row["score"], form)),
                "–".join(_figure(end, form) for end in ends),
                _figure(row["worst"], form),
                f"{row['trials']:,}",
                *(_cell(found.get((case, row["agent"])), form) for case in columns),
            ]
        )
        if row["flag"]:
            notes.append(f"Not ranked: {name} {row['reason']}.")
        if row["oracle"] and row["flag"] != "oracle":
            notes.append(f"{name} is told the true θ.")
    if absent:
        notes.append(f"Not applicable: {', '.join(absent)}.")
    headers = ["rank", "agent", "guarantee", "score", "95% interval", "worst case", "trials"]
    headers += _brief(columns)
    scored = [case for case in cases if any(row["cases"][case] is not None for row in rows)]
    meaning = _MEANING[form].format(counted(len(scored), "case"))
    return Sheet(title, meaning, headers, cells, 3, notes)


def _brief(cases: list[str]) -> list[str]:
    """The names without their budgets, unless those tell them apart."""
    names = [re.sub(r", budget=\d+", "", case) for case in cases]
    return names if len(set(names)) == len(names) else cases


def _figure(value: float | None, form: str) -> str:
    if value is None:
        return "-"
    if form == "budget":
        return percent(value)
    return count(value) if value >= 100 else f"{value:.{1 if value >= 10 else 2}f}"
