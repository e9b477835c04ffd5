"""`cpet analyze`."""

from typing import Annotated

import typer

from evaluation.analysis import Analysis, UnidentifiedLogError, analyze
from evaluation.analysis.present.report import as_tables
from evaluation.analysis.steps import refuse_overwrite
from evaluation.cli import flags, options
from evaluation.cli.examples import located
from evaluation.cli.flags import Counts, Numbers, Texts, given, once, repeated
from evaluation.cli.output import complain, show, show_json

_ARMS = "By default, the column of this name. For one 0/1 column for each arm, name each."


def command(
    log: Annotated[
        str,
        typer.Argument(
            metavar="LOG",
            help="A CSV, xlsx, Parquet, Stata, SPSS, SAS or R file.",
            callback=located,
        ),
    ],
    encouragement: Annotated[Texts, repeated("COL", f"What each user was offered. {_ARMS}")] = None,
    treatment: Annotated[
        Texts, repeated("COL", f"What each user took; '' for none. {_ARMS}")
    ] = None,
    outcome: Annotated[Texts, once("COL", "What is to be high. By default, outcome.")] = None,
    count: Annotated[Texts, once("COL", "Users per row. By default count; '' for none.")] = None,
    period: Annotated[
        Texts, once("COL", "When the user was assigned. By default period or batch; '' for none.")
    ] = None,
    strata: Annotated[Texts, repeated("COL", "A group within which users were assigned.")] = None,
    covariate: Annotated[
        Texts, repeated("COL", "A number or a category, measured before the encouragement.")
    ] = None,
    cluster: Annotated[
        Texts, once("COL", "Rows that are not independent: one user's, a household, a village.")
    ] = None,
    weight: Annotated[Texts, once("COL", "Sampling weights.")] = None,
    good: Annotated[Texts, once("VALUE", "The good one of a text outcome's two values.")] = None,
    blank_outcome: Annotated[Texts, once("VALUE", "What a blank outcome means.")] = None,
    blank_treatment: Annotated[Texts, once("LABEL", "What a blank treatment means.")] = None,
    cap: Annotated[
        Numbers, repeated("QUANTILE", "Cap the outcome at this quantile; from below if under 0.5.")
    ] = None,
    drop: Annotated[Texts, repeated("LABEL", "Leave out this label's rows.")] = None,
    planned: Annotated[Texts, once("SPLIT", "The split that was meant: 'mail=1,none=1'.")] = None,
    accept: Annotated[Texts, repeated("CHECK", "Do not let this check hold the verdict.")] = None,
    minimize: flags.Minimize = False,
    delta: flags.Chance = None,
    tolerance: Annotated[Numbers, once("GAP", "Accept a winner this close to the best.")] = None,
    horizon: flags.Horizon = None,
    final: Annotated[
        bool, typer.Option("--final", help="The experiment is over, and this is its only look.")
    ] = False,
    rarest: flags.Rarest = None,
    burn_in: Annotated[
        Counts, once("N", "In place of that, users per needed encouragement before a winner.")
    ] = None,
    next: Annotated[Counts, once("N", "Split the next N users.")] = None,
    min_share: flags.MinShare = None,
    html: Annotated[Texts, once("FILE", "Write one page to pass on.")] = None,
    plot: Annotated[Texts, once("FILE", "Draw to a .png, .svg or .pdf file.")] = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
    as_json: options.Json = False,
) -> None:
    """Turn a real experiment's log into a verdict, checks of the data and the next batch."""
    arguments = given(locals())
    picture, _ = arguments.pop("plot", None), arguments.pop("as_json")
    refuse_overwrite("plot", picture, log)
    try:
        analysis = analyze(**arguments)
    except UnidentifiedLogError as error:
        if error.analysis is not None:
            _print(error.analysis, as_json)
        raise
    if picture is not None and analysis.treatments:
        analysis.plot(picture)
    elif picture is not None:
        complain("warning: there are no estimates to draw")
    _print(analysis, as_json)


def _print(analysis: Analysis, as_json: bool) -> None:
    return show_json(analysis.summary()) if as_json else show(as_tables(analysis))
