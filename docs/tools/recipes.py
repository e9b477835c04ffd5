"""Run the recipes for other RL libraries as they are printed, each in a process of its own.

python -m docs.tools.recipes [LIBRARY ...]

`make recipes` installs the libraries first. They are too heavy for `make test`.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from docs.tools import ROOT
from docs.tools.pages import examples

PAGE = ROOT / "docs" / "how-to" / "use-another-library.md"


def scripts() -> dict[str, str]:
    """Each section's code under its title, after the lines that all of them start with."""
    opening, *sections = PAGE.read_text("utf-8").split("\n## ")
    found = {}
    for section in sections:
        blocks = [*examples(opening), *examples(section)]
        found[section.partition("\n")[0]] = "\n".join(block.text for block in blocks)
    return found


def run(script: str) -> bool:
    """Whether the script ends well. It runs in a new folder, which also holds Minari's datasets."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "recipe.py").write_text(script, "utf-8")
        variables = os.environ | {"MINARI_DATASETS_PATH": folder}
        done = subprocess.run([sys.executable, "recipe.py"], cwd=folder, env=variables)
    return done.returncode == 0


if __name__ == "__main__":
    recipes, failed = scripts(), []
    for library in sys.argv[1:] or recipes:
        print(f"== {library}", flush=True)
        if not run(recipes[library]):
            failed.append(library)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
