"""`cpet analyze`."""

from typing import Annotated

import typer

from evaluation.analysis import Analysis, UnidentifiedLogError, analyze
from evaluation.analysis.present.report import as_tables
from evaluation.cli import flags, options
from evaluation.cli.examples import located
from evaluation.cli.flags import Counts, Numbers, Texts, given, once
from evaluation.cli.output import complain, show, show_json
from evaluation.support import disk
from evaluation.support.plotting import picture_path


def command(
    log: Annotated[
        str,
        typer.Argument(
            metavar="LOG",
            help="A CSV, xlsx, Parquet, Stata, SPSS, SAS or R file.",
            callback=located,
        ),
    ],
    encouragement: flags.Encouragement = None,
    treatment: flags.Treatment = None,
    outcome: flags.Outcome = None,
    count: flags.Count = None,
    period: flags.Period = None,
    strata: flags.Strata = None,
    covariate: flags.Covariate = None,
    cluster: flags.Cluster = None,
    weight: flags.Weight = None,
    sd: Annotated[
        Texts, once("COL", "A row is a group's mean, and this is its users' standard deviation.")
    ] = None,
    totals: flags.Totals = False,
    sum_by: flags.SumBy = None,
    first_by: flags.FirstBy = None,
    dose: flags.Dose = False,
    window: flags.Window = None,
    as_of: flags.AsOf = None,
    good: flags.Good = None,
    blank_outcome: flags.BlankOutcome = None,
    blank_treatment: flags.BlankTreatment = None,
    cap: flags.Cap = None,
    drop: flags.Drop = None,
    merge: flags.Merge = None,
    planned: flags.Planned = None,
    accept: flags.Accept = None,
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
    segment: flags.Segment = None,
    costs: flags.Costs = None,
    force: options.Force = False,
) -> None:
    """Turn a real experiment's log into a verdict, checks of the data and the next batch."""
    arguments = given(locals())
    picture, _ = arguments.pop("plot", None), arguments.pop("as_json", None)
    outputs = [*map(disk.as_file, html or ()), *map(picture_path, plot or ())]
    disk.Outputs(force, disk.files_among(log)).check(*outputs)
    try:
        analysis = analyze(**arguments)
    except UnidentifiedLogError as error:
        if error.analysis is not None:
            _print(error.analysis, as_json)
        raise
    if picture is not None and analysis.treatments:
        analysis.plot(picture, force=force)
    elif picture is not None:
        complain("warning: there are no estimates to draw")
    _print(analysis, as_json)


def _print(analysis: Analysis, as_json: bool) -> None:
    return show_json(analysis.summary()) if as_json else show(as_tables(analysis))
