"""`cpet plan`."""

import contextlib
from typing import Annotated

import typer

from evaluation.cli import flags, options
from evaluation.cli.flags import Counts, Numbers, Texts, given, once
from evaluation.cli.output import show, show_json
from evaluation.planning import plan
from evaluation.planning.views import as_tables
from evaluation.support import disk
from evaluation.support.plotting import picture_path


def command(
    env: Annotated[
        str | None,
        typer.Argument(
            metavar="[ENV]",
            help="A pilot's log, an environment's id with its arguments, or a TOML or JSON file. "
            "Leave it out to give --uptake. A pilot takes the flags that it would for analyze.",
        ),
    ] = None,
    effect: Annotated[Numbers, once("GAP", "The smallest difference that matters.")] = None,
    delta: flags.Chance = None,
    per_day: Annotated[Counts, once("N", "New users each day.")] = None,
    uptake: Annotated[
        Texts, once("SHARES", "A guess at who takes the treatment: 'mail=0.6,none=0.2'.")
    ] = None,
    rate: Annotated[Numbers, once("RATE", "With --uptake, a yes/no outcome's usual rate.")] = None,
    sd: Annotated[
        Texts,
        once("SD", "Or any other outcome's standard deviation. In a pilot of groups, its column."),
    ] = None,
    minimize: flags.Minimize = False,
    horizon: flags.Horizon = None,
    min_share: flags.MinShare = None,
    rarest: flags.Rarest = None,
    start: Annotated[Texts, once("DATE", "The first day, such as 2030-01-31.")] = None,
    trials: Annotated[Counts, once("N", "Simulated trials of each kind. By default 200.")] = None,
    seed: Annotated[Counts, once("N", "The root of all randomness. By default 0.")] = None,
    plot: Annotated[Texts, once("FILE", "Draw the curve to a .png, .svg or .pdf file.")] = None,
    encouragement: flags.Encouragement = None,
    treatment: flags.Treatment = None,
    outcome: flags.Outcome = None,
    count: flags.Count = None,
    period: flags.Period = None,
    strata: flags.Strata = None,
    covariate: flags.Covariate = None,
    cluster: flags.Cluster = None,
    weight: flags.Weight = None,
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
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
    as_json: options.Json = False,
    segment: flags.Segment = None,
    costs: flags.Costs = None,
    force: options.Force = False,
) -> None:
    """Work out the users and days that a real experiment will need, before it starts."""
    arguments = given(locals())
    for name in ("plot", "force", "as_json"):
        arguments.pop(name, None)
    disk.Outputs(force, disk.files_among(env)).check(*map(picture_path, plot or ()))
    if "sd" in arguments and uptake:
        with contextlib.suppress(ValueError):  # `plan` then says that it is no number.
            arguments["sd"] = float(arguments["sd"])
    found = plan(**arguments)
    if plot:
        found.plot(plot[0], force=force)
    return show_json(found.summary()) if as_json else show(as_tables(found))
