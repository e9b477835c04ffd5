"""An analysis as tables for a terminal."""

from __future__ import annotations

import io
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from rich.console import Console, Group

from evaluation.analysis.findings import Findings
from evaluation.scores.tables import percent, plain, table

_WIDEST_TABLE = 8
_PROSE_WIDTH = 100


def as_tables(analysis: Findings) -> Group:
    """The whole report. The verdict comes last, where a terminal leaves it in view."""
    return Group(*_parts(analysis))


def as_text(analysis: Findings) -> str:
    """`as_tables` as plain text."""
    stream = io.StringIO()
    Console(file=stream, width=200, force_jupyter=False).print(as_tables(analysis))
    return stream.getvalue().rstrip()


class _Figures:
    """Shows outcomes to the decimal place that the smallest standard error calls for."""

    def __init__(self, analysis: Findings) -> None:
        rows = analysis.treatments.values()
        scale = max(abs(row["estimate"]) for row in rows)
        errors = [row["std_error"] for row in rows if row["std_error"] > 1e-15 * scale]
        places = 1 - math.floor(math.log10(min(errors, default=(scale or 1) / 1000)))
        self._format = f",.{max(places, 0)}f" if places < 10 and scale < 1e16 else ".4g"

    def __call__(self, value: float) -> str:
        return format(value, "z" + self._format)

    def interval(self, ends: Sequence[float]) -> str:
        return "unbounded" if math.isinf(ends[0]) else f"{self(ends[0])} to {self(ends[1])}"

    def estimate(self, row: dict[str, Any]) -> list[str]:
        return [self(row["estimate"]), self(row["std_error"]), self.interval(row["interval"])]


def _parts(analysis: Findings) -> Iterator[Any]:
    show = _Figures(analysis)
    better = "lower" if analysis.minimize else "higher"
    dropped = f" ({analysis.dropped:,} more left out: a value is missing)" * bool(analysis.dropped)
    yield plain(f"{analysis.rows:,} users{dropped}; a {better} outcome is better.")

    yield from _heading("Who took what, and intent to treat")
    yield _compliance(analysis, show)
    yield from _prose("", *_tests(analysis))

    yield from _heading("Treatments")
    yield table(
        ["treatment", "users", "naive mean", "2SLS", "std error", "interval"],
        (
            [label, f"{row['users']:,}", show(row["naive"]), *show.estimate(row)]
            for label, row in analysis.treatments.items()
        ),
    )
    yield from _heading("Differences")
    yield table(
        ["first", "less second", "2SLS", "std error", "interval"],
        ([row["first"], row["second"], *show.estimate(row)] for row in analysis.differences),
        left=2,
    )
    yield from _prose(
        "",
        f"Standard errors are HC0. Intervals allow for repeated looks and weak instruments: each "
        f"end is ever wrong with a chance of about δ = {analysis.delta:g} at most.",
    )
    for note in analysis.notes:
        yield from _prose("", note)
    yield from _heading(f"Verdict: {analysis.verdict}")
    yield from _prose(analysis.reason)
    if analysis.next:
        yield from _heading(f"The next {sum(analysis.next.values()):,} users")
        yield table(["encouragement", "users"], ([k, f"{n:,}"] for k, n in analysis.next.items()))


def _compliance(analysis: Findings, show: _Figures) -> Any:
    wide = len(analysis.treatments) > _WIDEST_TABLE
    shares = ["most taken"] if wide else [f"took {label}" for label in analysis.treatments]
    rows = []
    for label, row in analysis.encouragements.items():
        took = {name: percent(n / row["users"]) for name, n in row["took"].items()}
        top = max(took, key=row["took"].get)
        cells = [f"{top} {took[top]}"] if wide else list(took.values())
        rows.append([label, f"{row['users']:,}", *cells, show(row["mean"]), show(row["std_error"])])
    return table(["encouragement", "users", *shares, "mean outcome", "std error"], rows)


def _tests(analysis: Findings) -> Iterator[str]:
    strength = analysis.strength
    if math.isinf(strength["statistic"]):
        yield "Instrument strength: perfect. The encouragement fixes the treatment."
    else:
        word = "weak" if strength["weak"] else "adequate"
        yield f"Instrument strength (joint rank test): {_test(strength)}, {word}."
    if analysis.over_identification is not None:
        yield f"Over-identification (Hansen's J): {_test(analysis.over_identification)}."


def _test(test: dict[str, Any]) -> str:
    p = "p < 0.0001" if test["p_value"] < 1e-4 else f"p = {test['p_value']:.2g}"
    return f"χ²({test['df']}) = {test['statistic']:,.2f}, {p}"


def _heading(text: str) -> tuple[Any, Any]:
    return plain(""), plain(text, "bold")


def _prose(*paragraphs: str) -> Iterator[Any]:
    for paragraph in paragraphs:
        yield from map(
            plain, textwrap.wrap(paragraph, _PROSE_WIDTH, break_on_hyphens=False) or [""]
        )
