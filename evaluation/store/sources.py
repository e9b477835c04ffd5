"""Digests of source code: of a class or a function, and of the files that a file imports."""

from __future__ import annotations

import ast
import contextlib
import hashlib
import importlib.util
import inspect
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cpet_gym.support import origins
from evaluation.inputs.repo import Repo

_OURS = frozenset({"agents", "cpet_gym", "evaluation"})


def digest(data: bytes) -> str:
    """The SHA-256 of `data`, in hexadecimal."""
    return hashlib.sha256(data).hexdigest()


def source_digest(thing: Any) -> str | None:
    """A digest of a class's or a function's source, or None where Python cannot find it."""
    # A lambda's source is its whole line, which may well hold `trials=` too.
    if getattr(thing, "__name__", "") == "<lambda>":
        return None
    try:
        return digest(inspect.getsource(thing).encode())
    except (OSError, TypeError):
        return None


def neighbours(path: Path) -> dict[str, str]:
    """Digests of the files in `path`'s folder that it imports, directly or not, by their names."""
    folder, waiting, sources = path.parent, [path], {}
    while waiting:
        file = waiting.pop()
        if file in sources:
            continue
        with contextlib.suppress(OSError, SyntaxError, ValueError):
            sources[file] = file.read_bytes()
            tops = {name.partition(".")[0] for name in _imported(sources[file])}
            for name in tops - _OURS - {""}:
                waiting += [folder / f"{name}.py", *(folder / name).rglob("*.py")]
    sources.pop(path, None)
    return {file.relative_to(folder).as_posix(): digest(text) for file, text in sources.items()}


def imported_files(repo: Repo, path: Path) -> dict[str, str]:
    """As `neighbours`, for the files anywhere in `repo` that `path` imports or has loaded."""
    waiting, found = list(repo.sources), {}
    met = set(waiting)
    while waiting:
        name = waiting.pop()
        source = repo.find(name)
        if source is None or source.file is None or source.text is None:
            continue
        if origins.is_library(source.file):  # As cpet_gym is, when the user works in a clone.
            continue
        if source.file != str(path):
            with contextlib.suppress(ValueError):  # It is on another drive.
                found[Path(os.path.relpath(source.file, path.parent)).as_posix()] = source.text
        package = name if source.folders is not None else name.rpartition(".")[0]
        with contextlib.suppress(SyntaxError, ValueError):
            for imported in _imported(source.text):
                # Inside the repo's package, a file at the top may have relative imports too.
                with contextlib.suppress(ImportError):
                    whole = importlib.util.resolve_name(imported, f"_.{package}".rstrip("."))
                    parts = whole.removeprefix("_.").split(".")
                    new = {".".join(parts[: end + 1]) for end in range(len(parts))} - met
                    met |= new
                    waiting += new
    return {name: digest(text) for name, text in found.items()}


def _imported(source: bytes) -> Iterator[str]:
    """Each name that an import may take for a module. A relative one starts with its dots."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = "." * node.level + (f"{node.module}." if node.module else "")
            yield from (start + alias.name for alias in node.names)
