"""The versions that results depend on."""

from __future__ import annotations

import platform
from collections.abc import Mapping
from functools import cache
from importlib import metadata

_LIBRARIES = ("cpet-gym", "numpy", "scipy", "gymnasium")


def versions() -> dict[str, str]:
    """Python's version, and those of the libraries that draw or compute a trial's numbers."""
    return {"python": platform.python_version()} | {name: _version(name) for name in _LIBRARIES}


def differences(first: Mapping[str, str], second: Mapping[str, str]) -> str:
    """The libraries whose version in `second` is not that in `first`; empty if there are none.

    >>> differences({"numpy": "2.0.0", "scipy": "1.13.0"}, {"numpy": "2.1.0", "scipy": "1.13.0"})
    'numpy 2.1.0, not 2.0.0'
    """
    changed = (name for name in _LIBRARIES if first.get(name) != second.get(name))
    return "; ".join(f"{name} {second.get(name)}, not {first.get(name)}" for name in changed)


@cache
def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "unknown"
