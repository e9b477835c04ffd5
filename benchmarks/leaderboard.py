"""Run the baselines of `core` and `tasks`, check core's targets, and rewrite the manual's tables.

    python benchmarks/leaderboard.py [FOLDER]

The trials are kept under FOLDER, by default runs/leaderboard, so an interrupted run resumes.
"""

import math
import shutil
import sys
import tempfile
from pathlib import Path

from measure import report

from evaluation import Results, benchmark, write_report
from evaluation.cli.output import progress_bar
from evaluation.report.exports import to_markdown
from evaluation.suites import sheets

DOCS = Path(__file__).parent.parent / "docs"
RECOMMENDED = "track-iv"


def check_targets(results: Results) -> None:
    """A board resolves what the paired interval of two close agents is wide, on either side."""
    naive = {row["board"]: row for row in results.compare("ab-naive", "round-robin")}
    for rows in sheets.boards(results):
        title, form = rows[0]["board"], rows[0]["form"]
        ours = next(row for row in rows if row["agent"] == RECOMMENDED)
        verdict = "met" if ours["level"] else "MISSED"
        print(f"{title}\n  {RECOMMENDED} leads or is level: rank {ours['rank']} ({verdict})")
        low, high = rows[1]["difference_interval"]
        if form == "confidence":
            width = 100 * (math.sqrt((1 + high) / (1 + low)) - 1)
            report("  resolves, in % of samples", width, at_most=5)
        else:
            report("  resolves, in points", 50 * (high - low), at_most=2)
            most = 100 * naive[title]["interval"][1]
            report("  ab-naive less round-robin, at most, in points", most, at_most=0)


def write_tables(name: str, results: Results) -> None:
    page = DOCS / "results" / "leaderboard.md"
    start, end = f"<!-- {name} -->\n", f"<!-- end of {name} -->\n"
    before, rest = page.read_text(encoding="utf-8").split(start)
    tables = to_markdown(sheets.board_sheets(results), level=3)
    page.write_text(f"{before}{start}\n{tables}\n{end}{rest.split(end)[1]}", encoding="utf-8")


def draw(results: Results) -> None:
    """The report's own picture of every board, as a browser shows it."""
    from playwright.sync_api import sync_playwright

    if (path := shutil.which("chromium") or shutil.which("google-chrome")) is None:
        return print("The picture is left as it is: no Chromium is on the PATH.")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=quiet)
        page = browser.new_page(viewport={"width": 880, "height": 800}, device_scale_factor=1.5)
        page.goto(write_report(results, Path(folder, "report.html"))[0].as_uri())
        page.locator("#overview figure").screenshot(path=DOCS / "figures" / "leaderboard.png")


if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else "runs/leaderboard")
    for name in ("core", "tasks"):
        with progress_bar(name) as update:
            results = benchmark(name, jobs=-1, out=folder / name, keep_going=False, progress=update)
        write_tables(name, results)
        if name == "core":
            check_targets(results)
            draw(results)
