"""Run everything, and write it to one folder."""

from __future__ import annotations

import csv
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

from cpet_gym.support import checks
from cpet_gym.support.errors import InputError
from evaluation.reproduce.claims import Claim, judge
from evaluation.reproduce.figures import draw
from evaluation.reproduce.measurements import Progress, Row, Tables, measure
from evaluation.support.plotting import save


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
    trials: int = 100,
    horizon: int = 100_000,
    seed: int = 0,
    *,
    jobs: int = 1,
    progress: Progress | None = None,
) -> Reproduction:
    """Run the paper's experiments; write a picture and a CSV file for each, and `claims.csv`.

    Args:
        out: The folder. It is made if need be, and files of the same names are replaced.
        trials: Runs of each agent in each setting.
        horizon: Pulls in the motivating example.
        seed: The root of all randomness.
        jobs: Worker processes; -1 for one per core. They change no result.
        progress: Called with an experiment's name, the trials finished and the trials in all.
    """
    trials = checks.integer("trials", trials, 2, 100_000)
    horizon = checks.integer("horizon", horizon, 50, 10**9)
    seed = checks.integer("seed", seed, 0, 2**128)
    jobs = checks.integer("jobs", jobs, -1, 1024)
    folder = _writable(Path(out))
    tables = measure(trials, horizon, seed, jobs, progress or (lambda *_: None))
    claims = judge(tables)
    verdicts = [{"claim": c.claim, "verdict": c.verdict, "evidence": c.evidence} for c in claims]
    files = [
        _write_csv(folder / f"{name}.csv", rows)
        for name, rows in {**tables, "claims": verdicts}.items()
    ]
    for name, figure in draw(tables):
        files.append(folder / f"{name}.png")
        save(figure, files[-1])
    return Reproduction(tables, claims, files)


def _writable(folder: Path) -> Path:
    """Find out before the runs, not after them."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"cannot write to {str(folder)!r}: it is a file, not a folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write to {str(folder)!r}: {error.strerror}") from None
    return folder


def _write_csv(path: Path, rows: list[Row]) -> Path:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    try:
        with path.open("w", newline="", encoding="utf-8") as stream:
            writer = csv.DictWriter(stream, columns, lineterminator="\n")
            writer.writeheader()
            for row in rows:
                writer.writerow(
                    {key: f"{v:.8g}" if isinstance(v, float) else v for key, v in row.items()}
                )
    except OSError as error:
        raise InputError(f"cannot write {str(path)!r}: {error.strerror}") from None
    return path
