"""Run the examples of pages, and rewrite each shown output that is not the real one."""

from __future__ import annotations

import argparse
import sys
import textwrap
import time
from pathlib import Path

from docs.tools.outputs import ELISION, updated
from docs.tools.pages import PageError, all_pages
from docs.tools.running import stale_outputs


def refresh(page: Path, full: bool = False) -> list[str]:
    """Rewrite a page's stale outputs. Gives a note on each."""
    source, notes = page.read_text("utf-8"), []
    for block, real in reversed(stale_outputs(source, full)):
        text, (start, end) = updated(block.text, real), block.span
        source = source[:start] + textwrap.indent(text, block.indent) + source[end:]
        lost = ELISION in block.text and ELISION not in text
        notes.insert(0, f"rewrote line {block.line}" + (", without its elisions" if lost else ""))
    if notes:
        page.write_text(source, "utf-8")
    return notes


def main() -> int:
    """Refresh the pages on the command line, or all. Gives the number that failed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path)
    parser.add_argument("--full", action="store_true", help="run `short` examples as printed")
    arguments, failed = parser.parse_args(), 0
    for page in arguments.pages or all_pages():
        start = time.process_time()
        try:
            notes = refresh(page, arguments.full) or ["up to date"]
        except PageError as error:
            notes, failed = [f"FAILED at {error}"], failed + 1
        print(f"{page} ({time.process_time() - start:.1f} s): {'; '.join(notes)}")
    return failed


if __name__ == "__main__":
    sys.exit(main())
