"""Flags that refuse to be given twice, where the last value would otherwise silently win."""

from typing import Annotated, Any

import typer

from cpet_gym.support.errors import InputError

Texts = list[str] | None
Numbers = list[float] | None
Counts = list[int] | None


def once(metavar: str, text: str) -> Any:
    """An option that takes one value. Declare it as a list, and pass the arguments to `given`."""
    return typer.Option(metavar=metavar, help=text, callback=_refuse_repeat)


def repeated(metavar: str, text: str) -> Any:
    """An option that may be given several times."""
    return typer.Option(metavar=metavar, help=f"{text} Repeatable.")


def given(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments that the user gave, with a list of one value replaced by that value.

    A switch that is off was not given.
    """
    return {
        name: value[0] if isinstance(value, list) and len(value) == 1 else value
        for name, value in arguments.items()
        if value not in (None, []) and value is not False
    }


def _refuse_repeat(option: typer.CallbackParam, values: list[Any] | None) -> list[Any] | None:
    if values and len(set(values)) > 1:
        raise InputError(
            f"{option.opts[0]} is given {len(values)} times ({', '.join(map(repr, values))}), but "
            "takes one value"
        )
    return values and values[:1]


Chance = Annotated[
    Numbers, once("CHANCE", "The accepted chance of a wrong winner. By default 0.1.")
]
Minimize = Annotated[bool, typer.Option("--minimize", help="A lower outcome is better.")]
Horizon = Annotated[Counts, once("N", "The most users there will be. It narrows the intervals.")]
Rarest = Annotated[
    Numbers, once("SHARE", "The rarest group of users to guard against. By default 0.01.")
]
MinShare = Annotated[
    Numbers,
    once("SHARE", "Each encouragement's least share of a batch. By default 0.2 of an even one."),
]
Encoding = Annotated[Texts, once("NAME", "A text file's encoding.")]
Decimal = Annotated[Texts, once("MARK", "The decimal mark: . or ,")]
Sheet = Annotated[Texts, once("NAME", "A workbook's sheet, or an R file's data frame.")]

# The flags that describe a log, which `analyze` and `plan` share.
_ARMS = "By default, the column of this name. For one 0/1 column for each arm, name each."

Encouragement = Annotated[Texts, repeated("COL", f"What each user was offered. {_ARMS}")]
Treatment = Annotated[Texts, repeated("COL", f"What each user took; '' for none. {_ARMS}")]
Outcome = Annotated[Texts, once("COL", "What is to be high. By default, outcome.")]
Count = Annotated[Texts, once("COL", "Users per row. By default count; '' for none.")]
Period = Annotated[
    Texts, once("COL", "When the user was assigned. By default period or batch; '' for none.")
]
Strata = Annotated[Texts, repeated("COL", "A group within which users were assigned.")]
Covariate = Annotated[
    Texts, repeated("COL", "A number or a category, measured before the encouragement.")
]
Cluster = Annotated[
    Texts, once("COL", "Rows that are not independent: one user's, a household, a village.")
]
Weight = Annotated[Texts, once("COL", "Sampling weights.")]
Segment = Annotated[Texts, once("COL", "The kind of user. Effects may differ along this column.")]
Costs = Annotated[
    Texts, once("COSTS", "What each encouragement costs for one user: 'mail=0.5,call=8,none=0'.")
]
Totals = Annotated[
    bool, typer.Option("--totals", help="A row is a group's total: of yeses, unless --sd is given.")
]
SumBy = Annotated[
    Texts, once("COL", "The user's id. Add up each user's outcomes, under the first encouragement.")
]
FirstBy = Annotated[Texts, once("COL", "The user's id. Keep only each user's first row.")]
Dose = Annotated[
    bool, typer.Option("--dose", help="The treatment is an amount. Estimate one unit's effect.")
]
Window = Annotated[
    Texts, once("SPAN", "How long an outcome takes to settle, such as 14d. Leave out newer users.")
]
AsOf = Annotated[
    Texts, once("DATE", "When the outcomes were recorded. By default, at the last assignment.")
]
Good = Annotated[Texts, once("VALUE", "The good one of a text outcome's two values.")]
BlankOutcome = Annotated[Texts, once("VALUE", "What a blank outcome means.")]
BlankTreatment = Annotated[Texts, once("LABEL", "What a blank treatment means.")]
Cap = Annotated[
    Numbers, repeated("QUANTILE", "Cap the outcome at this quantile; from below if under 0.5.")
]
Drop = Annotated[Texts, repeated("LABEL", "Leave out this label's rows.")]
Merge = Annotated[Texts, repeated("OLD=NEW", "Read one label as another.")]
Planned = Annotated[Texts, once("SPLIT", "The split that was meant: 'mail=1,none=1'.")]
Accept = Annotated[Texts, repeated("CHECK", "Do not let this check hold the verdict.")]
