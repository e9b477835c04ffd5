"""Every finder that cpet-gym puts on `sys.meta_path`. There are three, each with a narrow question.

- `_HiddenFiles` raises a clear error where our `agents` or `evaluation` hides a user's file.
  `import agents` installs it.
- `_RepoPackages` finds a user's files inside the private package that their repo is loaded as.
- `_PlainNames` offers those same modules under their plain names, to code that imports by name.

The last two are installed when a user first names a file or a module of their own.
"""

from __future__ import annotations

import contextlib
import functools
import os
import sys
from collections.abc import Iterator
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any, Protocol

from cpet_gym.support import home

_KEPT_REPOS = 32
"""The repos whose modules stay imported. An older one imports its own again if it is used."""


class Modules(Protocol):
    """What the hooks need of a user's repo: `evaluation.inputs.repo.Repo` describes each member."""

    package: str

    def find(self, name: str) -> Any: ...

    def owns(self, name: str) -> bool: ...

    def load(self, name: str) -> ModuleType: ...

    def spec(self, name: str) -> ModuleSpec | None: ...


class _HiddenFiles(MetaPathFinder):
    """Says so when an import means a user's file in a folder that our package hides."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        top, _, rest = name.partition(".")
        is_just_below_ours = top in home.SHARED_NAMES and rest and "." not in rest
        if not is_just_below_ours or PathFinder.find_spec(name, path):
            return None
        for folder in sys.path:
            file = os.path.join(folder, top, f"{rest}.py")
            if os.path.isfile(file) and not home.is_checkout(folder):
                raise home.clash(top, os.path.abspath(file))
        return None


class _RepoPackages(MetaPathFinder):
    """Asks a repo for the modules of its package.

    Attributes:
        repos: By the names of their packages, oldest first.
    """

    def __init__(self) -> None:
        self.repos: dict[str, Modules] = {}

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, own = name.partition(".")
        if package not in self.repos or not own:
            return None
        return self.repos[package].spec(own)


class _PlainNames(MetaPathFinder, Loader):
    """A pickle says `networks.Actor`, and a registry `"agents.dqn:Agent"`. Neither goes through a
    repo's own `__import__`, so this gives them the repo's module under that name: an alias.

    Attributes:
        repo: The one that was used last, which the names stand for.
        given: The aliases so far.
    """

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


_hidden_files = _HiddenFiles()
_repo_packages = _RepoPackages()
_plain_names = _PlainNames()


def _install(hook: MetaPathFinder) -> None:
    if hook not in sys.meta_path:
        sys.meta_path.insert(0, hook)


def explain_hidden_files() -> None:
    """From now on, `from agents.base import …` does not silently skip a user's `agents/base.py`."""
    _install(_hidden_files)


def serve_package(repo: Modules) -> None:
    """From now on, `repo`'s modules import inside its package."""
    repos = _repo_packages.repos
    repos[repo.package] = repo
    if repo.package not in sys.modules:
        sys.modules[repo.package] = ModuleType(repo.package)
        sys.modules[repo.package].__path__ = []
    if len(repos) > _KEPT_REPOS:
        oldest = next(iter(repos))
        del repos[oldest]
        for name in [name for name in sys.modules if name.partition(".")[0] == oldest]:
            del sys.modules[name]
    _install(_repo_packages)


def is_alias(name: str) -> bool:
    """Whether the imported module of this name is a repo's."""
    return name in _plain_names.given and sys.modules.get(name) is _plain_names.given[name]


def installed(name: str) -> ModuleSpec | None:
    """What Python would import under this top-level name, were there no repo."""
    finders = (f for f in sys.meta_path if f is not _plain_names and hasattr(f, "find_spec"))
    return next(filter(None, (finder.find_spec(name, None) for finder in finders)), None)


def switch(repo: Modules | None) -> None:
    """Take back the plain names that another repo holds."""
    if repo is _plain_names.repo:
        return
    for name in list(filter(is_alias, _plain_names.given)):
        module, (parent, _, leaf) = sys.modules.pop(name), name.rpartition(".")
        if not is_alias(parent) and vars(sys.modules.get(parent, sys)).get(leaf) is module:
            delattr(sys.modules[parent], leaf)
    _plain_names.repo, _plain_names.given = repo, {}
    _install(_plain_names)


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
        if not wanted.startswith("__") and wanted in vars(repo.load(name)):
            return getattr(repo.load(name), wanted)
        if before is None:
            raise AttributeError(f"module {name!r} has no attribute {wanted!r}")
        return before(wanted)

    ours["__getattr__"] = functools.wraps(before)(find) if before else find
    try:
        yield
    finally:
        del ours["__getattr__"]
        ours.update({"__getattr__": before} if before else {})
