"""Keep our packages `agents` and `evaluation` apart from a user's of the same names.

This lives in `cpet_gym`, the one name that a user's repo will not have.
"""

from __future__ import annotations

import importlib
import importlib.util
import os
import pickle
import sys
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

SHARED_NAMES = ("agents", "evaluation")
HOME = Path(__file__).resolve().parents[2]
"""The folder that holds our three packages."""


def claim() -> None:
    """Make `agents` and `evaluation` mean cpet-gym's in this process, whatever is on the path.

    Call it before importing either. Your own agents then load by name, as in
    `evaluate(env, "agents.dqn:Agent")`, and their imports reach your files.
    """
    for name in SHARED_NAMES:
        _claim(name)


def _claim(name: str) -> None:
    if (module := sys.modules.get(name)) is not None:
        if _is_foreign(getattr(module, "__file__", None)):
            raise _clash(name, module.__file__)
        if getattr(module, "__file__", None):
            return
    spec = importlib.util.spec_from_file_location(name, HOME / name / "__init__.py")
    assert spec is not None and spec.loader is not None  # noqa: PT018
    sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(sys.modules[name])
    except BaseException:
        del sys.modules[name]
        raise


def require_agents() -> None:
    """Import our `agents`, or raise an `ImportError` that says whose is in the way."""
    spec = None if "agents" in sys.modules else importlib.util.find_spec("agents")
    if spec is not None and _is_foreign(spec.origin):
        raise _clash("agents", spec.origin)
    _claim("agents")


def is_checkout(folder: str | os.PathLike[str]) -> bool:
    """Whether the `agents` and `evaluation` in `folder` are a copy of cpet-gym's."""
    return os.path.isfile(os.path.join(folder, "cpet_gym", "__init__.py"))


def _is_foreign(file: str | None) -> bool:
    return file is not None and not (Path(file).stem == "__init__" and is_checkout(_above(file)))


def _above(file: str) -> Path:
    return Path(file).absolute().parent.parent


def _clash(name: str, file: str | None) -> ImportError:
    """The error for a user's `file`, which is or lies in a package named as one of ours."""
    return ImportError(
        f"your {file!r} and cpet-gym both use the name {name!r}, and a Python process can import "
        "only one of them. Use the `cpet` command, which keeps them apart, as in `cpet run ENV "
        "--agent agents.my_module:MyAgent`. Or start your script with `from cpet_gym.support.home "
        'import claim; claim()`, and name your agents in text, as in `evaluate(env, "agents.'
        f'my_module:MyAgent")`. Or rename your {name!r}',
        name=name,
    )


class _HiddenFiles(MetaPathFinder):
    """Says so when an import means a user's file in a folder that our package hides."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        top, _, rest = name.partition(".")
        is_just_below_ours = top in SHARED_NAMES and rest and "." not in rest
        if not is_just_below_ours or PathFinder.find_spec(name, path):
            return None
        for folder in sys.path:
            file = os.path.join(folder, top, f"{rest}.py")
            if os.path.isfile(file) and not is_checkout(folder):
                raise _clash(top, os.path.abspath(file))
        return None


hidden_files = _HiddenFiles()


def install(finder: MetaPathFinder) -> None:
    """Let `finder` answer imports before Python's own finders do."""
    if finder not in sys.meta_path:
        sys.meta_path.insert(0, finder)


def main() -> None:
    """The `cpet` command, even with a user's `agents` or `evaluation` ahead on the path."""
    claim()
    importlib.import_module("evaluation.cli").main()


def call_pickled(pickled: bytes) -> Any:
    """In a worker, whose path is its parent's: unpickle a function of ours, and call it."""
    claim()
    return pickle.loads(pickled)()
