"""`cpet analyze`."""

import os
from typing import Annotated

import typer

from cpet_gym.support.errors import InputError
from evaluation.analysis import analyze
from evaluation.analysis.text import as_tables
from evaluation.cli import options
from evaluation.cli.output import show, show_json


def _option(metavar: str, text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar=metavar, help=text)


def command(
    log: Annotated[str, typer.Argument(metavar="LOG", help="A CSV, TSV, xlsx or Parquet file.")],
    encouragement: Annotated[str, _option("COL", "What each user was offered.")] = "encouragement",
    treatment: Annotated[str, _option("COL", "What each user took.")] = "treatment",
    outcome: Annotated[str, _option("COL", "A number, yes/no or true/false.")] = "outcome",
    count: Annotated[
        str | None, _option("COL", "Users per row. By default, a column named count.")
    ] = None,
    minimize: Annotated[
        bool, typer.Option("--minimize", help="A lower outcome is better.")
    ] = False,
    delta: options.Delta = 0.1,
    next: Annotated[int | None, _option("N", "Split the next N users.")] = None,
    tolerance: Annotated[
        float, _option("GAP", "Accept a winner within this much of the best.")
    ] = 0.0,
    burn_in: Annotated[
        int | None, _option("N", "Users per needed encouragement before a winner.")
    ] = None,
    plot: Annotated[str | None, _option("FILE", "Draw to a .png, .svg or .pdf file.")] = None,
    encoding: Annotated[str | None, _option("NAME", "A text file's encoding.")] = None,
    decimal: Annotated[str | None, _option("MARK", "The decimal mark: . or ,")] = None,
    sheet: Annotated[str | None, _option("NAME", "A workbook's sheet.")] = None,
    as_json: options.Json = False,
) -> None:
    """Turn a real experiment's log into estimates, a verdict and the next batch."""
    analysis = analyze(
        log,
        encouragement=encouragement,
        treatment=treatment,
        outcome=outcome,
        count=count,
        minimize=minimize,
        delta=delta,
        next=next,
        tolerance=tolerance,
        burn_in=burn_in,
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
    )
    if plot is not None:
        if os.path.exists(plot) and os.path.exists(log) and os.path.samefile(plot, log):
            raise InputError("--plot names the log itself, which it would overwrite")
        analysis.plot(plot)
    if as_json:
        return show_json(analysis.summary())
    return show(as_tables(analysis))
