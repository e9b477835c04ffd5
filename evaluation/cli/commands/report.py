"""`cpet report`."""

from typing import Annotated

import typer

from evaluation.cli import options
from evaluation.cli.output import progress_bar, show
from evaluation.report import write_report


def command(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="A folder made with --out.")],
    out: Annotated[
        str | None,
        typer.Option(
            metavar="PATH",
            help="Another folder to write to, or one .html, .csv, .md or .tex file.",
        ),
    ] = None,
    force: options.Force = False,
    stored: options.Stored = True,
) -> None:
    """Write a self-contained HTML page, and CSV, Markdown and LaTeX tables."""
    with progress_bar("figures") as update:
        paths = write_report(folder, out, force=force, stored=stored, progress=update)
    show(*map(str, paths))
