"""Tell a user's own code, which may change between two runs, from the installed libraries."""

from __future__ import annotations

import os
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from types import CodeType, ModuleType

from cpet_gym.support import home

_INSTALLED = frozenset({"site-packages", "dist-packages"})
_ALWAYS_LIBRARIES = frozenset(
    {"cloudpickle", "gymnasium", "joblib", "numpy", "sb3_contrib", "stable_baselines3", "torch"}
)
"""Even when installed from a checkout: we compare classes with theirs."""


@cache
def is_library(path: str) -> bool:
    """Whether this file or folder is part of Python, of an installed package or of cpet-gym."""
    path = os.path.realpath(path)
    folders = [os.path.realpath(sysconfig.get_path(name)) for name in ("stdlib", "platstdlib")]
    folders += [str(home.HOME / name) for name in ("cpet_gym", *home.SHARED_NAMES)]
    inside = any((path + os.sep).startswith(folder + os.sep) for folder in folders)
    return inside or not _INSTALLED.isdisjoint(path.split(os.sep))


def is_users(module: str | None) -> bool:
    """Whether the module of this name is a user's own. A script and a notebook are."""
    top = str(module).partition(".")[0]
    if top in _ALWAYS_LIBRARIES or module is None:
        return False
    if top == "__main__" or (loaded := sys.modules.get(module)) is None:
        return top not in sys.stdlib_module_names
    return (place := _place(loaded)) is not None and not is_library(place)


def users_modules() -> dict[str, ModuleType]:
    """The user's modules that are imported, but for the script and packages with compiled parts."""
    loaded = {
        name: module
        for name, module in list(sys.modules.items())
        if name not in ("__main__", "__mp_main__") and _place(module) and is_users(name)
    }
    compiled = {
        name.partition(".")[0]
        for name, module in loaded.items()
        if str(_place(module)).endswith(tuple(EXTENSION_SUFFIXES))
    }
    return {name: m for name, m in loaded.items() if name.partition(".")[0] not in compiled}


def units(unit: CodeType) -> Iterator[CodeType]:
    """Compiled code, and the functions and comprehensions inside it."""
    yield unit
    for constant in unit.co_consts:
        if isinstance(constant, CodeType):
            yield from units(constant)


def names(unit: CodeType) -> set[str]:
    """Every global, attribute or module that compiled code names."""
    return {name for each in units(unit) for name in each.co_names}


def _place(module: object) -> str | None:
    attributes = vars(module) if type(module) is ModuleType else {}
    file = attributes.get("__file__")
    if file is None and isinstance(folders := attributes.get("__path__"), list):
        file = next(iter(folders), None)
    return file if isinstance(file, str) and os.path.isabs(file) else None
