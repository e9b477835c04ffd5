"""A command's flags from declared options, and the settings file that they override."""

import inspect
import reprlib
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer

from cpet_gym.files import read_settings
from cpet_gym.files.messages import shown
from cpet_gym.support.errors import InputError, unknown_name
from evaluation.analysis.options import SWITCH, Option
from evaluation.cli.output import complain

_NONE_IF_EMPTY = ("treatment", "count", "period")
"""For these, `''` has a meaning of its own: no such column."""

_COMMAND_LINE_ONLY = {"log": "LOG", "env": "ENV", "plot": "--plot", "json": "--json"}


def once(metavar: str, text: str) -> Any:
    """A flag that takes one value. Declare it as a list, so that a second does not silently win."""
    return typer.Option(metavar=metavar, help=text, callback=_refuse_repeat)


def repeated(metavar: str, text: str) -> Any:
    """A flag that may be given several times."""
    return typer.Option(metavar=metavar, help=f"{text} Repeatable.")


def _refuse_repeat(option: typer.CallbackParam, values: list[str] | None) -> list[str] | None:
    if values and len(set(values)) > 1:
        raise InputError(
            f"{option.opts[0]} is given {len(values)} times ({', '.join(map(repr, values))}), but "
            "takes one value"
        )
    return values and values[:1]


Settings = Annotated[
    list[str] | None,
    once("FILE", "A TOML file of these options, with _ for - in their names. A flag overrides it."),
]


def takes(options: Mapping[str, Option]) -> Callable[[Any], Any]:
    """Give a command a flag for each option, after its argument. It gets them as `**given`."""

    def decorated(command: Any) -> Any:
        argument, *others, _ = inspect.signature(command).parameters.values()
        flags = [
            argument.replace(name=name, annotation=_flag(each), default=None)
            for name, each in options.items()
        ]
        parameters = [argument, *flags, *others]
        command.__signature__ = inspect.Signature(parameters)
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command

    return decorated


def _flag(option: Option) -> Any:
    """It is None unless it is given, so that it can set a file's value back to the default."""
    if option.kind is SWITCH:
        name = option.name.replace("_", "-")
        switch = typer.Option(f"--{name}/--no-{name}", help=option.help, show_default=False)
        return Annotated[bool | None, switch]
    text = option.help + ("" if option.default is None else f" Default: {option.default}.")
    return Annotated[
        list[str] | None, (repeated if option.repeatable else once)(option.metavar, text)
    ]


def from_file(
    paths: list[str] | None,
    own: Mapping[str, Option],
    others: Mapping[str, Option],
    applies: Callable[[str, Any], bool] = lambda _name, _value: True,
) -> dict[str, Any]:
    """The keywords in the file of `--settings`. One file may serve two commands.

    Args:
        own, others: The options of this command, and those of the other.
        applies: Whether one of its own is of use this time. A note names all that are not.
    """
    keywords, unused = {}, []
    for path in paths or ():
        for name, value in read_settings(path).items():
            declarations = [options[name] for options in (own, others) if name in options]
            if not any(_fits(each, value) for each in declarations):
                raise InputError(f"{path!r}: {_fault(name, value, {**others, **own})}")
            if name in own and _fits(own[name], value) and applies(name, value):
                keywords[name] = value
            else:
                unused.append(name)
        if unused:
            complain(f"note: these settings of {path!r} play no part here: {', '.join(unused)}")
    return keywords


def _fits(option: Option, value: Any) -> bool:
    values = value if option.repeatable and isinstance(value, list) else [value]
    return all(type(each) in option.kind.types for each in values)


def _fault(name: str, value: Any, options: Mapping[str, Option]) -> str:
    if name in _COMMAND_LINE_ONLY:
        return f"{name} is no setting. Give {_COMMAND_LINE_ONLY[name]} on the command line."
    if name not in options:
        return str(unknown_name("setting", name, options))
    option = options[name]
    wanted = option.kind.words + ", or a list of those" * option.repeatable
    return f"{name} must be {wanted}, not {reprlib.repr(value)}"


def overridden(
    stored: Mapping[str, Any], given: Mapping[str, Any], options: Mapping[str, Option]
) -> dict[str, Any]:
    """The file's keywords, and over them the flags that were given. `''` takes a keyword out."""
    keywords = dict(stored)
    for name, texts in given.items():
        if isinstance(texts, bool):
            keywords[name] = texts
        elif texts == [""] and name in stored and name not in _NONE_IF_EMPTY:
            del keywords[name]
        elif texts:
            values = [_value(options[name], text) for text in texts]
            keywords[name] = values[0] if len(values) == 1 else values
    return keywords


def _value(option: Option, text: str) -> Any:
    try:
        return option.kind.of_text(text)
    except ValueError:
        flag = f"--{option.name.replace('_', '-')}"
        raise InputError(f"{flag} must be {option.kind.words}, not {shown(text)}") from None
