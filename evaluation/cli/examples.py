"""Let the manual's commands find `examples/…` without a clone. They are installed with us."""

from __future__ import annotations

import os
import re
from importlib import metadata
from pathlib import Path

from cpet_gym.support.home import HOME
from evaluation.cli.output import complain

_EXAMPLE = re.compile(r"examples/(\w+\.\w+)(:.*)?", re.S)


def located(argument: str) -> str:
    """`argument`, or our own copy if it names an example and the user has no folder `examples`."""
    named = _EXAMPLE.fullmatch(argument)
    if named is None or os.path.lexists("examples"):
        return argument
    ours = next((path for path in _examples() if path.name == named[1] and path.is_file()), None)
    if ours is None:
        return argument
    complain(f"note: there is no folder examples here, so this uses cpet-gym's own {named[1]}")
    return f"{ours}{named[2] or ''}"


def _examples() -> list[Path]:
    if (HOME / "pyproject.toml").is_file():
        return list(HOME.glob("examples/*"))
    installed = metadata.distributions(name="cpet-gym", path=[str(HOME)])
    files = [file for distribution in installed for file in distribution.files or ()]
    return [Path(str(file.locate())).resolve() for file in files if file.parent.name == "examples"]
