"""A case's figure: rates, sample counts, pulls against the ρ* design, and curves."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from evaluation.scores.results import Result
from evaluation.scores.tables import count
from evaluation.support import plotting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH, _ROW = 11.0, 0.26
_LONGEST_NAME, _MOST_LABELS, _MOST_FIGURES, _LEGEND_COLUMNS = 28, 10, 16, 5
_DASHES = ("-", "--", ":", "-.")
_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "cpet", "font.size": 9, "axes.titlesize": 10}


def case_svg(results: Sequence[Result], order: Mapping[str, int]) -> bytes:
    """`case_figure` as SVG. The same results give the same bytes."""
    import matplotlib.style

    stream = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser draws the text, and has fonts that matplotlib lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        blank = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        case_figure(results, order).savefig(stream, format="svg", metadata=blank)
    return stream.getvalue()


def case_figure(results: Sequence[Result], order: Mapping[str, int]) -> Figure:
    """Four panels for one case's results, all with trials. `order` fixes each agent's style."""
    upper = _ROW * len(results) + 1.0
    lower = max(upper + _ROW, 2.6)
    legend = 0.2 * math.ceil(len(results) / _LEGEND_COLUMNS) + 0.1
    figure = plotting.new_figure(_WIDTH, upper + lower + legend)
    layout = {"height_ratios": [upper, lower], "hspace": 0.07, "wspace": 0.04}
    (rates, samples), (pulls, curves) = figure.subplots(2, 2, gridspec_kw=layout)
    styles = [_style(order[result.agent]) for result in results]
    names = [_short(result.agent) + "*" * result.oracle for result in results]
    for axes in (rates, samples):
        axes.set_yticks(range(len(names)), names)
        axes.set_ylim(len(names) - 0.4, -0.6)
        axes.tick_params(axis="y", length=0, labelleft=axes is rates)
    for axes in (rates, samples, curves):
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#ececec")
        axes.set_axisbelow(True)
    summaries = [result.summary() for result in results]
    _rates(rates, summaries, styles)
    _samples(samples, results, styles, summaries[0]["floor"])
    _pulls(pulls, results, names)
    _curves(curves, results, styles, names)
    return figure


def pull_shares(result: Result) -> np.ndarray | None:
    """The mean share of a trial's pulls on each instrument. None if their number varies."""
    if len({len(trial.pulls) for trial in result.trials}) != 1:
        return None
    pulls = np.array([trial.pulls for trial in result.trials], dtype=np.float64)
    totals = pulls.sum(axis=1, keepdims=True)
    return (pulls / np.maximum(totals, 1)).sum(axis=0) / max(np.count_nonzero(totals), 1)


def _rates(axes: Axes, rows: Sequence[dict[str, Any]], styles: Sequence[dict[str, Any]]) -> None:
    for y, (row, style) in enumerate(zip(rows, styles, strict=True)):
        axes.plot(row["rate_interval"], [y, y], color=style["color"])
        axes.plot(row["identification_rate"], y, **style)
    lowest = min(row["rate_interval"][0] for row in rows)
    if rows[0]["budget"] is None:
        lowest = min(lowest, level := 1 - rows[0]["delta"])
        _mark(axes, level, "1 − δ")
    margin = 0.04 * (1 - lowest) + 0.001
    axes.set_xlim(lowest - margin, 1 + margin)
    axes.locator_params("x", nbins=5, steps=[1, 2, 5, 10])
    axes.xaxis.set_major_formatter(_percent)
    axes.set_xlabel("Trials with the right answer")
    axes.set_title("Identification rate, with its 95% interval", loc="left", pad=14)


def _samples(
    axes: Axes, results: Sequence[Result], styles: Sequence[dict[str, Any]], floor: float | None
) -> None:
    ends = [floor] if floor else []
    for y, (result, style) in enumerate(zip(results, styles, strict=True)):
        taken = np.maximum([trial.samples for trial in result.trials], 1)
        least, low, median, high, most = np.percentile(taken, [0, 25, 50, 75, 100])
        axes.plot([least, most], [y, y], color=style["color"], linewidth=1)
        axes.plot([low, high], [y, y], color=style["color"], lw=8, alpha=0.4, solid_capstyle="butt")
        axes.plot(median, y, **style)
        ends += [least, most]
    if floor:
        _mark(axes, floor, "floor")
    _log_samples(axes, min(ends), max(ends))
    axes.set_title("Samples: median, quartiles and range", loc="left", pad=14)


def _pulls(axes: Axes, results: Sequence[Result], names: Sequence[str]) -> None:
    design, shares = results[0].design, [pull_shares(result) for result in results]
    title = "Share of pulls (%)" + ", against the ρ* design" * bool(design)
    axes.set_title(title, loc="left")
    if design:
        shares, names = [np.array([share for _, share in design]), *shares], ["ρ* design", *names]
    if any(row is None or len(row) != np.size(np.array(shares[0])) for row in shares):
        axes.set_axis_off()
        axes.text(0, 0.9, "The instruments differ from trial to trial.", transform=axes.transAxes)
        return
    grid = np.array(shares)
    size, top = grid.shape[1], grid.max() or 1
    axes.imshow(grid, cmap="Blues", vmin=0, vmax=top, aspect="auto", interpolation="none")
    axes.set_yticks(range(len(names)), names)
    step = math.ceil(size / _MOST_LABELS)
    labels = ([_short(z, 16) for z, _ in design] or [f"z{i}" for i in range(size)])[::step]
    crowded = max(map(len, labels)) * len(labels) > 44
    slant: Any = {"rotation": 30, "ha": "right"} if crowded else {}
    axes.set_xticks(range(0, size, step), labels, **slant)
    if size <= _MOST_FIGURES:
        for (y, x), share in np.ndenumerate(grid):
            ink = "white" if share > 0.6 * top else "black"
            text = f"{100 * share:.0f}"
            axes.text(x, y, text, color=ink, ha="center", va="center", size=8, in_layout=False)
    else:
        bar = axes.figure.colorbar(axes.images[0], ax=axes)
        bar.ax.yaxis.set_major_formatter(_percent)
    if design:
        axes.axhline(0.5, color="white", linewidth=4)
        axes.get_yticklabels()[0].set_fontweight("bold")
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    axes.set_xlabel("Instrument")


def _curves(
    axes: Axes, results: Sequence[Result], styles: Sequence[dict[str, Any]], names: Sequence[str]
) -> None:
    trials = [trial for result in results for trial in result.trials]
    last, lines = max(*(trial.samples for trial in trials), 1), []
    for index, (result, style) in enumerate(zip(results, styles, strict=True)):
        # Before its first batch ends an agent has not been asked, which is not to be wrong.
        first = max(*(trial.history[0][0] for trial in result.trials), 1)
        grid = np.unique(np.geomspace(first, last, 50).round().astype(np.int64)).tolist()
        points = list(result.settings.checkpoints) or grid
        curve = result.curve(points)
        every = (index % 7, 7) if len(points) > 20 else None
        rates = [point["identification_rate"] for point in curve]
        lines += axes.plot(points, rates, markevery=every, linewidth=1.3, **style)
        if len(results) <= 4:
            low, high = zip(*(point["rate_interval"] for point in curve), strict=True)
            axes.fill_between(points, low, high, color=style["color"], alpha=0.12, linewidth=0)
    _log_samples(axes, *axes.dataLim.intervalx)
    axes.set_ylim(-0.03, 1.03)
    axes.yaxis.set_major_formatter(_percent)
    axes.set_ylabel("Recommendation is right")
    axes.set_title("Identification curves", loc="left")
    axes.figure.legend(
        lines, names, loc="outside lower right", ncols=_LEGEND_COLUMNS, frameon=False, fontsize=8
    )


def _log_samples(axes: Axes, least: float, most: float) -> None:
    from matplotlib.ticker import LogLocator, NullLocator

    least, most = least / 1.5, most * 1.5
    axes.set_xscale("log")
    axes.set_xlim(least, most)
    steps = (1, 2, 5) if most < 100 * least else (1,)
    axes.xaxis.set_major_locator(LogLocator(subs=steps, numticks=7))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(lambda value, _: count(value).replace(".00e", "e"))
    axes.set_xlabel("Samples")


def _mark(axes: Axes, x: float, text: str) -> None:
    axes.axvline(x, color="#555555", linestyle="--", linewidth=1)
    top = axes.get_xaxis_transform()
    axes.text(x, 1, text, transform=top, ha="center", va="bottom", color="#555555", size=8)


def _style(index: int) -> dict[str, Any]:
    dashes = _DASHES[index // len(plotting.COLOURS) % len(_DASHES)]
    return plotting.style(index) | {"linestyle": dashes, "markersize": 5}


def _percent(value: float, _: object) -> str:
    return f"{100 * value:.4g}%"


def _short(name: str, longest: int = _LONGEST_NAME) -> str:
    """Both ends are kept, since names differ in their options or in their class."""
    half = longest // 2
    return plotting.label(name if len(name) <= longest else f"{name[: half - 1]}…{name[-half:]}")
