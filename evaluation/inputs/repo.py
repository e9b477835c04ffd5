"""Import a user's files, even where their names are also ours or another agent's.

Each `Repo` loads its files inside a package with a name of its own, and gives them an `__import__`
that looks there. So `from agents.base import …` reaches the user's file, two folders may each have
a `utils.py`, and a new `Repo` reads files that were edited since the last.
"""

from __future__ import annotations

import builtins
import importlib
import importlib.util
import os
import sys
import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from cpet_gym.support import home, import_hooks, origins


@dataclass(frozen=True)
class Source:
    """A module's file and text. A package also has folders, and may have nothing else."""

    file: str | None
    text: bytes = b""
    folders: tuple[str, ...] | None = None


class Repo:
    """A user's code in some folders.

    A pickle of it holds each file read so far, so that a worker runs the same text and needs no
    files.

    Attributes:
        package: The name of the package that its modules are loaded in.
        sources: What has been read, by the name that the user imports it under.
        borrowed: Modules in these folders that the caller had imported, which are used as they are.
    """

    def __init__(self, roots: Iterable[str | os.PathLike[str]]) -> None:
        self.roots = tuple(dict.fromkeys(map(os.path.realpath, roots)))
        self.package = f"cpet_user_{uuid.uuid4().hex[:12]}"
        self.sources: dict[str, Source] = {}
        self.borrowed: dict[str, ModuleType] = {}
        importlib.invalidate_caches()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        sys.modules.update(self.borrowed)

    def load(self, name: str) -> ModuleType:
        """The user's module of this dotted name."""
        import_hooks.serve_package(self)
        return importlib.import_module(f"{self.package}.{name}")

    def spec(self, name: str) -> ModuleSpec | None:
        """How Python should load the user's module `name` inside the package, or None."""
        source = self.find(name)
        if not isinstance(source, Source):
            return source
        self.sources[name] = source
        whole = f"{self.package}.{name}"
        spec = ModuleSpec(whole, _Loader(whole, self, source), origin=source.file)
        spec.has_location = source.file is not None
        spec.submodule_search_locations = None if source.folders is None else [*source.folders]
        return spec

    def folders(self) -> list[str]:
        """The roots, and the user's folders that their code has put on the path."""
        added = (os.path.realpath(folder) for folder in sys.path if isinstance(folder, str))
        inside = tuple(root + os.sep for root in self.roots)
        return [*self.roots] + [
            folder
            for folder in added
            if not (folder in self.roots or origins.is_library(folder) or home.is_checkout(folder))
            and (folder.startswith(inside) or os.path.isdir(os.path.join(folder, "agents")))
        ]

    def find(self, name: str) -> Source | ModuleSpec | None:
        """The source of the user's module `name`, the spec of a compiled one, or None."""
        if name in self.sources:
            return self.sources[name]
        parent, _, leaf = name.rpartition(".")
        if parent:
            folders = list(getattr(self.find(parent), "folders", None) or ())
        else:
            shared = leaf in home.SHARED_NAMES
            folders = [f for f in self.folders() if not (shared and home.is_checkout(f))]
        # Under its bare name, since the spec of a folder looks its parent up among the imported.
        if (spec := PathFinder.find_spec(leaf, folders)) is None:
            return None
        if spec.origin is None:
            parts = (os.path.join(folder, leaf) for folder in folders)
            return Source(None, b"", tuple(filter(os.path.isdir, parts)))
        if not spec.origin.endswith(".py"):
            return importlib.util.spec_from_file_location(f"{self.package}.{name}", spec.origin)
        below = tuple(spec.submodule_search_locations or ()) or None
        return Source(spec.origin, Path(spec.origin).read_bytes(), below)

    def owns(self, name: str) -> bool:
        """Whether an import of `name` means the user's file. An installed library comes first."""
        top, *rest = name.split(".")
        if top in home.SHARED_NAMES:
            return self.find(".".join([top, *rest[:1]])) is not None
        if top in sys.stdlib_module_names or top in self.borrowed:
            return False
        if (loaded := sys.modules.get(top)) is not None and not import_hooks.is_alias(top):
            if not origins.is_users(top):
                return False
            if _file(self.find(top)) == os.path.realpath(loaded.__file__ or ""):
                users = origins.users_modules().items()
                self.borrowed |= {n: m for n, m in users if n.partition(".")[0] == top}
                return False
        if top in self.sources:
            return True
        if (own := self.find(top)) is None:
            return False
        other = import_hooks.installed(top)
        if other is None or other.origin is None:
            return True
        return _file(own) is not None and not origins.is_library(other.origin)

    def _import(
        self, name: str, scope: Any = None, _: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        top = name.partition(".")[0]
        if name == "importlib" and not level:
            builtins.__import__(name, scope, None, fromlist)
            return self._importlib()
        # C code, such as pickle's, passes an empty list and then looks the plain name up.
        if level or fromlist == []:
            return builtins.__import__(name, scope, None, fromlist, level)
        if self.owns(name):
            self.load(name)
            module = builtins.__import__(f"{self.package}.{name}", scope, None, fromlist)
        else:
            module = builtins.__import__(name, scope, None, fromlist)
        return self.load(top) if not fromlist and self.owns(top) else module

    def _importlib(self) -> ModuleType:
        def import_module(name: str, package: str | None = None) -> ModuleType:
            own = not name.startswith(".") and self.owns(name)
            return self.load(name) if own else importlib.import_module(name, package)

        module = ModuleType("importlib")
        vars(module).update(import_module=import_module, __getattr__=importlib.__getattribute__)
        return module


def _file(source: Any) -> str | None:
    file = getattr(source, "file", None) or getattr(source, "origin", None)
    return file and os.path.realpath(file)


class _Loader(SourceFileLoader):
    def __init__(self, name: str, repo: Repo, source: Source) -> None:
        super().__init__(name, source.file or os.path.join(*(source.folders or "")[:1], "__init__"))
        self.repo, self.source = repo, source

    def get_code(self, fullname: str | None = None) -> CodeType:
        # Never from a .pyc file, which misses an edit made within a second of the last.
        return compile(self.source.text, self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": self.repo._import}
        if (name := self.name.partition(".")[2]) in home.SHARED_NAMES:
            vars(module)["__getattr__"] = lambda wanted: self._ours(name, wanted)
        exec(self.get_code(), vars(module))

    def _ours(self, package: str, name: str) -> Any:
        """What the user's `agents` lacks comes from ours, so that they can subclass our agents."""
        if name.startswith("__") or self.repo.find(f"{package}.{name}") is not None:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(package), name)
