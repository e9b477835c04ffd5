"""Write a report's files. Its HTML page has no script, and loads nothing."""

from __future__ import annotations

import base64
import os
from collections.abc import Callable
from pathlib import Path

from cpet_gym.support.errors import InputError
from evaluation.report import charts, overview
from evaluation.report.exports import to_csv, to_latex, to_markdown
from evaluation.scores.results import Results
from evaluation.scores.tables import case_summaries
from evaluation.store import journal, load, manifest
from evaluation.suites import tables
from evaluation.suites.scoring import leaderboard
from evaluation.suites.tables import board_tables, own_agents, own_tables
from evaluation.support import disk
from evaluation.support.pages import render

_SINGLE = {".html": "report.html", ".csv": "summary.csv", ".md": "tables.md", ".tex": "tables.tex"}
_ALL = (*_SINGLE.values(), "leaderboard.csv")
_WITH_STORED = "full_leaderboard.csv"

_FAILURES_SHOWN = 3


def write_report(
    source: Results | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    force: bool = False,
    stored: bool = True,
    progress: Callable[[int, int], None] | None = None,
) -> list[Path]:
    """Write the page and the tables, and give their paths, the page first.

    Args:
        source: Results, or the folder that holds them.
        out: A folder, by default `source`; or one `.html`, `.csv`, `.md` or `.tex` file.
        force: Replace a file even if it was edited, or is not from a report.
        stored: Show the stored trials that a folder's run was placed among.
        progress: Called with the figures drawn and the figures in all.
    """
    if out is None and isinstance(source, Results):
        raise InputError("name `out`, the folder or file to write the report to")
    results = source if isinstance(source, Results) else load(source, stored=stored)
    if any(result.in_audit for result in results):
        raise InputError(
            "these are an audit's trials, which have no report. `cpet audit` with the same --out "
            "prints its findings again, and runs nothing"
        )
    folder = disk.as_path(source if out is None else out)
    if (suffix := folder.suffix.lower()) in _SINGLE and not folder.is_dir():
        targets, folder = {folder: _SINGLE[suffix]}, folder.parent
    elif suffix in (".pdf", ".png", ".svg", ".json", ".xlsx", ".htm") and not folder.is_dir():
        raise InputError(f"cannot write {str(folder)!r}: use {', '.join(_SINGLE)}, or a folder")
    else:
        has_stored = any(result.stored for result in results)
        targets = {folder / name: name for name in [*_ALL, *([_WITH_STORED] if has_stored else [])]}
    disk.make_folder(folder)
    outputs = disk.Outputs(force, _files_of(source))
    outputs.check(*targets)
    outputs.write({path: _render(name, results, progress) for path, name in targets.items()})
    return list(targets)


def files_in(folder: Path) -> list[Path]:
    """All that a report may write in this folder."""
    return [folder / name for name in (*_ALL, _WITH_STORED)]


def _files_of(source: Results | str | os.PathLike[str]) -> tuple[str, ...]:
    if isinstance(source, Results):
        return ()
    folder = disk.as_path(source)
    return disk.files_among(folder / manifest.NAME, folder / journal.NAME)


def _render(name: str, results: Results, progress: Callable[[int, int], None] | None) -> bytes:
    if name == "report.html":
        return to_html(results, progress).encode()
    if name.endswith(".csv"):
        shown = results if name == _WITH_STORED else results.asked_for()
        rows = shown.summary() if name == "summary.csv" else leaderboard(shown)
        # Without the byte-order mark, Excel misreads Γ.
        return to_csv(rows).encode("utf-8-sig")
    cases = case_summaries(results.summary())
    if name == "tables.md":
        boards = board_tables(results, by_case=True)
        return to_markdown([*own_tables(results), *boards, *cases]).encode()
    return to_latex([*board_tables(results), *cases]).encode()


def to_html(results: Results, progress: Callable[[int, int], None] | None = None) -> str:
    """The user's agents and every board at a glance, then the boards, cases and failures."""
    order = {name: i for i, name in enumerate(dict.fromkeys(result.agent for result in results))}
    by_case, cases = results.by_case(), []
    for done, case_results in enumerate(by_case.values()):
        if progress is not None:
            progress(done, len(by_case))
        drawn = [result for result in case_results if result.trials]
        panels = charts.panels(drawn, order) if drawn else []
        cases.append(
            {
                "table": case_summaries([result.summary() for result in case_results])[0],
                "example": case_results[0],
                "panels": [
                    (p.title, base64.b64encode(charts.panel_svg(p)).decode()) for p in panels
                ],
            }
        )
    boards, own = tables.boards(results), own_agents(results)
    return render(
        __package__,
        title=results.suite or results[0].env,
        results=results,
        agents=len(order),
        trials=sum(len(result.trials) for result in results),
        missing=sum(result.missing for result in results),
        own=own,
        own_tables=own_tables(results, boards),
        strips=[overview.strip(rows, own) for rows in boards],
        boards=[(tables.board_table(rows), tables.board_cases(rows, results)) for rows in boards],
        unverified=any(result.unverified and result.trials for result in results),
        stored=sum(len(result.trials) for result in results if result.stored),
        audited=any(result.audited for result in results),
        cases=cases,
        failed=[result for result in results if result.failures],
        failures_shown=_FAILURES_SHOWN,
    )
