"""Read off what defines a user's object: its options, its code, its data and the files it imports.

Each answer is the same in any process, and in every release: stored folders hold them. What cannot
be read that way is left out here, and `contents` reads it.
"""

from __future__ import annotations

import ast
import contextlib
import functools
import hashlib
import importlib.util
import inspect
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType
from typing import Any

from evaluation.inputs.repo import Repo, Source

_DEPTH = 6
_OURS = frozenset({"agents", "cpet_gym", "evaluation"})


def digest(data: bytes) -> str:
    """The SHA-256 of `data`, in hexadecimal."""
    return hashlib.sha256(data).hexdigest()


def options(thing: object) -> dict[str, Any]:
    """The constructor's arguments that `thing` keeps as `name` or `_name`, as plain data."""
    found = {}
    with contextlib.suppress(ValueError, TypeError):
        for name in inspect.signature(type(thing)).parameters:
            kept = next((each for each in (name, f"_{name}") if hasattr(thing, each)), None)
            if kept is not None:
                found[name] = plain(getattr(thing, kept))
    return found


def code(thing: Any) -> str | None:
    """A digest of a class's or a function's code, or None where Python cannot find it."""
    # A lambda's source is its whole line, which may well hold `trials=` too.
    if getattr(thing, "__name__", "") != "<lambda>":
        with contextlib.suppress(OSError, TypeError):
            return digest(inspect.getsource(thing).encode())
    return _compiled(thing.__code__) if inspect.isfunction(thing) else None


def contents(thing: Any, depth: int = _DEPTH) -> Any:
    """`plain`, but an object gives its weights, or else its class's code and its attributes."""
    if hasattr(thing, "state_dict") and not isinstance(thing, type):
        return plain(thing.state_dict(), depth)
    if inspect.isroutine(thing) or isinstance(thing, functools.partial):
        return plain(thing, depth)
    return [code(type(thing)), plain(getattr(thing, "__dict__", None), depth)]


def plain(value: Any, depth: int = _DEPTH) -> Any:
    """`value` as JSON data. A function gives its code and what it has captured. Other objects,
    such as generators and environments, give None: their state moves as trials run."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if not depth or isinstance(value, type):
        return None
    inner = functools.partial(plain, depth=depth - 1)
    if callable(getattr(value, "tolist", None)):
        return inner(value.tolist(), depth=_DEPTH)
    if isinstance(value, Mapping):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if isinstance(value, functools.partial):
        return inner([value.func, value.args, value.keywords])
    if inspect.ismethod(value):
        return [code(value.__func__), contents(value.__self__, depth - 1)]
    if inspect.isfunction(value):
        captured = []
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # The cell is still empty.
                captured.append(cell.cell_contents)
        return [code(value), inner([*captured, value.__defaults__, value.__kwdefaults__])]
    return None


def _compiled(unit: CodeType) -> str:
    constants = [_compiled(c) if isinstance(c, CodeType) else plain(c) for c in unit.co_consts]
    return digest(unit.co_code + repr((constants, unit.co_names)).encode())


def neighbours(path: Path) -> dict[str, str]:
    """Digests of the files in `path`'s folder that it imports, directly or not, by their names."""
    folder, waiting, sources = path.parent, [path], {}
    while waiting:
        if (file := waiting.pop()) in sources:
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
        source = repo.find(name := waiting.pop())
        if not isinstance(source, Source) or source.file is None:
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
