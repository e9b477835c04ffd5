"""Draw each kind of panel on its axes. Every agent has a style and a name, in one order."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cpet_gym.support.arrays import Floats
from evaluation.scores.tables import count
from evaluation.support import plotting

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEGEND_COLUMNS = 2

_LONGEST_NAME, _MOST_LABELS, _MOST_FIGURES = 20, 8, 12

Styles = Sequence[dict[str, Any]]
Design = Sequence[tuple[str, float]]


def rates(axes: Axes, rows: Sequence[dict[str, Any]], styles: Styles, names: Sequence[str]) -> None:
    """Each summary's identification rate, with its interval."""
    _agent_rows(axes, names)
    for y, (row, style) in enumerate(zip(rows, styles, strict=True)):
        axes.plot(row["rate_interval"], [y, y], color=style["color"])
        axes.plot(row["identification_rate"], y, **style)
    ends = [end for row in rows for end in row["rate_interval"]]
    if rows[0]["budget"] is None:
        ends.append(level := 1 - rows[0]["delta"])
        _mark(axes, level, "1 − δ")
    margin = 0.04 * np.ptp(ends) + 0.001
    axes.set_xlim(min(ends) - margin, max(ends) + margin)
    axes.locator_params("x", nbins=4, steps=[1, 2, 5, 10])
    axes.xaxis.set_major_formatter(_percent)
    axes.set_xlabel("Trials with the right answer")


def samples(
    axes: Axes,
    taken: Sequence[Sequence[float]],
    styles: Styles,
    names: Sequence[str],
    floor: float | None,
    label: str,
) -> None:
    """The spread of what each agent took, on a logarithmic axis."""
    _agent_rows(axes, names)
    ends = [floor] if floor else []
    smallest = min((value for values in taken for value in values if value > 0), default=1)
    for y, (values, style) in enumerate(zip(taken, styles, strict=True)):
        points = np.percentile(np.maximum(values, smallest), [0, 25, 50, 75, 100])
        least, low, median, high, most = points
        axes.plot([least, most], [y, y], color=style["color"], linewidth=1)
        axes.plot([low, high], [y, y], color=style["color"], lw=8, alpha=0.4, solid_capstyle="butt")
        axes.plot(median, y, **style)
        ends += [least, most]
    if floor:
        _mark(axes, floor, "floor")
    _log_axis(axes, min(ends), max(ends), label)


def pulls(axes: Axes, grid: Floats, design: Design, names: Sequence[str]) -> None:
    """Shares of pulls: the design's first, if there is one, and then each agent's."""
    size, top = grid.shape[1], grid.max() or 1
    axes.imshow(grid, cmap="Blues", vmin=0, vmax=top, aspect="auto", interpolation="none")
    axes.set_yticks(range(len(grid)), ["ρ* design"] * bool(design) + list(names))
    slant: Any = {"rotation": 30, "ha": "right"} if crowded(design, size) else {}
    labels = _instrument_labels(design, size)
    axes.set_xticks(list(labels), list(labels.values()), **slant)
    if size <= _MOST_FIGURES:
        for (y, x), share in np.ndenumerate(grid):
            ink = "white" if share > 0.6 * top else "black"
            text = f"{100 * share:.0f}"
            axes.text(x, y, text, color=ink, ha="center", va="center", size=8, in_layout=False)
    if design:
        axes.axhline(0.5, color="white", linewidth=4)
        axes.get_yticklabels()[0].set_fontweight("bold")
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    axes.set_xlabel("Instrument" + f" (darkest: {top:.0%})" * (size > _MOST_FIGURES))


def curves(
    axes: Axes, points: Sequence[Sequence[dict[str, Any]]], styles: Styles, names: Sequence[str]
) -> None:
    """Each agent's identification curve, with its band where there are few."""
    _frame(axes)
    lines = []
    for index, (curve, style) in enumerate(zip(points, styles, strict=True)):
        x, y = ([point[key] for point in curve] for key in ("samples", "identification_rate"))
        every = (index % 7, 7) if len(curve) > 20 else None
        lines += axes.plot(x, y, markevery=every, linewidth=1.3, **style)
        if len(points) <= 4:
            low, high = zip(*(point["rate_interval"] for point in curve), strict=True)
            axes.fill_between(x, low, high, color=style["color"], alpha=0.12, linewidth=0)
    least, most = axes.dataLim.intervalx
    _log_axis(axes, least, most, "Samples")
    axes.set_ylim(-0.03, 1.03)
    axes.yaxis.set_major_formatter(_percent)
    below: Any = {"loc": "upper center", "bbox_to_anchor": (0.45, -0.24), "labelspacing": 0.4}
    axes.legend(lines, names, ncols=LEGEND_COLUMNS, frameon=False, fontsize=8, **below)


def crowded(design: Design, size: int) -> bool:
    """Whether the instruments' labels must slant to fit."""
    labels = _instrument_labels(design, size).values()
    return max(map(len, labels)) * len(labels) > 28


def short(name: str, longest: int = _LONGEST_NAME) -> str:
    """Both ends are kept, since names differ in their options or in their class."""
    half = longest // 2
    if len(name) > longest:
        name = re.sub(r"^[^(]*[/\\]", "", name)  # A file's folder says least.
    return plotting.label(name if len(name) <= longest else f"{name[: half - 1]}…{name[-half:]}")


def _instrument_labels(design: Design, size: int) -> dict[int, str]:
    places = range(0, size, math.ceil(size / _MOST_LABELS))
    return {i: short(design[i][0], 14) if design else f"z{i}" for i in places}


def _frame(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#ececec")
    axes.set_axisbelow(True)


def _agent_rows(axes: Axes, names: Sequence[str]) -> None:
    _frame(axes)
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)


def _log_axis(axes: Axes, least: float, most: float, label: str) -> None:
    from matplotlib.ticker import LogLocator, NullLocator

    least, most = least / 1.5, most * 1.5
    axes.set_xscale("log")
    axes.set_xlim(least, most)
    steps = (1, 2, 5) if most < 15 * least else (1, 3) if most < 100 * least else (1,)
    axes.xaxis.set_major_locator(LogLocator(subs=steps, numticks=4))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(lambda value, _: count(value).replace(".00e", "e"))
    axes.set_xlabel(label)


def _mark(axes: Axes, x: float, text: str) -> None:
    axes.axvline(x, color="#555555", linestyle="--", linewidth=1)
    top = axes.get_xaxis_transform()
    axes.text(x, 1, text, transform=top, ha="center", va="bottom", color="#555555", size=8)


def _percent(value: float, _: object) -> str:
    return f"{100 * value:.4g}%"
