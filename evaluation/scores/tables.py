"""Tables for a terminal. Users' text is never read as markup or control codes."""

from __future__ import annotations

import io
import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, Group, RenderResult
from rich.table import Table
from rich.text import Text

from cpet_gym.support.limits import MAX_SAMPLES
from cpet_gym.support.text import printable


def plain(text: object, style: str = "") -> Text:
    """`text`, to be shown exactly as it is."""
    return Text(printable(text), style=style)


def table(headers: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1) -> Table:
    """A table whose first `left` columns are words and whose others are figures."""
    result = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        result.add_column(
            plain(header), justify="left" if index < left else "right", overflow="fold"
        )
    for row in rows:
        result.add_row(*map(plain, row))
    return result


def count(value: float | None) -> str:
    """A number of samples, in a few characters.

    >>> count(2266.8), count(1.29e7), count(1.46), count(None)
    ('2,267', '1.29e7', '1.46', '-')
    """
    if value is None:
        return "-"
    if value == float("inf"):
        return "infinite"
    if value >= 1e6:
        mantissa, exponent = f"{value:.2e}".split("e")
        return f"{mantissa}e{int(exponent)}"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def counted(number: int, noun: str) -> str:
    """`number` with its noun.

    >>> counted(1, "trial"), counted(2000, "trial")
    ('1 trial', '2,000 trials')
    """
    return f"{number:,} {noun}{'s' * (number != 1)}"


def percent(rate: float) -> str:
    """A rate that rounds to neither 0% nor 100% unless it is that."""
    return f"{rate:.0%}" if rate in (0, 1) else f"{min(max(rate, 0.001), 0.999):.1%}"


@dataclass(frozen=True)
class Sheet:
    """A titled table of plain text, which the terminal and every export render in their own way.

    Attributes:
        left: How many columns hold words. The others hold figures.
        spare: The headers of columns that a narrow terminal leaves out, in this order.
    """

    title: str
    subtitle: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: int = 1
    notes: Sequence[str] = ()
    spare: Sequence[str] = ()

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        yield from (plain(self.title, "bold"), plain(self.subtitle))
        columns = [list(column) for column in zip(self.headers, *self.rows, strict=True)]
        for header in self.spare:
            if sum(max(map(cell_len, column)) + 2 for column in columns) - 2 > options.max_width:
                columns = [column for column in columns if column[0] != header]
        if self.rows:
            headers, *rows = zip(*columns, strict=True)
            yield table(headers, rows, self.left)
        yield from (plain(note, "dim") for note in self.notes)


def sheet_tables(sheets: Iterable[Sheet]) -> Group:
    """Sheets for a terminal."""
    return Group(*[part for sheet in sheets for part in (Text(), sheet)][1:])


def summary_sheets(rows: Sequence[dict[str, Any]]) -> list[Sheet]:
    """The rows of `Results.summary`, as one sheet for each case."""
    sheets = []
    shared = itemgetter("case", "delta", "budget", "hide_gamma", "goal", "batch_limit", "pull_cost")
    for key, members in itertools.groupby(rows, shared):
        group = list(members)
        headers = ["agent", "guarantee", "correct", "95% interval", "stopped", "errors"]
        headers += ["mean samples", "× floor", "batches"]
        headers += ["return", "95% interval"] * bool(group[0]["pull_cost"])
        most = max(group, key=itemgetter("trials"))
        cells = [_cells(row) for row in group if row["trials"]]
        notes = [note for row in group for note in _notes(row, most["trials"])]
        notes += unverified_notes((r["agent"], r["unverified"]) for r in group if r["trials"])
        if most["floor_varies"]:
            notes.append(
                "Each trial has its own instance and floor. × floor is the mean of each trial's "
                "samples over its own floor."
            )
        sheets.append(Sheet(key[0], _facts(most), headers, cells, 2, notes))
    return sheets


def unverified_notes(reasons: Iterable[tuple[str, Sequence[str]]]) -> list[str]:
    """One note for each reason why guarantees are unverified, given each agent's reasons."""
    agents: dict[str, list[str]] = {}
    for agent, own in reasons:
        for reason in own:
            agents.setdefault(reason, []).append(agent)
    return [f"Unverified for {', '.join(names)}: {reason}" for reason, names in agents.items()]


def summary_tables(rows: Sequence[dict[str, Any]]) -> Group:
    """The rows of `Results.summary`, as one table for each case."""
    return sheet_tables(summary_sheets(rows))


def summary_text(rows: Sequence[dict[str, Any]]) -> str:
    """`summary_tables` as plain text."""
    stream = io.StringIO()
    Console(file=stream, width=160, force_jupyter=False).print(summary_tables(rows))
    return stream.getvalue().rstrip()


def _facts(row: dict[str, Any]) -> str:
    facts = [f"δ = {row['delta']:g}", f"Γ {'hidden' if row['hide_gamma'] else 'known'}"]
    facts.append(counted(row["trials"], "trial"))
    if row["budget"]:
        facts.append(f"budget {row['budget']:,}")
    if row["goal"] != "best":
        facts.append(f"goal {row['goal']}")
    if limit := row["batch_limit"]:
        facts.append(f"at most {limit:,} batch{'es' * (limit > 1)}")
    if row["pull_cost"]:
        facts.append(f"a pull costs {row['pull_cost']:g}")
    if row["trials"] and row["floor"] is None:
        facts.append("best targets tie" if row["goal"] == "best" else "several answers are right")
    elif row["trials"] and row["floor_varies"]:
        # No one figure: a few near ties make the mean huge, and samples over it is not the ratio.
        facts.append("floors from {} to {} samples".format(*map(count, row["floor_range"])))
    elif row["trials"]:
        facts.append(f"floor {count(row['floor'])} samples")
    return ", ".join(facts)


def _cells(row: dict[str, Any]) -> list[str]:
    low, high = row["rate_interval"]
    cells = [
        row["agent"] + "*" * row["oracle"],
        row["guarantee"],
        percent(row["identification_rate"]),
        f"{100 * low:.1f}–{100 * high:.1f}",
        percent(row["stopped_rate"]),
        percent(row["error_rate"]),
        count(row["mean_samples"]),
        count(row["floor_ratio"]),
        count(row["mean_batches"]),
    ]
    if row["pull_cost"]:
        ends = " to ".join(f"{end:.3f}" for end in row["return_interval"] or ())
        cells += [f"{row['mean_return']:.3f}", ends or "-"]
    return cells


def _notes(row: dict[str, Any], most: int) -> Iterable[str]:
    agent = row["agent"]
    if row["not_applicable"] is not None:
        why = row["not_applicable"].partition(". ")[0].rstrip(".")
        yield f"{agent} does not apply: {re.sub(f'^{re.escape(agent)} ', 'it ', why)}."
    if row["failures"]:
        yield f"{agent}: {counted(row['failures'], 'trial')} failed, which its figures leave out."
    if row["missing"]:
        yield f"{agent}: {counted(row['missing'], 'trial')} still to run."
    if not row["trials"]:
        return
    if row["retired"]:
        yield f"{agent}: stored trials of another revision of this agent. It gets no more."
    elif row["trials"] < most:
        yield f"{agent}: {counted(row['trials'], 'trial')} only."
    if row["oracle"]:
        yield f"* {agent} is told the true θ."
    if row["stopped_rate"] < 1:
        limit = f"its own horizon or the sample cap ({count(MAX_SAMPLES)} at most)"
        if row["budget"] or row["batch_limit"]:
            limit = "the budget" if row["budget"] else "the limit on batches"
        share = percent(1 - row["stopped_rate"])
        yield f"{agent}: {share} of trials not stopped, cut off by {limit}."
    if row["tolerance"] is not None:
        yield (
            f"{agent}: tolerance {row['tolerance']:.3g}, exceeded in "
            f"{percent(row['beyond_tolerance_rate'])} of trials; mean shortfall "
            f"{row['mean_shortfall']:.3g}."
        )
