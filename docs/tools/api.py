"""The API reference: the names that docs/reference/api.md lists, each with its docstring."""

from __future__ import annotations

import functools
import importlib
import inspect
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from docs.tools import ROOT

PACKAGES = ("cpet_gym", "agents", "evaluation")

_ROW = re.compile(r"^\| (.+?) \| (`.+?`) \| (`.+`) \|$", re.M)


class Row(NamedTuple):
    """A row of the list. Each of its modules offers each of its names."""

    purpose: str
    modules: list[str]
    names: list[str]


@functools.cache
def parts() -> dict[str, list[Row]]:
    """The rows under each heading of the list."""
    text, found = (ROOT / "docs/reference/api.md").read_text("utf-8"), {}
    for part in text.split("\n## ")[1:]:
        rows = [Row(row[0], _in_code(row[1]), _in_code(row[2])) for row in _ROW.findall(part)]
        found[part.partition("\n")[0]] = rows
    return found


def _in_code(cell: str) -> list[str]:
    return re.findall(r"`(.+?)`", cell)


@functools.cache
def public_names() -> dict[str, Any]:
    """Each public thing, under each of its dotted names."""
    return {
        f"{module}.{name}": getattr(importlib.import_module(module), name)
        for rows in parts().values()
        for row in rows
        for module in row.modules
        for name in row.names
    }


def undocumented() -> list[str]:
    """The public functions, classes, methods and properties that have no docstring."""
    missing = []
    for path, thing in public_names().items():
        # A dataclass without a docstring is given its signature as one.
        signature = f"{_name(thing)}("
        if _name(thing) and (thing.__doc__ or signature).startswith(signature):
            missing.append(path)
        bare = [member for member in members(thing) if not inspect.getdoc(getattr(thing, member))]
        missing += [f"{path}.{member}" for member in bare]
    return missing


def pages() -> dict[str, str]:
    """The Markdown page of each part of the list, by its file's name."""
    found = {}
    for title, rows in parts().items():
        lines = [f"# {title}", ""]
        for row in rows:
            lines += [f"## {row.purpose}", "", f"From `{row.modules[0]}`.", ""]
            lines += [_entry(f"{row.modules[0]}.{name}") for name in row.names]
        file = title.lower().replace("'", "").replace(" ", "-")
        found[f"{file}.md"] = "\n".join(lines)
    return found


def linked(text: str) -> str:
    """The list's page, in which each name is a link to its entry."""

    def row(match: re.Match[str]) -> str:
        module = _in_code(match[2])[0]
        links = [f"{{py:obj}}`~{module}.{name}`" for name in _in_code(match[3])]
        return f"| {match[1]} | {match[2]} | {', '.join(links)} |"

    return _ROW.sub(row, text)


def _entry(path: str) -> str:
    thing = public_names()[path]
    if isinstance(thing, dict | tuple | list):
        held = ", ".join(f"`{_name(item) or item}`" for item in thing)
        return f"```{{py:data}} {path}\nHolds {held}.\n```\n"
    if inspect.isclass(thing):
        inherited = ", ".join(_documented_elsewhere(thing))
        directive = f".. autoclass:: {path}\n   :inherited-members: {inherited}"
    else:
        directive = f".. {'autofunction' if _name(thing) else 'autodata'}:: {path}"
    return f"```{{eval-rst}}\n{directive}\n```\n"


def _documented_elsewhere(kind: type) -> list[str]:
    """The bases whose members a class's entry leaves out: public ones, and other libraries'."""
    public = public_names().values()
    return [
        base.__name__
        for base in kind.__mro__[1:]
        if not base.__module__.startswith(PACKAGES) or any(base is thing for thing in public)
    ]


def _name(thing: Any) -> str | None:
    return thing.__name__ if inspect.isclass(thing) or inspect.isroutine(thing) else None


def members(thing: Any) -> Iterator[str]:
    """The public methods and properties that a class itself defines."""
    for name, member in vars(thing).items() if inspect.isclass(thing) else ():
        if not name.startswith("_") and (inspect.isroutine(member) or isinstance(member, property)):
            yield name
