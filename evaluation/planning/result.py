"""What `plan` returns: its figures, and the ways to show them."""

from __future__ import annotations

import os

from evaluation.planning.outlook import Outlook
from evaluation.planning.views import as_tables, draw
from evaluation.support.console import for_console
from evaluation.support.disk import Outputs
from evaluation.support.plotting import save
from evaluation.support.tables import rendered


class Plan(Outlook):
    """The users and days that an experiment needs. Printing it gives the report of `cpet plan`."""

    def __repr__(self) -> str:
        return for_console(rendered(as_tables(self)))

    def plot(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Draw the chance of a verdict by each day to a PNG, SVG, PDF or JPEG file.

        Only with `force` does it replace a file that cpet-gym did not write, and never an input.
        """
        save(draw(self), path, Outputs(force, self.inputs))
