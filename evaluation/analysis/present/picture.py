"""An analysis as a picture."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from cpet_gym.support.errors import InputError
from evaluation.analysis.present import report
from evaluation.analysis.present.findings import Findings
from evaluation.analysis.present.terms import in_view, instead, interval_name
from evaluation.support.plotting import COLOURS, label, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_SHOWN = 30
"""More treatments would not fit a page."""

TITLE_WIDTH = 115
"""The characters that fit across the picture."""


def draw(analysis: Findings) -> Figure:
    """The leader's differences, beside the treatments' own values where the log gives those."""
    if not analysis.treatments:
        raise InputError(f"there are no estimates to draw. {analysis.reason}")
    sign = 1 if analysis.minimize else -1
    names = sorted(analysis.treatments, key=lambda k: sign * analysis.treatments[k]["estimate"])
    names = names[:MOST_SHOWN]
    figure = new_figure(9.5, 2.4 + 0.4 * len(names))
    # A value relative to a baseline would be a difference too, and perhaps of the other sign.
    has_values = analysis.relative_to is None or analysis.leader is None
    panels = figure.subplots(1, 2 if has_values else 1, squeeze=False)[0]
    if has_values:
        _values(panels[0], names, analysis)
    _differences(panels[-1], names, analysis)

    cut = f" The best {MOST_SHOWN} are shown." if len(analysis.treatments) > MOST_SHOWN else ""
    verdict = f"{report.verdict(analysis)}.{cut} {' '.join(report.on_the_verdict(analysis)[:1])}"
    title = textwrap.wrap(analysis.decision["headline"], TITLE_WIDTH, max_lines=2)
    title += textwrap.wrap(verdict, TITLE_WIDTH, max_lines=3)
    figure.suptitle("\n".join(map(label, title)), fontsize=10)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize=9
    )
    return figure


def _values(axes: Axes, names: list[str], analysis: Findings) -> None:
    rows = [analysis.treatments[name] for name in names]
    spelled = [label(_shortened(analysis.names(str).treatment(name))) for name in names]
    _forest(axes, spelled, rows, [row["naive"] for row in rows], analysis)
    axes.set_xlabel(_axis_name("mean", analysis))


def _differences(axes: Axes, names: list[str], analysis: Findings) -> None:
    leads, treatments = analysis.leads(), analysis.treatments
    rows = [leads[name] for name in names if name in leads]
    naive = [treatments[row["first"]]["naive"] - treatments[row["second"]]["naive"] for row in rows]
    spell = analysis.names(str).treatment
    whole = [instead(row, lambda name: label(_shortened(spell(name)))) for row in rows]
    spelled = [text.replace(" instead of ", "\ninstead of ", 1) for text in whole]
    if analysis.dose:
        # The means of those who took more and less are not per unit.
        rows, naive = [analysis.dose], []
        spelled = [label(_shortened(report.name_of(analysis, analysis.dose)))]
    if rows:
        _forest(axes, spelled, rows, naive, analysis, through_zero=True)
    axes.axvline(0, color=COLOURS[7], linewidth=1)
    axes.set_xlabel(_axis_name("difference in", analysis))


def _axis_name(what: str, analysis: Findings) -> str:
    better = "lower" if analysis.minimize else "higher"
    return label(f"{what} {_shortened(analysis.columns['outcome'])} ({better} is better)")


def _forest(
    axes: Axes,
    names: list[str],
    rows: list[dict[str, Any]],
    naive: list[float],
    analysis: Findings,
    through_zero: bool = False,
) -> None:
    """Estimates with their intervals. An interval that leaves the axes ends in arrows."""
    method = "2SLS" if analysis.has_uptake else "estimate"
    kind = interval_name(analysis.delta, analysis.final)
    if not analysis.final:
        kind += ", however often you look"
    heights, colour = np.arange(len(rows)), COLOURS[0]
    axes.set_yticks(heights, names)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    others = [*naive, 0.0] if through_zero else naive
    estimates, errors = (np.array([row[key] for row in rows]) for key in ("estimate", "std_error"))
    ends = np.array([row["interval"] for row in rows]).reshape(-1, 2)
    span = np.concatenate([*map(in_view, rows), estimates - errors, estimates + errors, others])
    margin = 0.08 * np.ptp(span) or 0.1 * abs(span[0]) or 1.0
    axes.set_xlim(span.min() - margin, span.max() + margin)
    axes.locator_params(axis="x", nbins=5)
    shown = np.clip(ends, span.min() - margin / 2, span.max() + margin / 2)
    axes.plot(estimates, heights, "o", color=colour, markersize=8, label=method)
    axes.hlines(
        heights, estimates - errors, estimates + errors, colour, lw=3.5, label="± one std error"
    )
    axes.hlines(heights, shown[:, 0], shown[:, 1], colour, lw=1, label=kind)
    for side, marker in enumerate("<>"):
        beyond = shown[:, side] != ends[:, side]
        axes.plot(shown[beyond, side], heights[beyond], marker, color=colour)
    if naive:
        axes.plot(naive, heights + 0.22, "D", color=COLOURS[1], label="naive means")


def _shortened(name: str) -> str:
    return name if len(name) <= 30 else f"{name[:18]}…{name[-11:]}"
