"""What `analyze` returns: its findings, and the ways to show them."""

from __future__ import annotations

import os

from evaluation.analysis.findings import Findings, Verdict
from evaluation.analysis.picture import draw
from evaluation.analysis.text import as_text
from evaluation.support.plotting import save

__all__ = ["Analysis", "Verdict"]


class Analysis(Findings):
    """A log's findings. Printing them gives the report of `cpet analyze`."""

    def __repr__(self) -> str:
        return as_text(self)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw the estimates and the leader's leads to a PNG, SVG, PDF or JPEG file."""
        save(draw(self), path)
