"""An analysis as a picture."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cpet_gym.support.errors import InputError
from evaluation.analysis.present.findings import Findings
from evaluation.analysis.present.terms import in_view, interval_name
from evaluation.support.plotting import COLOURS, label, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_SHOWN = 30
"""More treatments would not fit a page."""


def draw(analysis: Findings) -> Figure:
    """Each treatment's estimate beside its naive mean, and its difference from the leader."""
    if not analysis.treatments:
        raise InputError(f"there are no estimates to draw. {analysis.reason}")
    sign = 1 if analysis.minimize else -1
    names = sorted(analysis.treatments, key=lambda k: sign * analysis.treatments[k]["estimate"])
    names = names[:MOST_SHOWN]
    figure = new_figure(9.5, 2.2 + 0.4 * len(names))
    left, right = figure.subplots(1, 2, sharey=True)

    rows = [analysis.treatments[name] for name in names]
    base = (
        0.0 if analysis.relative_to is None else analysis.treatments[analysis.relative_to]["naive"]
    )
    naive = [row["naive"] - base for row in rows]
    if analysis.dose:
        naive = []  # The means of those who took more and less are not per unit.
    _forest(left, range(len(rows)), rows, naive, analysis)
    if naive:
        left.plot(naive, np.arange(len(rows)) + 0.22, "D", color=COLOURS[1], label="naive mean")
    spelled = map(analysis.names(str).treatment, names)
    left.set_yticks(range(len(names)), [label(_shortened(name)) for name in spelled])
    left.set_ylim(len(names) - 0.4, -0.6)
    what = f"mean {_shortened(analysis.columns['outcome'])}"
    if analysis.dose:
        what += ", for one unit"
    elif analysis.relative_to is not None:
        what += f", relative to {_shortened(analysis.relative_to)}"
    left.set_xlabel(label(f"{what} ({'lower' if analysis.minimize else 'higher'} is better)"))

    leads = analysis.leads()
    places = [place for place, name in enumerate(names) if name in leads]
    _forest(right, places, [leads[names[place]] for place in places], [0.0], analysis)
    right.axvline(0, color=COLOURS[7], linewidth=1)
    right.set_xlabel("the leader's value less this treatment's")

    cut = f" (the best {MOST_SHOWN} treatments)" if len(analysis.treatments) > MOST_SHOWN else ""
    title = textwrap.wrap(f"Verdict: {analysis.verdict}{cut}. {analysis.reason}", 115, max_lines=3)
    figure.suptitle("\n".join(map(label, title)), fontsize=10)
    figure.legend(
        *left.get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize=9
    )
    return figure


def _forest(
    axes: Axes,
    places: Sequence[int],
    rows: list[dict[str, Any]],
    others: list[float],
    analysis: Findings,
) -> None:
    """Estimates with their intervals. An interval that leaves the axes ends in arrows."""
    method = "2SLS" if analysis.has_uptake else "estimate"
    kind = interval_name(analysis.delta, analysis.final)
    heights, colour = np.array(places), COLOURS[0]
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


def _shortened(name: str) -> str:
    return name if len(name) <= 30 else f"{name[:18]}…{name[-11:]}"
