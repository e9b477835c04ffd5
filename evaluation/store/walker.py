"""Digests of all that an agent is made of: source files, and what an object can reach.

The walker reads data, weights, globals and code. Its digests are the same in any process.
Generators, open files, locks and the like hold nothing that defines an agent, and count as absent.
What cannot be read is listed.
"""

from __future__ import annotations

import ast
import contextlib
import copyreg
import dis
import enum
import functools
import hashlib
import importlib.util
import inspect
import os
from collections import deque
from collections.abc import Iterator, Mapping, Set
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

from agents.policy.calling import is_module
from agents.policy.standin import peel
from cpet_gym.support import origins
from cpet_gym.support.origins import names, units
from evaluation.inputs.repo import Repo

WEIGHT_FILES = (
    *(".ckpt", ".h5", ".joblib", ".keras", ".npy", ".npz"),
    *(".onnx", ".pkl", ".pt", ".pth", ".safetensors", ".zip"),
)

_IDLE = (
    *("_abc.", "_io.", "_random.", "_thread.", "builtins.NoneType", "builtins.generator"),
    *("concurrent.", "itertools.", "logging.", "multiprocessing.", "os._Environ", "queue."),
    *("random.", "tempfile.", "threading.", "typing.", "weakref.", "rich.", "tqdm.", "wandb."),
    *("gymnasium.envs.registration.", "numpy.random.", "torch._C.Generator", "torch.device"),
    *("torch.distributions.", "torch.optim.", "torch.utils.", "stable_baselines3.common.logger."),
)
"""The kinds of object that define no agent, by the start of their dotted names."""

_SCALARS = int | float | complex | bytes | range | slice | np.dtype | np.generic
_MAX_OBJECTS = 200_000
"""A walk gives up here, after some seconds, and lists the rest as unread."""

_MODULE_DEPTH = 5
"""How many dots a global such as `package.settings.RATE` may have. Modules can hold each other."""

_OURS = frozenset({"agents", "cpet_gym", "evaluation"})


class Walker:
    """Reads one agent, or one wrapper's arguments.

    Args:
        folder: Paths count from here, so that a repo may move.

    Attributes:
        unread: What could not be read.
    """

    def __init__(self, folder: str = "") -> None:
        self.unread: set[str] = set()
        self._folder = folder
        self._functions: list[tuple[FunctionType, set[str]]] = []
        self._out = hashlib.sha256()
        self._seen: dict[int, tuple[str, Any]] = {}
        self._globals: deque[tuple[str, Any]] = deque()

    def digest(self, thing: Any) -> str:
        """A digest of the data that `thing` holds, without its code and the globals of that."""
        outer, self._out = self._out, hashlib.sha256()
        try:
            self._read(thing)
            return self._out.hexdigest()
        finally:
            self._out = outer

    def attributes(self, thing: Any, skipped: Set[str] = frozenset()) -> dict[str, str]:
        """A digest of each attribute, but for the idle ones and those in `skipped`."""
        found = dict(getattr(thing, "__dict__", {}))
        for kind in type(thing).__mro__:
            slots = (name for name, v in vars(kind).items() if inspect.ismemberdescriptor(v))
            if "__slots__" in vars(kind):
                found |= {name: getattr(thing, name, None) for name in slots}
        counted = sorted(name for name in found.keys() - skipped if not _is_idle(found[name]))
        return {name: self.digest(found[name]) for name in counted}

    def globals(self) -> dict[str, str]:
        """A digest of each global variable that the code met so far reads, directly or not."""
        found: dict[str, set[str]] = {}
        while self._globals:
            name, value = self._globals.popleft()
            found.setdefault(name, set()).add(self.digest(value))
        return {name: self.digest(digests) for name, digests in found.items()}

    def code(self) -> str | None:
        """A digest of the user's bytecode met so far. It differs between versions of Python."""
        digests = frozenset(each for _, compiled in self._functions for each in compiled)
        return self.digest(digests) if digests else None

    def source(self) -> str:
        """As `code`, but the same under any version of Python, for functions that have a source."""
        digests: set[str] = set()
        for function, compiled in self._functions:
            text = source_digest(function)
            digests |= compiled if text is None else {text}
        return self.digest(digests)

    def _write(self, *parts: Any) -> None:
        self._out.update(ascii(parts).encode())

    def _read(self, thing: Any) -> None:
        if _is_idle(thing):
            self._write(None)
        elif isinstance(thing, enum.Enum):
            self._read((thing.name, thing.value))
        elif isinstance(thing, str | os.PathLike):
            self._text(os.fsdecode(thing))
        elif isinstance(thing, _SCALARS):
            self._write(thing)
        elif len(self._seen) > _MAX_OBJECTS:
            self.unread.add(f"more than {_MAX_OBJECTS:,} objects")
        else:
            if id(thing) not in self._seen:
                self._seen[id(thing)] = "itself", thing
                outer, self._out = self._out, hashlib.sha256()
                try:
                    self._compound(thing)
                except Exception:  # Reading an attribute or pickling can raise anything.
                    self.unread.add(_title(type(thing)))
                self._seen[id(thing)], self._out = (self._out.hexdigest(), thing), outer
            self._write(self._seen[id(thing)][0])

    def _compound(self, thing: Any) -> None:
        if isinstance(thing, type):
            self._class(thing)
        elif isinstance(thing, ModuleType):
            self._write("module")
        elif declared(thing) is not None:
            self._write(declared(thing))
        elif isinstance(thing, FunctionType):
            self._function(thing)
        elif inspect.ismethod(thing):
            self._read((thing.__func__, thing.__self__))
        elif isinstance(thing, property | functools.cached_property):
            self._read(thing.fget if isinstance(thing, property) else thing.func)
        elif isinstance(thing, functools.partial):
            self._read((thing.func, thing.args, thing.keywords))
        elif inspect.isroutine(thing) or inspect.isdatadescriptor(thing):
            self._read([getattr(thing, k, None) for k in ("__name__", "__self__", "__wrapped__")])
        elif is_module(thing):
            self._network(thing)
        elif isinstance(thing, gym.Space):
            self._write(repr(thing))
        elif isinstance(thing, gym.Env | gym.vector.VectorEnv) or hasattr(type(thing), "step_wait"):
            self._read([vars(layer).get("obs_rms") for layer in peel(thing)])
        elif hasattr(type(thing), "get_vec_normalize_env"):
            self._read((thing.policy, thing.get_vec_normalize_env()))
        elif isinstance(thing, Mapping | Set | list | tuple | deque):
            self._collection(thing)
        elif hasattr(type(thing), "__array__"):
            self._array(thing)
        else:
            self._object(thing)

    def _object(self, thing: Any) -> None:
        """By its attributes. A library's object that shows none is read as pickle would read it."""
        found = self.attributes(thing)
        if found or _is_own(type(thing)):
            self._read((type(thing), found))
        else:
            reducer = copyreg.dispatch_table.get(type(thing))
            reduced = thing.__reduce_ex__(4) if reducer is None else reducer(thing)
            self._read((type(thing), reduced if isinstance(reduced, str) else reduced[1:3]))

    def _text(self, text: str) -> None:
        self._write(text.removeprefix(self._folder))
        if text.lower().endswith(WEIGHT_FILES):
            for path in (text, os.path.join(self._folder, text)):
                with contextlib.suppress(OSError, ValueError), open(path, "rb") as file:
                    self._write(hashlib.file_digest(file, "sha256").digest())
                    break

    def _collection(self, things: Any) -> None:
        self._write(len(things))
        if isinstance(things, Set):
            self._write(sorted(map(self.digest, things)))
        else:
            for thing in things.items() if isinstance(things, Mapping) else things:
                self._read(thing)
        if _is_own(type(things)):
            self._read((type(things), self.attributes(things)))

    def _array(self, thing: Any) -> None:
        if hasattr(thing, "detach"):
            thing = thing.detach().cpu()
            thing = thing.dequantize() if thing.is_quantized else thing.to_dense()
            thing = thing.double() if thing.is_floating_point() else thing
        array = np.asarray(thing)
        self._write(array.shape, array.dtype.str)
        if array.dtype.hasobject:
            self._read(array.tolist())
        else:
            self._out.update(array.tobytes())

    def _network(self, network: Any) -> None:
        import torch

        blank = vars(torch.nn.Module())
        for name, part in network.named_modules():
            self._read((name, type(part), part.extra_repr()))
            if _is_own(type(part)):
                self._read(self.attributes(part, blank.keys()))
        self._read((dict(network.state_dict()), dict(network.named_buffers())))

    def _class(self, kind: type) -> None:
        self._write(kind.__name__)
        for base in filter(_is_own, kind.__mro__):
            for name, value in sorted(vars(base).items()):
                special = name.startswith("__") and not isinstance(value, FunctionType)
                if not (special or _is_idle(value)):
                    self._read((name, value))

    def _function(self, function: FunctionType) -> None:
        unit, scope = function.__code__, function.__globals__
        own, used = origins.is_users(scope.get("__name__", "__main__")), names(unit)
        self._write(function.__name__)
        if own:
            self._functions.append((function, self._bytecode(unit)))
            for name in sorted(_globals_read(unit) & scope.keys()):
                self._note_global(name, scope[name], used)
        # A library's decorator keeps the user's function in its closure, beside its own state.
        for name, cell in zip(unit.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # The cell is still empty.
                value = cell.cell_contents
                if isinstance(value, ModuleType):
                    self._note_global(name, value, used)
                elif own or not isinstance(value, dict | set):
                    self._read(value)
        if own:
            self._read((function.__defaults__, function.__kwdefaults__, dict(vars(function))))

    def _note_global(
        self, name: str, value: Any, used: Set[str], depth: int = _MODULE_DEPTH
    ) -> None:
        """Of a user's module, each member that the code may name counts as a global."""
        if name.rpartition(".")[2].startswith("__") or _is_idle(value):
            return
        if not isinstance(value, ModuleType):
            self._globals.append((name, value))
        elif depth and (origins.is_users(value.__name__) or _is_namespace(value)):
            for member in sorted(used & vars(value).keys()):
                self._note_global(f"{name}.{member}", vars(value)[member], used, depth - 1)

    def _bytecode(self, unit: CodeType) -> set[str]:
        """Digests of the code and the code inside it. A file of weights that it names is data."""
        digests = set()
        for each in units(unit):
            constants = [value for value in each.co_consts if not isinstance(value, CodeType)]
            texts = (value for value in constants if isinstance(value, str))
            files = [text for text in texts if text.lower().endswith(WEIGHT_FILES)]
            for file in files:
                self._text(file)
            rest = [value for value in constants if value not in files]
            digests.add(self.digest((each.co_name, each.co_code, each.co_names, rest)))
        return digests


def declared(thing: Any) -> str | None:
    """The text that `thing` offers as its own `fingerprint`, if any."""
    if isinstance(inspect.getattr_static(thing, "fingerprint", None), str | property):
        return str(thing.fingerprint)
    return None


def _globals_read(unit: CodeType) -> set[str]:
    steps = (step for each in units(unit) for step in dis.get_instructions(each))
    return {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}


def _is_idle(thing: Any) -> bool:
    return thing is None or _title(type(thing)).startswith(_IDLE)


def _is_own(kind: type) -> bool:
    return origins.is_users(kind.__module__)


def _is_namespace(module: ModuleType) -> bool:
    return vars(module).get("__file__") is None and "__path__" in vars(module)


def _title(kind: type) -> str:
    return f"{kind.__module__}.{kind.__name__}"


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
