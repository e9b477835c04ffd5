"""Publish again each table whose marks have changed, and write the tables into the manual.

After a change to one agent, that runs this agent alone, for the tables that rest on it. The work is
kept in `runs/`, so an interrupted call resumes.
"""

from __future__ import annotations

import argparse
import importlib
import subprocess
import sys

from leaderboard import STORED_TABLES
from publishing import RESULTS, changed, published

ROOT = RESULTS.parent.parent


def tables() -> dict[str, list[str]]:
    """Each script's published parts. The leaderboard comes first, since others read its trials."""
    found: dict[str, list[str]] = {"leaderboard": []}
    for path in sorted(RESULTS.glob("*.json")):
        script, part = path.stem.split(".")
        found.setdefault(script, []).append(part)
    return found


def is_stale(script: str, part: str) -> bool:
    names = getattr(getattr(importlib.import_module(script), part), "rests_on", ())
    return bool(changed(published(f"{script}.{part}"), names))


def stale_parts() -> dict[str, list[str]]:
    """The parts of each script that must run again, in order."""
    stale = {
        script: [part for part in parts if is_stale(script, part)]
        for script, parts in tables().items()
    }
    if STORED_TABLES.keys() & stale["leaderboard"]:
        stale["leaderboard"] = ["trials", *stale["leaderboard"], "picture"]
    return {script: parts for script, parts in stale.items() if parts}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fresh", action="store_true", help="measure everything again, in hours")
    is_fresh = parser.parse_args().fresh
    calls = {script: ["--fresh"] for script in tables()} if is_fresh else stale_parts()
    for script, arguments in calls.items():
        command = [f"benchmarks/{script}.py", *arguments, "--publish", "--out", f"runs/{script}"]
        print("python", *command, flush=True)
        subprocess.run([sys.executable, *command], cwd=ROOT, check=True)
    subprocess.run([sys.executable, "-m", "docs.tools.tables"], cwd=ROOT, check=True)
    print("Every table is current.")


if __name__ == "__main__":
    main()
