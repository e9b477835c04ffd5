"""Write a report's files."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

from cpet_gym.support.errors import InputError
from evaluation.report.exports import to_csv, to_latex, to_markdown
from evaluation.report.page import to_html
from evaluation.scores.results import Results
from evaluation.scores.tables import case_summaries
from evaluation.store import journal, load, manifest
from evaluation.suites.own import own_tables
from evaluation.suites.scoring import leaderboard
from evaluation.suites.tables import board_tables
from evaluation.support import disk

_SINGLE = {".html": "report.html", ".csv": "summary.csv", ".md": "tables.md", ".tex": "tables.tex"}
_ALL = (*_SINGLE.values(), "leaderboard.csv")
_WITH_STORED = "full_leaderboard.csv"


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
