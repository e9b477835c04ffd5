"""`cpet analyze`."""

from typing import Annotated, Any

import typer

from evaluation.analysis import Analysis, UnidentifiedLogError, analyze
from evaluation.analysis.options import OPTIONS
from evaluation.analysis.present.report import as_tables
from evaluation.cli import flags, options
from evaluation.cli.examples import located
from evaluation.cli.output import complain, show, show_json
from evaluation.planning.forecast import PLAN_OPTIONS
from evaluation.support import disk
from evaluation.support.plotting import picture_path


@flags.takes(OPTIONS)
def command(
    log: Annotated[
        str,
        typer.Argument(
            metavar="LOG",
            help="A CSV, xlsx, Parquet, Stata, SPSS, SAS or R file.",
            callback=located,
        ),
    ],
    settings: flags.Settings = None,
    plot: Annotated[
        list[str] | None, flags.once("FILE", "Draw to a .png, .svg or .pdf file.")
    ] = None,
    as_json: options.Json = False,
    **given: Any,
) -> None:
    """Turn a real experiment's log into a verdict, checks of the data and the next batch."""
    keywords = flags.overridden(flags.from_file(settings, OPTIONS, PLAN_OPTIONS), given, OPTIONS)
    force = keywords.get("force", False)
    pages = [disk.as_file(keywords["html"])] if "html" in keywords else []
    inputs = disk.files_among(log, *settings or ())
    disk.Outputs(force, inputs).check(*pages, *map(picture_path, plot or ()))
    try:
        analysis = analyze(log, **keywords)
    except UnidentifiedLogError as error:
        if error.analysis is not None:
            _print(error.analysis, as_json)
        raise
    if plot and analysis.treatments:
        analysis.plot(plot[0], force=force)
    elif plot:
        complain("warning: there are no estimates to draw")
    _print(analysis, as_json)


def _print(analysis: Analysis, as_json: bool) -> None:
    return show_json(analysis.summary()) if as_json else show(as_tables(analysis))
