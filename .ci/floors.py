"""Run the tests on the oldest version of each library that pyproject.toml allows.

    python .ci/floors.py                  every test that needs no other library
    python .ci/floors.py --sb3            with stable-baselines3 too, which installs torch
    python .ci/floors.py tests/cpet_gym   other arguments go to pytest

The libraries go into a virtual environment of their own, which is kept for the next run.
"""

from __future__ import annotations

import argparse
import os
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path
from typing import Any

import pytest

ROOT = Path(__file__).resolve().parent.parent
TOOLS = ("pytest", "hypothesis", "openpyxl", "linearmodels", "build", "setuptools>=77")
HEAVY = ("sb3", "test", "docs", "recipes")
"""The extras that are left out unless asked for."""

LEFT_OUT = re.compile(
    r"No module named '?(cvxpy|playwright|sb3_contrib|sphinx|stable_baselines3|torch)\b"
)


def floors(sb3: bool) -> list[str]:
    """Each requirement of users, pinned to its lower bound."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    wanted = list(project["dependencies"])
    for extra, requirements in project["optional-dependencies"].items():
        wanted += requirements if extra not in HEAVY or (sb3 and extra == "sb3") else []
    if loose := [requirement for requirement in wanted if ">=" not in requirement]:
        sys.exit(f"pyproject.toml gives no lower bound for {', '.join(loose)}")
    pins = [requirement.replace(">=", "==") for requirement in wanted]
    # sb3-contrib is released in step with stable-baselines3.
    contrib = [p.replace("stable-baselines3", "sb3-contrib") for p in pins if "baselines3" in p]
    # Any other torch that stable-baselines3 allows may be a CUDA build of several gigabytes.
    torch = [each for each in project["optional-dependencies"]["test"] if each.startswith("torch")]
    return pins + contrib + (torch if sb3 else [])


def _skipped_if_left_out(report: Any) -> Any:
    if report.failed and (found := LEFT_OUT.search(str(report.longrepr))):
        report.outcome, report.longrepr = "skipped", (report.nodeid, 0, f"needs {found[1]}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report() -> Any:
    """As a plugin, this file skips the tests that need a library that is left out."""
    return _skipped_if_left_out((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport() -> Any:
    return _skipped_if_left_out((yield))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--sb3", action="store_true", help="also test stable-baselines3's floor")
    parser.add_argument("--venv", type=Path, default=Path(tempfile.gettempdir(), "cpet-floors"))
    options, others = parser.parse_known_args()
    python = options.venv / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(options.venv, with_pip=True)
    install = [python, "-m", "pip", "install", "--quiet", "--no-compile"]
    if status := subprocess.call([*install, *floors(options.sb3), *TOOLS]):
        return status
    path = os.pathsep.join([str(ROOT), str(ROOT / ".ci")])
    test = [python, "-m", "pytest", "-p", "floors", "-q", "-rfEs", *others]
    return subprocess.call(test, cwd=ROOT, env=os.environ | {"PYTHONPATH": path})


if __name__ == "__main__":
    sys.exit(main())
