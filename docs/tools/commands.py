"""The command reference, from the same declarations as `cpet COMMAND --help`."""

from __future__ import annotations

import inspect
import re
from typing import Any

from docs.tools.checking import commands
from evaluation.cli import PURPOSES


def sections() -> str:
    """Markdown for every command, under what it is for."""
    parts = []
    for purpose, names in PURPOSES.items():
        parts += [f"## {purpose}", *(_section(name) for name in names if name in commands())]
    return "\n\n".join(parts)


def _section(name: str) -> str:
    command = commands()[name]
    shown = [parameter for parameter in command.params if not getattr(parameter, "hidden", False)]
    arguments = [_spelling(p) for p in shown if p.param_type_name == "argument"]
    return "\n\n".join(
        [
            f"### cpet {name}",
            f"```text\n{' '.join(['cpet', name, *arguments])} [OPTIONS]\n```",
            _text(inspect.cleandoc(command.help)),
            *(f"`{_spelling(p)}`\n: {_text(p.help or '')}{_notes(p)}" for p in shown),
        ]
    )


def _spelling(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        name = parameter.metavar or parameter.name.upper()
        return name if parameter.required else f"[{name}]"
    flags = " / ".join(parameter.opts + parameter.secondary_opts)
    value = parameter.metavar or parameter.opts[-1].lstrip("-").upper()
    return flags if parameter.is_flag else f"{flags} {value}"


def _notes(parameter: Any) -> str:
    if parameter.required:
        return " Required."
    default = parameter.default
    unset = default is None or default is False or default in ((), [], "")
    return "" if unset else f" Default: `{getattr(default, 'value', default)}`."


def _text(help_text: str) -> str:
    """Help as Markdown, in which only code, quoted text and flags are set apart."""
    parts = re.split(
        r"(`[^`]*`|(?<!\w)'[^']*'(?!\w)|(?<![\w-])--[a-z][\w-]*)", help_text.replace("\b", "")
    )
    parts[::2] = [re.sub(r"([*_<$\[\\])", r"\\\1", part) for part in parts[::2]]
    parts[1::2] = [f"`{part.strip('`')}`" for part in parts[1::2]]
    return "".join(parts)
