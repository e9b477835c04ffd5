"""An analysis as tables for a terminal."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Iterator
from typing import Any

from rich.console import Console, Group

from evaluation.analysis import sections
from evaluation.analysis.findings import Findings
from evaluation.scores.tables import plain, table

_PROSE_WIDTH = 90


def as_tables(analysis: Findings) -> Group:
    """The whole report: the verdict and what to do, then the technical tables."""
    return Group(*_parts(analysis))


def as_text(analysis: Findings) -> str:
    """`as_tables` as plain text."""
    return rendered(as_tables(analysis))


def rendered(report: Group) -> str:
    """A report as plain text."""
    stream = io.StringIO()
    Console(file=stream, width=200, force_jupyter=False).print(report)
    return stream.getvalue().rstrip()


def prose(*paragraphs: str) -> Iterator[Any]:
    """Wrapped lines, which are never read as markup. An empty paragraph is an empty line."""
    for paragraph in paragraphs:
        yield from map(
            plain, textwrap.wrap(paragraph, _PROSE_WIDTH, break_on_hyphens=False) or [""]
        )


def titled(found: sections.Table) -> tuple[Any, ...]:
    """A table under its title."""
    return plain(""), plain(found.title, "bold"), table(found.headers, found.rows, found.left)


def _parts(analysis: Findings) -> Iterator[Any]:
    yield plain(f"Verdict: {analysis.verdict}", "bold")
    yield from prose(*sections.answer(analysis))
    for check in sections.other_checks(analysis):
        yield from prose("", f"Failed check ({check['name']}): {check['message']}")
    if batch := sections.next_batch(analysis):
        yield from titled(batch)
    for note in analysis.notes:
        yield from prose("", note)
    yield from prose("", sections.about(analysis))
    for found in sections.tables(analysis):
        yield from titled(found)
    yield from prose("", *sections.method(analysis))
