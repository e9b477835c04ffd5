"""Import a user's files, even where their names are also ours or another agent's.

A `Repo` is a user's code in some folders. Its modules are reached in three ways:

1. By its private package. The user's `agents/base.py` is loaded as `cpet_user_….agents.base`. So
   two folders may each have a `utils.py`, and a new `Repo` reads files that were edited since the
   last. `_PrivatePackages` finds those modules.
2. By the imports in its own files. Each has the repo's `__import__`, which sends a name that the
   repo `owns` to the private package, and any other to Python.
3. By plain names, from code that is not the user's. A pickle says `networks.Actor`, and a registry
   `"agents.dqn:Agent"`. `_PlainNames` gives them the modules of the repo that is `reaching`.
"""

from __future__ import annotations

import builtins
import contextlib
import importlib
import importlib.util
import os
import sys
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from cpet_gym.support import home, origins

_KEPT_REPOS = 32
"""The repos whose modules stay imported. An older one imports its own again if it is used."""


@dataclass(frozen=True)
class Source:
    """A module of a repo.

    Attributes:
        file: None for a folder without an `__init__.py`.
        text: What runs. None for a compiled module, which Python loads from its file.
        folders: Where a package's modules are. None if this is no package.
    """

    file: str | None
    text: bytes | None = b""
    folders: tuple[str, ...] | None = None


class Repo:
    """A user's code in some folders.

    A pickle of it holds each file read so far, so that a worker runs the same text and needs no
    files.

    Attributes:
        package: The name of its private package.
        sources: What has been read, by the name that the user imports it under.
        borrowed: Modules in these folders that the caller had imported, which are used as they are.
    """

    def __init__(self, roots: Iterable[str | os.PathLike[str]]) -> None:
        self.roots = tuple(dict.fromkeys(map(os.path.realpath, roots)))
        self.package = f"cpet_user_{uuid.uuid4().hex[:12]}"
        self.sources: dict[str, Source] = {}
        self.borrowed: dict[str, ModuleType] = {}
        self._added_folders: dict[tuple[str, ...], list[str]] = {}
        importlib.invalidate_caches()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        sys.modules.update(self.borrowed)

    def load(self, name: str) -> ModuleType:
        """The user's module of this dotted name."""
        _private_packages.serve(self)
        return importlib.import_module(f"{self.package}.{name}")

    def find(self, name: str) -> Source | None:
        """The user's module of this dotted name, or None if there is none. Nothing runs."""
        if name in self.sources:
            return self.sources[name]
        parent, _, leaf = name.rpartition(".")
        folders = self._folders_of(parent) if parent else self._top_folders(leaf)
        # Under its bare name, since the spec of a folder looks its parent up among the imported.
        spec = PathFinder.find_spec(leaf, folders)
        if spec is None:
            return None
        if spec.origin is None:
            parts = [os.path.join(folder, leaf) for folder in folders]
            return Source(None, folders=tuple(filter(os.path.isdir, parts)))
        text = Path(spec.origin).read_bytes() if spec.origin.endswith(".py") else None
        return Source(spec.origin, text, tuple(spec.submodule_search_locations or ()) or None)

    def _folders_of(self, package: str) -> list[str]:
        source = self.find(package)
        return [] if source is None else list(source.folders or ())

    def _top_folders(self, name: str) -> list[str]:
        """Where a top-level module may be: the roots, and what the user's code put on the path."""
        path = tuple(folder for folder in sys.path if isinstance(folder, str))
        if path not in self._added_folders:  # Each trial asks, and the disk is slow.
            self._added_folders[path] = [*filter(self._is_added, map(os.path.realpath, path))]
        folders = [*self.roots, *self._added_folders[path]]
        if name in home.SHARED_NAMES:
            return [folder for folder in folders if not home.is_checkout(folder)]
        return folders

    def _is_added(self, folder: str) -> bool:
        """Whether a folder on the path is the user's: below a root, or with an `agents` in it."""
        if folder in self.roots or origins.is_library(folder) or home.is_checkout(folder):
            return False
        is_below_a_root = any(folder.startswith(root + os.sep) for root in self.roots)
        return is_below_a_root or os.path.isdir(os.path.join(folder, "agents"))

    def owns(self, name: str) -> bool:
        """Whether an import of `name` means the user's file.

        docs/how-to/use-your-own-repo.md gives the order: under our two names the user's modules
        come first, and under any other the standard library and installed packages do.
        """
        top = name.partition(".")[0]
        if top in home.SHARED_NAMES:
            package_and_module = ".".join(name.split(".")[:2])
            return self.find(package_and_module) is not None
        if top in sys.stdlib_module_names or top in self.borrowed:
            return False

        if sys.modules.get(top) is not None and not is_alias(top):
            is_library = not origins.is_users(top)
            if is_library or self._borrow(top):
                return False

        if top in self.sources:
            return True
        source, other = self.find(top), installed(top)
        if source is None:
            return False
        if other is None or other.origin is None:
            return True
        # A plain folder of the user's gives way to any real module, and a file only to a library.
        return source.file is not None and not origins.is_library(other.origin)

    def _borrow(self, top: str) -> bool:
        """Use the caller's module `top` as it stands, if it is this repo's file. Says if it is."""
        source, imported = self.find(top), sys.modules[top].__file__
        if source is None or source.file is None or imported is None:
            return False
        if os.path.realpath(source.file) != os.path.realpath(imported):
            return False
        for name, module in origins.users_modules().items():
            if name.partition(".")[0] == top:
                self.borrowed[name] = module
        return True

    def import_statement(
        self, name: str, scope: Any = None, _locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        """The `__import__` of the repo's files."""
        # C code, such as pickle's, passes an empty list and then looks the plain name up.
        is_relative, is_from_c = level > 0, fromlist == []
        if name == "importlib" and not is_relative:
            builtins.__import__(name, scope, None, fromlist)
            return self._importlib()
        if is_relative or is_from_c:
            return builtins.__import__(name, scope, None, fromlist, level)

        if self.owns(name):
            self.load(name)
            module = builtins.__import__(f"{self.package}.{name}", scope, None, fromlist)
        else:
            module = builtins.__import__(name, scope, None, fromlist)
        # `import a.b` binds the name `a`, and `from a.b import c` reads from `a.b`.
        top = name.partition(".")[0]
        return self.load(top) if not fromlist and self.owns(top) else module

    def _importlib(self) -> ModuleType:
        """`importlib`, but its `import_module` reaches what an import statement would."""

        def import_module(name: str, package: str | None = None) -> ModuleType:
            is_own = not name.startswith(".") and self.owns(name)
            return self.load(name) if is_own else importlib.import_module(name, package)

        module = ModuleType("importlib")
        vars(module).update(import_module=import_module, __getattr__=importlib.__getattribute__)
        return module


class _PrivatePackages(MetaPathFinder):
    """Finds the modules inside each repo's private package."""

    def __init__(self) -> None:
        self._repos: dict[str, Repo] = {}  # By the names of their packages, oldest first.

    def serve(self, repo: Repo) -> None:
        """From now on, `repo`'s modules import inside its package."""
        self._repos[repo.package] = repo
        if repo.package not in sys.modules:
            sys.modules[repo.package] = ModuleType(repo.package)
            sys.modules[repo.package].__path__ = []
        if len(self._repos) > _KEPT_REPOS:
            oldest = next(iter(self._repos))
            del self._repos[oldest]
            for name in [name for name in sys.modules if name.partition(".")[0] == oldest]:
                del sys.modules[name]
        home.install(self)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, plain_name = name.partition(".")
        if package not in self._repos or not plain_name:
            return None
        repo = self._repos[package]
        source = repo.find(plain_name)
        if source is None:
            return None
        if source.text is None:
            return importlib.util.spec_from_file_location(name, source.file)

        repo.sources[plain_name] = source
        spec = ModuleSpec(name, _Loader(name, repo, source), origin=source.file)
        spec.has_location = source.file is not None
        spec.submodule_search_locations = None if source.folders is None else [*source.folders]
        return spec


class _Loader(SourceFileLoader):
    """Runs a module's text as the repo read it, with the repo's `__import__`."""

    def __init__(self, name: str, repo: Repo, source: Source) -> None:
        super().__init__(name, source.file or "<a folder>")
        self.repo, self.source = repo, source

    def get_code(self, fullname: str | None = None) -> CodeType:
        # Never from a .pyc file, which misses an edit made within a second of the last.
        return compile(self.source.text or b"", self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": self.repo.import_statement}
        plain_name = self.name.partition(".")[2]
        if plain_name in home.SHARED_NAMES:
            vars(module)["__getattr__"] = lambda wanted: self._from_ours(plain_name, wanted)
        exec(self.get_code(), vars(module))

    def _from_ours(self, package: str, name: str) -> Any:
        """What the user's `agents` lacks comes from ours, so that they can subclass our agents."""
        ours = vars(importlib.import_module(package))
        if name.startswith("__") or name not in ours or self.repo.find(f"{package}.{name}"):
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return ours[name]


class _PlainNames(MetaPathFinder, Loader):
    """Gives one repo's modules under their plain names. Such a name is an alias.

    Attributes:
        repo: The one that was used last.
        aliases: The modules given so far.
    """

    def __init__(self) -> None:
        self.repo: Repo | None = None
        self.aliases: dict[str, ModuleType] = {}

    def switch(self, repo: Repo) -> None:
        """Take back the aliases of any other repo, and serve this one."""
        if repo is self.repo:
            return
        for name in list(filter(is_alias, self.aliases)):
            module = sys.modules.pop(name)
            parent, _, leaf = name.rpartition(".")
            # Python has also made it an attribute of its parent, which may be a package of ours.
            is_attribute = getattr(sys.modules.get(parent), "__dict__", {}).get(leaf) is module
            if is_attribute and not is_alias(parent):
                delattr(sys.modules[parent], leaf)
        self.repo, self.aliases = repo, {}
        home.install(self)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if self.repo is None or not _is_free(name, path):
            return None
        is_own = self.repo.owns(name) and self.repo.find(name) is not None
        return ModuleSpec(name, self) if is_own else None

    def exec_module(self, module: ModuleType) -> None:
        assert self.repo is not None
        name = module.__name__
        del sys.modules[name]
        sys.modules[name] = self.aliases[name] = self.repo.load(name)


def _is_free(name: str, path: Any) -> bool:
    """Whether `name` may become an alias. What Python would find by itself stays the caller's."""
    parent = name.rpartition(".")[0]
    is_shared = name.partition(".")[0] in home.SHARED_NAMES
    if not parent:
        return not is_shared and installed(name) is None
    if is_alias(parent):
        return True
    return is_shared and PathFinder.find_spec(name, path) is None


_private_packages, _plain_names = _PrivatePackages(), _PlainNames()


def is_alias(name: str) -> bool:
    """Whether the imported module of this name is a repo's."""
    return name in _plain_names.aliases and sys.modules.get(name) is _plain_names.aliases[name]


def installed(name: str) -> ModuleSpec | None:
    """What Python would import under this top-level name, were there no repo."""
    for finder in sys.meta_path:
        if finder is not _plain_names and hasattr(finder, "find_spec"):
            spec = finder.find_spec(name, None)
            if spec is not None:
                return spec
    return None


@contextlib.contextmanager
def reaching(repo: Repo) -> Iterator[None]:
    """Let pickles and libraries, which import by the plain name, find the modules of `repo`.

    A module of ours keeps its name, as `agents.policy` does. So meanwhile, what it lacks comes from
    the user's module of that name.
    """
    _plain_names.switch(repo)
    imported = []
    for top in filter(repo.owns, home.SHARED_NAMES):
        imported += [name for name in sys.modules if name.partition(".")[0] == top]
    with contextlib.ExitStack() as stack:
        for name in imported:
            if not is_alias(name) and repo.find(name) is not None:
                stack.enter_context(_backed_by(repo, name))
        yield


@contextlib.contextmanager
def _backed_by(repo: Repo, name: str) -> Iterator[None]:
    ours = vars(sys.modules[name])
    our_fallback = ours.get("__getattr__")

    def find(wanted: str) -> Any:
        if not wanted.startswith("__") and wanted in vars(repo.load(name)):
            return getattr(repo.load(name), wanted)
        if our_fallback is None:
            raise AttributeError(f"module {name!r} has no attribute {wanted!r}")
        return our_fallback(wanted)

    ours["__getattr__"] = find
    try:
        yield
    finally:
        del ours["__getattr__"]
        if our_fallback is not None:
            ours["__getattr__"] = our_fallback
