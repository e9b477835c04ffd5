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
    """The arguments that the user gave, with a list of one value replaced by that value."""
    return {
        name: value[0] if isinstance(value, list) and len(value) == 1 else value
        for name, value in arguments.items()
        if value not in (None, [])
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
