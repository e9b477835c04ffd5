"""Offer a repo's modules under their plain names, to code that imports by name.

A pickle says `networks.Actor`, and a registry `"agents.dqn:Agent"`. Neither goes through the
repo's own `__import__`. The names stand for the repo that was used last.
"""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Iterator
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any, Protocol

from cpet_gym.support import home


class Modules(Protocol):
    """What this needs of a `Repo`."""

    def find(self, name: str) -> Any: ...

    def owns(self, name: str) -> bool: ...

    def load(self, name: str) -> ModuleType: ...


class _Aliases(MetaPathFinder, Loader):
    def __init__(self) -> None:
        self.repo: Modules | None = None
        self.given: dict[str, ModuleType] = {}

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        parent, shared = name.rpartition(".")[0], name.partition(".")[0] in home.SHARED_NAMES
        if self.repo is None or (parent and not shared and not is_alias(parent)):
            return None
        if shared and not is_alias(parent) and (not parent or PathFinder.find_spec(name, path)):
            return None
        # What the path itself offers is imported as ever, and so stays the caller's.
        if not parent and installed(name) is not None:
            return None
        own = self.repo.owns(name) and self.repo.find(name) is not None
        return ModuleSpec(name, self) if own else None

    def exec_module(self, module: ModuleType) -> None:
        assert self.repo is not None
        name = module.__name__
        del sys.modules[name]
        sys.modules[name] = self.given[name] = self.repo.load(name)


_aliases = _Aliases()


def is_alias(name: str) -> bool:
    """Whether the imported module of this name is a repo's."""
    return name in _aliases.given and sys.modules.get(name) is _aliases.given[name]


def installed(name: str) -> ModuleSpec | None:
    """What Python would import under this top-level name, were there no repo."""
    finders = (f for f in sys.meta_path if f is not _aliases and hasattr(f, "find_spec"))
    return next(filter(None, (finder.find_spec(name, None) for finder in finders)), None)


def switch(repo: Modules | None) -> None:
    """Take back the plain names that another repo holds."""
    if repo is _aliases.repo:
        return
    for name in list(filter(is_alias, _aliases.given)):
        module, (parent, _, leaf) = sys.modules.pop(name), name.rpartition(".")
        if not is_alias(parent) and vars(sys.modules.get(parent, sys)).get(leaf) is module:
            delattr(sys.modules[parent], leaf)
    _aliases.repo, _aliases.given = repo, {}
    if _aliases not in sys.meta_path:
        sys.meta_path.insert(0, _aliases)


@contextlib.contextmanager
def reaching(repo: Modules) -> Iterator[None]:
    """Switch to `repo`. Meanwhile, what a module of ours lacks comes from its namesake there."""
    switch(repo)
    clashes = [top for top in home.SHARED_NAMES if repo.owns(top)]
    names = [n for n in sys.modules if n.partition(".")[0] in clashes] if clashes else []
    with contextlib.ExitStack() as stack:
        for name in names:
            if not is_alias(name) and repo.find(name) is not None:
                stack.enter_context(_backed(vars(sys.modules[name]), repo, name))
        yield


@contextlib.contextmanager
def _backed(ours: dict[str, Any], repo: Modules, name: str) -> Iterator[None]:
    before = ours.get("__getattr__")

    def find(wanted: str) -> Any:
        if not wanted.startswith("__") and wanted in vars(theirs := repo.load(name)):
            return getattr(theirs, wanted)
        if before is None:
            raise AttributeError(f"module {name!r} has no attribute {wanted!r}")
        return before(wanted)

    ours["__getattr__"] = functools.wraps(before)(find) if before else find
    try:
        yield
    finally:
        del ours["__getattr__"]
        ours.update({"__getattr__": before} if before else {})
