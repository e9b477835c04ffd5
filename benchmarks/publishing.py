"""What the scripts behind the manual's tables share: their flags, their trials, and their output.

A script has parts. Each part measures one table, and returns it. With `--publish`, the table is
stored in `benchmarks/results/`, from where `python -m docs.tools.tables` puts it in the manual.
"""

from __future__ import annotations

import argparse
import hashlib
import json
import os
import platform
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import marks

from evaluation import Results, audit, evaluate
from evaluation.inputs.environments import resolve_environment
from evaluation.scores.finding import INTERVAL_LEVEL, Finding
from evaluation.scores.result import Result
from evaluation.scores.statistics import rate_interval
from evaluation.store import fingerprints
from evaluation.support import libraries
from evaluation.support.tables import Table, rendered

RESULTS = Path(__file__).resolve().parent / "results"
PICTURES = RESULTS.parent.parent / "docs" / "figures"


@dataclass(frozen=True)
class Figures:
    """One table of the manual. Its texts are Markdown.

    Attributes:
        method: What follows the command under the table, such as `500 trials each`.
        left: How many columns, from the first, hold words. The others hold figures.
    """

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    method: str = ""
    left: int = 1


@dataclass(frozen=True)
class Run:
    """Where a part keeps its trials, how many workers it has, and whether it publishes."""

    out: Path
    jobs: int
    publish: bool

    @property
    def pictures(self) -> Path:
        """The folder to draw in."""
        return PICTURES if self.publish else self.out

    def folder(self, *settings: object) -> Path:
        """The folder of the work that has these settings, so that the same call resumes."""
        return self.out / hashlib.sha256(repr(settings).encode()).hexdigest()[:16]

    def evaluate(self, env: Any, agents: Any, trials: int, **options: Any) -> Results:
        """`evaluation.evaluate`, which resumes."""
        instance = fingerprints.of_scenario(resolve_environment(env))
        out = self.folder(instance, agents, options)
        return evaluate(env, agents, trials, jobs=self.jobs, out=out, **options)

    def summary(self, env: Any, agent: str, trials: int, **options: Any) -> dict[str, Any]:
        """The summary of one agent's trials."""
        return self.evaluate(env, [agent], trials, **options)[0].summary()

    def audit(self, agent: str, **options: Any) -> Finding:
        """`evaluation.audit` of one agent, which resumes."""
        out = self.folder("audit", Path(agent).name, options)
        (finding,) = audit(agent, jobs=self.jobs, out=out, **options)
        print(f"{agent} {options}: {finding.errors} of {finding.trials}", file=sys.stderr)
        return finding


Part = Callable[[Run], Figures | None]
"""It returns None if the manual does not show its figures."""


def rests_on(*names: str) -> Callable[[Part], Part]:
    """Name the agents, and the other `marks`, whose change would make a part's table stale."""

    def declare(part: Part) -> Part:
        part.rests_on = names
        return part

    return declare


def main(description: str, parts: Sequence[Part]) -> None:
    """Run the parts that the command line names, or else all."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(by_name)}")
    parser.add_argument("--out", type=Path, help="keep the trials here, so that the run resumes")
    parser.add_argument("--jobs", type=int, default=-1, help="workers; they change no result")
    parser.add_argument("--publish", action="store_true", help="store the tables and pictures")
    given = parser.parse_args()
    for name in given.parts:
        if name not in by_name:
            parser.error(f"there is no part {name!r}: choose from {', '.join(by_name)}")

    with tempfile.TemporaryDirectory() as scratch:
        out = given.out or Path(scratch)
        out.mkdir(parents=True, exist_ok=True)
        run = Run(out, given.jobs, given.publish)
        for name in given.parts or by_name:
            figures = by_name[name](run)
            if figures is not None:
                _show(figures, by_name[name], run)


def _show(figures: Figures, part: Part, run: Run) -> None:
    """Print the table, and store it: for the manual, or else beside the run's trials."""
    script = Path(sys.argv[0])
    published = RESULTS / f"{script.stem}.{part.__name__}.json"
    table = json.loads(json.dumps(asdict(figures)))
    shown = Table(published.stem, figures.method, figures.headers, figures.rows, figures.left)
    print(rendered(shown))
    output = {
        "command": f"python benchmarks/{script.name} {part.__name__}",
        "machine": _machine(),
        "marks": {name: marks.current(name) for name in getattr(part, "rests_on", ())},
        "table": table,
    }
    path = published if run.publish else run.out / published.name
    path.write_text(json.dumps(output, indent=1, ensure_ascii=False) + "\n", "utf-8")
    if not run.publish and published.exists():
        is_same = json.loads(published.read_text("utf-8"))["table"] == table
        print("These are the manual's figures." if is_same else "The manual has other figures.")
    print(flush=True)


def _machine() -> dict[str, Any]:
    system = {"system": platform.system(), "processor": platform.machine(), "cores": os.cpu_count()}
    return system | libraries.versions()


def code(text: object) -> str:
    """Text in code font."""
    return f"`{text}`"


def many(value: float) -> str:
    """A number of samples, as prose would give it."""
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if value >= size:
            return f"{value / size:.3g} {word}"
    return f"{value:,.0f}"


def bounded(errors: int, trials: int) -> str:
    """A rate, with its one-sided 99% upper bound in brackets."""
    return f"{errors / trials:.1%} ({rate_interval(errors, trials, INTERVAL_LEVEL)[1]:.1%})"


def errors_of(result: Result) -> int:
    """The trials that stopped on a wrong answer."""
    return sum(trial.erred for trial in result.trials)


def most_errors(results: Sequence[Result]) -> str:
    """The highest error rate among these results, with its upper bound."""
    worst = max(results, key=lambda result: errors_of(result) / len(result.trials))
    return bounded(errors_of(worst), len(worst.trials))


def over_floor(result: Result) -> str:
    """The mean of samples over the floor, with half the width of its 95% interval."""
    row = result.summary()
    ratio, high = row["floor_ratio"], row["floor_ratio_interval"][1]
    decimals = 0 if ratio >= 100 else 1 if ratio >= 10 else 2
    return f"{ratio:,.{decimals}f}±{high - ratio:,.{decimals}f}"
