"""Show what an environment has handed out since `reset`. The truth is never drawn."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpet_gym.support.text import printable


class Tally:
    """Pulls and summed outcomes per instrument."""

    def __init__(self, labels: tuple[str, ...]) -> None:
        self.labels = labels
        self.pulls = np.zeros(len(labels), dtype=np.int64)
        self.outcomes = np.zeros(len(labels))

    def add(self, instruments: int | slice, pulls: Any, outcomes: Any) -> None:
        """Count `pulls` of `instruments`, whose outcomes sum to `outcomes`."""
        self.pulls[instruments] += pulls
        self.outcomes[instruments] += outcomes

    def text(self) -> str:
        """A table with one line per instrument."""
        labels = [printable(label) for label in self.labels]
        width = max(len("instrument"), *map(len, labels))
        lines = [f"{'instrument':<{width}}  {'pulls':>14}  {'mean outcome':>12}"]
        for label, pulls, total in zip(labels, self.pulls, self.outcomes, strict=True):
            mean = f"{total / pulls:.4g}" if pulls else "-"
            lines.append(f"{label:<{width}}  {pulls:>14,}  {mean:>12}")
        return "\n".join(lines) + "\n"

    def image(self) -> NDArray[np.uint8]:
        """The same as two bar charts, 320 × 640 × 3."""
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6.4, 3.2), dpi=100, layout="constrained")
        canvas = FigureCanvasAgg(figure)
        left, right = figure.subplots(1, 2, sharey=True)
        rows = np.arange(len(self.labels))
        left.barh(rows, self.pulls, color="#0072B2")
        right.barh(rows, self.outcomes / np.maximum(self.pulls, 1), color="#E69F00")
        left.set(xlabel="pulls", ylabel="instrument", xlim=(0, None))
        right.set(xlabel="mean outcome")
        if len(rows) <= 20:
            left.set_yticks(rows, [printable(s)[:20] for s in self.labels], parse_math=False)
        left.invert_yaxis()
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[:, :, :3].copy()
