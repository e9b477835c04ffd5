"""Run everything, and write it to one folder."""

from __future__ import annotations

import csv
import io
import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from cpet_gym.support import checks
from evaluation.reproduce.claims import Claim, judge
from evaluation.reproduce.figures import PICTURES, draw
from evaluation.reproduce.measurements import Progress, Row, Tables, measure
from evaluation.running.api import evaluate
from evaluation.support import disk, plotting

TRIALS, HORIZON = 100, 100_000
"""By default: runs of each agent, and pulls in the motivating example."""


@dataclass(frozen=True)
class Reproduction:
    """What `reproduce` found.

    Attributes:
        tables: The rows of each CSV file, by its name.
        files: Everything written.
    """

    tables: Tables
    claims: list[Claim]
    files: list[Path]


def reproduce(
    out: str | os.PathLike[str],
    trials: int = TRIALS,
    horizon: int = HORIZON,
    seed: int = 0,
    *,
    jobs: int = 1,
    progress: Progress | None = None,
    force: bool = False,
) -> Reproduction:
    """Run the paper's experiments; write a picture and a CSV file for each, and `claims.csv`.

    Args:
        out: The folder. It is made if need be.
        trials: Runs of each agent in each setting.
        horizon: Pulls in the motivating example.
        seed: The root of all randomness.
        jobs: Worker processes; -1 for one per core. They change no result.
        progress: Called with an experiment's name, the trials finished and the trials in all.
        force: Replace files of the same names that were edited, or that cpet-gym did not write.
    """
    trials = checks.integer("trials", trials, 2, 100_000)
    horizon = checks.integer("horizon", horizon, 50, 10**9)
    seed = checks.integer("seed", seed, 0, 2**128)
    jobs = checks.integer("jobs", jobs, -1, 1024)
    folder, outputs = disk.as_path(out), disk.Outputs(force)
    disk.make_folder(folder)
    names = ["claims.csv", *(name + ending for name in PICTURES for ending in (".csv", ".png"))]
    outputs.check(*(folder / name for name in names))
    run = partial(evaluate, jobs=jobs)
    tables = measure(trials, horizon, seed, run, progress or (lambda *_: None))
    return write(tables, folder, outputs)


def write(tables: Tables, folder: Path, outputs: disk.Outputs) -> Reproduction:
    """Judge the claims on these tables, and write every file."""
    claims = judge(tables)
    verdicts = [{"claim": c.claim, "verdict": c.verdict, "evidence": c.evidence} for c in claims]
    contents = {
        folder / f"{name}.csv": _as_csv(rows)
        for name, rows in {**tables, "claims": verdicts}.items()
    }
    for name, figure in draw(tables):
        contents[folder / f"{name}.png"] = plotting.as_bytes(figure, folder / f"{name}.png")
    outputs.write(contents)
    return Reproduction(tables, claims, list(contents))


def _as_csv(rows: list[Row]) -> bytes:
    columns, text = list(dict.fromkeys(key for row in rows for key in row)), io.StringIO()
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({key: f"{v:.8g}" if isinstance(v, float) else v for key, v in row.items()})
    return text.getvalue().encode()
