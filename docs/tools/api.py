"""The API reference: every name in a package's `__all__`, from its docstring."""

from __future__ import annotations

import ast
import functools
import importlib
import inspect
import pkgutil
from collections.abc import Iterator
from types import ModuleType
from typing import Any

PACKAGES = ("cpet_gym", "agents", "evaluation")


@functools.cache
def public_names() -> dict[str, dict[str, Any]]:
    """The public names of each module. One that is offered twice goes with the shorter path."""
    found: dict[str, dict[str, Any]] = {}
    seen: set[int] = set()
    modules = [module for package in PACKAGES for module in _packages(package)]
    for module in modules:
        names = {name: getattr(module, name) for name in _offered(module)}
        modules += [m for m in names.values() if inspect.ismodule(m) and m not in modules]
        for name, thing in sorted(names.items(), key=lambda e: e[0] != _name(e[1])):
            if not inspect.ismodule(thing) and (id(thing) not in seen or not callable(thing)):
                found.setdefault(module.__name__, {})[name] = thing
                seen.add(id(thing))
    order = sorted(found, key=lambda name: (PACKAGES.index(name.split(".")[0]), name))
    return {name: found[name] for name in order}


def undocumented() -> list[str]:
    """The public functions, classes, methods and properties that have no docstring."""
    missing = []
    for module, names in public_names().items():
        for name, thing in names.items():
            # A dataclass without a docstring is given its signature as one.
            if _name(thing) and (thing.__doc__ or f"{name}(").startswith(f"{name}("):
                missing.append(f"{module}.{name}")
            for member in _members(thing) if inspect.isclass(thing) else ():
                if not inspect.getdoc(getattr(thing, member)):
                    missing.append(f"{module}.{name}.{member}")
    return missing


def page(module: str) -> str:
    """The Markdown page of one module."""
    lines = [f"# {module}", "", inspect.getdoc(importlib.import_module(module)) or "", ""]
    entries = sorted(public_names()[module].items(), key=lambda entry: entry[0].lower())
    for name, thing in entries:
        if inspect.isclass(thing):
            inherited = f"   :inherited-members: {', '.join(_documented_elsewhere(thing))}"
            lines += ["```{eval-rst}", f".. autoclass:: {module}.{name}", inherited, "```", ""]
        elif _name(thing):
            lines += ["```{eval-rst}", f".. autofunction:: {module}.{name}", "```", ""]
        elif isinstance(thing, dict | tuple | list):
            held = ", ".join(f"`{_name(item) or item}`" for item in thing)
            lines += [f"```{{py:data}} {module}.{name}", f"Holds {held}.", "```", ""]
        else:
            lines += ["```{eval-rst}", f".. autodata:: {module}.{name}", "```", ""]
    return "\n".join(lines)


def _documented_elsewhere(kind: type) -> list[str]:
    """The bases whose members a class's entry leaves out: public ones, and other libraries'."""
    public = [thing for names in public_names().values() for thing in names.values()]
    return [
        base.__name__
        for base in kind.__mro__[1:]
        if not base.__module__.startswith(PACKAGES) or any(base is thing for thing in public)
    ]


def _name(thing: Any) -> str | None:
    return thing.__name__ if inspect.isclass(thing) or inspect.isroutine(thing) else None


def _packages(name: str) -> Iterator[ModuleType]:
    yield (package := importlib.import_module(name))
    for found in pkgutil.iter_modules(package.__path__, f"{name}."):
        if found.ispkg and hasattr(inner := importlib.import_module(found.name), "__all__"):
            yield inner


def _offered(module: ModuleType) -> list[str]:
    if hasattr(module, "__all__"):
        return module.__all__
    defined = ast.parse(inspect.getsource(module)).body
    names = [node.name for node in defined if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    return [name for name in names if not name.startswith("_")]


def _members(kind: type) -> Iterator[str]:
    for name, member in vars(kind).items():
        if not name.startswith("_") and (inspect.isroutine(member) or isinstance(member, property)):
            yield name
