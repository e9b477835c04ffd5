"""The report's paragraphs and tables, and their order in a terminal. The page shows them too."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from rich.console import group

from evaluation.analysis.log.rows import DOSE_LABELS
from evaluation.analysis.present.findings import Findings
from evaluation.analysis.present.terms import Numbers, interval_name, listed
from evaluation.scores.tables import percent
from evaluation.support.tables import Table, after_a_gap, plain, prose

_WIDEST_TABLE = 8
"""With more treatments, a column for each would not fit a terminal."""


@group()
def as_tables(analysis: Findings) -> Iterator[Any]:
    """The whole report: the verdict and what to do, then the technical tables."""
    yield plain(f"Verdict: {analysis.verdict}", "bold")
    yield from prose(*answer(analysis))
    if analysis.verdict == "winner":
        yield from prose("", " ".join(analysis.assumptions))
    if analysis.segments:
        yield from after_a_gap(by_segment(analysis))
    for check in analysis.checks:
        if check["message"] not in analysis.reason:
            yield from prose("", f"Failed check ({check['name']}): {check['message']}")
    batch = next_batch(analysis)
    if batch:
        yield from after_a_gap(batch)
    if analysis.spare_arm:
        yield from prose("", analysis.spare_arm["advice"])
    for note in analysis.notes:
        yield from prose("", note)
    yield from prose("", about(analysis))
    for found in tables(analysis):
        yield from after_a_gap(found)
    yield from prose("", *method(analysis))


def answer(analysis: Findings) -> list[str]:
    """The paragraphs that a reader must not miss."""
    rollout = analysis.rollout
    if analysis.verdict == "check-data":
        if not analysis.effect:
            return [analysis.reason]
        return [analysis.reason, f"As the log stands: {analysis.effect}"]
    effect = analysis.effect if analysis.has_uptake else ""  # The advice would repeat it.
    advice = rollout["advice"] if rollout else ""
    targeting = analysis.targeting["advice"] if analysis.targeting else ""
    return [text for text in (analysis.reason, effect, targeting, advice) if text]


def by_segment(analysis: Findings) -> Table:
    """Each segment's verdict, and its leader's lead over the closest rival."""
    segments, spell = analysis.segments, analysis.names(str).treatment
    leads = {name: own["differences"][0] for name, own in segments.items() if own["leader"]}
    show, rows = Numbers(leads.values(), analysis.unit), []
    for name, own in segments.items():
        cells = ["-"] * 4
        if name in leads:
            lead = leads[name]
            cells = [spell(lead["first"]), spell(lead["second"])]
            cells += [show(lead["estimate"]), show.interval(lead["interval"])]
        rows.append([name, percent(own["share"]), own["verdict"], *cells])
    headers = [analysis.columns["segment"], "share", "verdict", "leader", "ahead of"]
    headers += ["by", "interval"]
    notes = [f"{name!r}: {own['remark']}" for name, own in segments.items() if own["remark"]]
    notes.append(
        f"The segments share δ, so the chance of any wrong winner here is held to about "
        f"{100 * analysis.delta:.3g}%."
    )
    return Table(_title("Segments", show), headers=headers, rows=rows, left=5, notes=notes)


def about(analysis: Findings) -> str:
    """What was analysed, and how."""
    columns, better = analysis.columns, "lower" if analysis.minimize else "higher"
    text = f"{analysis.rows:,} users"
    if analysis.clusters is not None:
        text = f"{analysis.rows:,} rows in {analysis.clusters:,} clusters of {columns['cluster']!r}"
    if analysis.dropped:
        text += f" ({analysis.dropped:,} more left out: a value is missing)"
    parts = [text, f"a {better} {columns['outcome']!r} is better"]
    if analysis.strata > 1:
        used = [columns["period"], *columns["strata"], columns.get("segment")]
        within = listed(list(dict.fromkeys(filter(None, used))))
        parts.append(f"compared within {analysis.strata:,} groups by {within}")
    if columns.get("covariate"):
        parts.append(f"adjusted for {listed(columns['covariate'])}")
    if columns.get("weight"):
        parts.append(f"weighted by {columns['weight']!r}")
    return "; ".join(parts) + "."


def next_batch(analysis: Findings) -> Table | None:
    """The split of the next users."""
    total = sum(analysis.next.values())
    if not total:
        return None
    rows = [[name, f"{users:,}", percent(users / total)] for name, users in analysis.next.items()]
    headers = [analysis.columns["encouragement"], "users", "share"]
    for label, own in analysis.segments.items():
        users = sum(own["next"].values())
        headers.append(f"of {label}")
        for row in rows:
            row.append(percent(own["next"][row[0]] / users) if users else "-")
    notes = []
    if analysis.costs and analysis.next_cost is not None:
        headers.append("cost each")
        rows = [[*row, f"{analysis.costs[row[0]]:,.6g}"] for row in rows]
        notes.append(f"They cost {analysis.next_cost:,.2f} in all.")
    return Table(f"The next {total:,} users", headers=headers, rows=rows, notes=notes)


def tables(analysis: Findings) -> Iterator[Table]:
    """The technical tables."""
    if not analysis.has_uptake:
        yield _intent_to_treat(analysis)
        return
    yield _uptake(analysis)
    yield _intent_to_treat(analysis)
    if not analysis.treatments:
        return
    show = Numbers([*analysis.treatments.values(), *analysis.differences], analysis.unit)
    figures = ["2SLS", "std error", interval_name(analysis.delta, analysis.final)]
    if analysis.columns.get("dose"):
        row = [analysis.columns["treatment"], *show.cells(analysis.treatments[DOSE_LABELS[1]])]
        yield Table(
            _title("The effect of one more unit", show), headers=["amount", *figures], rows=[row]
        )
        return
    rows = [
        [name, f"{row['users']:,}", show(row["naive"]), *show.cells(row)]
        for name, row in analysis.treatments.items()
    ]
    for row in rows:
        if row[0] == analysis.relative_to:
            row[3:] = "0", "", "baseline"
    baseline = analysis.relative_to
    relative = baseline and f" (2SLS is relative to {analysis.names().treatment(baseline)})"
    headers = [analysis.columns["treatment"], _units(analysis), "naive mean", *figures]
    yield Table(_title("Treatments", show, relative), headers=headers, rows=rows)
    spell = analysis.names(str).treatment
    rows = [[spell(r["first"]), spell(r["second"]), *show.cells(r)] for r in analysis.differences]
    yield Table(
        _title("Differences", show), headers=["first", "less second", *figures], rows=rows, left=2
    )


def method(analysis: Findings) -> Iterator[str]:
    """The tests, and what the errors and intervals mean."""
    strength = analysis.strength
    if analysis.has_uptake and math.isinf(strength["statistic"]):
        yield "Instrument strength: perfect. The encouragement fixes the treatment."
    elif analysis.has_uptake and analysis.treatments:
        word = "weak" if strength["weak"] else "adequate"
        yield f"Instrument strength (joint rank test): {_test(strength)}, {word}."
    if analysis.over_identification is not None:
        yield f"Over-identification (Hansen's J): {_test(analysis.over_identification)}."
    errors = f"Standard errors are {'HC0' if analysis.clusters is None else 'CR0'}."
    if analysis.final:
        weak = ", and allow for weak instruments" if analysis.has_uptake else ""
        yield f"{errors} Intervals are for this one look{weak}."
        return
    weak = "for weak instruments, and " if analysis.has_uptake else ""
    limit = f" up to {analysis.horizon:,} users" if analysis.horizon else ""
    yield (
        f"{errors} Intervals allow {weak}for looking as often as you like"
        f"{limit}. The chance that a lower end ever exceeds the truth is at most about δ = "
        f"{analysis.delta:g}, and likewise for an upper end."
    )


def _uptake(analysis: Findings) -> Table:
    arms = analysis.encouragements
    headers = [analysis.columns["encouragement"], _units(analysis)]
    if analysis.columns.get("dose"):
        means = [
            [name, f"{row['users']:,}", f"{row['mean_dose']:,.4g}"] for name, row in arms.items()
        ]
        headers.append(f"mean {analysis.columns['treatment']}")
        return Table("Who took how much", headers=headers, rows=means)
    taken = list(next(iter(arms.values()))["took"])
    wide = len(taken) > _WIDEST_TABLE
    rows = []
    for name, row in arms.items():
        took = {treatment: percent(n / row["users"]) for treatment, n in row["took"].items()}
        top = max(took, key=row["took"].get)
        rows.append(
            [name, f"{row['users']:,}", *([f"{top} {took[top]}"] if wide else took.values())]
        )
    names = analysis.names(str)
    columns = [
        f"took {name}" if names.treatment(name) == name else names.treatment(name) for name in taken
    ]
    headers += ["most taken"] if wide else columns
    return Table("Who took what", headers=headers, rows=rows)


def _intent_to_treat(analysis: Findings) -> Table:
    arms, baseline = analysis.encouragements, analysis.itt_relative_to
    show = Numbers(arms.values(), analysis.unit)
    leads = {row["second"]: row for row in (analysis.rollout or {}).get("differences", [])}
    rows = [
        [
            name,
            *([] if analysis.has_uptake else [f"{row['users']:,}"]),
            *([] if baseline is None else [show(row["naive"])]),
            *(["0", ""] if name == baseline else [show(row["mean"]), show(row["std_error"])]),
            show.interval(leads[name]["interval"]) if name in leads else "",
        ]
        for name, row in arms.items()
    ]
    means = ["mean outcome"] if baseline is None else ["naive mean", "adjusted"]
    relative = baseline and f" (adjusted is relative to {analysis.names().encouragement(baseline)})"
    users = [] if analysis.has_uptake else [_units(analysis)]
    headers = [
        analysis.columns["encouragement"],
        *users,
        *means,
        "std error",
        "the best one's lead",
    ]
    note = f"A lead is given as its {interval_name(analysis.delta, analysis.final)}."
    title = _title("Intent to treat", show, relative)
    return Table(title, headers=headers, rows=rows, notes=[note] if leads else [])


def _title(name: str, show: Numbers, remark: str | None = None) -> str:
    return name + (f", in {show.word}" if show.word else "") + (remark or "")


def _units(analysis: Findings) -> str:
    return "users" if analysis.clusters is None else "rows"


def _test(test: dict[str, Any]) -> str:
    p = "p < 0.0001" if test["p_value"] < 1e-4 else f"p = {test['p_value']:.2g}"
    return f"χ²({test['df']}) = {test['statistic']:,.2f}, {p}"
