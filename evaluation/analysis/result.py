"""What `analyze` returns: its findings, and the ways to show them."""

from __future__ import annotations

import os

from cpet_gym.support.errors import NotIdentifiedError
from evaluation.analysis.present.findings import Findings
from evaluation.analysis.present.page import to_html
from evaluation.analysis.present.picture import draw
from evaluation.analysis.present.report import as_tables
from evaluation.support.console import for_console
from evaluation.support.disk import Outputs, as_file
from evaluation.support.plotting import save
from evaluation.support.tables import rendered


class Analysis(Findings):
    """A log's findings. Printing them gives the report of `cpet analyze`."""

    def __repr__(self) -> str:
        return for_console(rendered(as_tables(self)))

    def plot(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Draw the estimates and the leader's leads to a PNG, SVG, PDF or JPEG file.

        Only with `force` does it replace a file that cpet-gym did not write, and never the log.
        """
        save(draw(self), path, Outputs(force, self.inputs))

    def write_html(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write one page to pass on. It shows the evidence over time if `history` was asked for.

        `force` is as for `plot`.
        """
        Outputs(force, self.inputs).write({as_file(path): to_html(self).encode()})


class UnidentifiedLogError(NotIdentifiedError):
    """A log cannot tell the treatments apart.

    Attributes:
        analysis: What it can still tell: who took what, and intent to treat.
    """

    def __init__(self, message: str, analysis: Analysis | None = None) -> None:
        super().__init__(message)
        self.analysis = analysis
