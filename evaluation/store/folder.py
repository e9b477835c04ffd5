"""A results folder: read it, or hold it as its one writer."""

from __future__ import annotations

import contextlib
import io
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from cpet_gym.files.messages import listed
from cpet_gym.support.errors import InputError
from evaluation.scores.records import Outcome
from evaluation.scores.results import Result, Results
from evaluation.store import disk, journal, manifest
from evaluation.store.manifest import Manifest

LOCK = ".cpet-lock"
MARKER = ".cpet-writing"

_SYNC_SECONDS = 1.0


def load(folder: str | os.PathLike[str]) -> Results:
    """Everything stored in `folder`, even while a run is writing there.

    `pandas.DataFrame(load(folder).records())` has one row for each trial, and `.summary()` one for
    each case and agent.
    """
    path = disk.as_path(folder)
    if not os.path.isfile(path / manifest.NAME):
        cause = f"it has no {manifest.NAME}" if os.path.isdir(path) else "it is not a folder"
        raise InputError(f"{str(path)!r} holds no results: {cause}. Name a folder made with --out")
    stored = manifest.read(path)
    found = journal.read(path, len(stored.results))
    positions, latest = stored.positions(), {result.agent: result for result in stored.results}
    results = []
    for case, example in stored.examples().items():
        for agent, other in latest.items():
            if (position := positions.get((case, agent))) is None:
                results.append(_never_run(example, other))
                continue
            result = stored.results[position].filled(found.outcomes[position].values())
            results.append(replace(result, not_applicable=None) if result.trials else result)
    results = [
        replace(r, planned=0, retired=True) if stored.retired(r.agent) else r for r in results
    ]
    if found.damaged and (missing := sum(result.missing for result in results)):
        warnings.warn(
            f"{str(path / journal.NAME)!r} is damaged at line {listed(found.damaged, 5)}, and "
            f"lacks {missing:,} of its trials. The command that made it runs them again",
            stacklevel=2,
        )
    return Results(results, stored.suite, stored.seed, stored.libraries)


def _never_run(case: Result, agent: Result) -> Result:
    """The empty result of an agent that ran before the suite gained this case."""
    own = {key: getattr(agent, key) for key in ("agent", "guarantee", "oracle", "planned")}
    return replace(case, not_applicable=None, unverified=(), **own)


class Writer:
    """Adds trials to a folder. `open_writer` makes one."""

    def __init__(
        self, path: Path, file: io.FileIO, stored: Manifest, found: journal.Journal
    ) -> None:
        self._path, self._file, self._found = path, file, found
        self._positions, self._synced = stored.positions(), time.monotonic()

    def stored(self, result: Result) -> dict[int, Outcome]:
        """What the folder held for this case and agent, by trial number."""
        return self._found.outcomes[self._positions[result.case, result.agent]]

    def add(self, result: Result, outcomes: Sequence[Outcome]) -> None:
        """Append outcomes. A kill cannot lose them once this returns."""
        data = memoryview(journal.lines(self._positions[result.case, result.agent], outcomes))
        with disk.writing(self._path):
            while data:
                data = data[self._file.write(data) :]
            if time.monotonic() > self._synced + _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()


@contextlib.contextmanager
def open_writer(folder: str | os.PathLike[str], wanted: Manifest) -> Iterator[Writer]:
    """Hold `folder` for the run that `wanted` describes, starting it or extending what is there."""
    path = disk.as_path(folder)
    disk.make_folder(path)
    # Once before the lock's file is made, so that a refusal leaves another program's folder as is.
    _existing(path)
    with _locked(path):
        before = _existing(path)
        stored = wanted if before is None else before.revised(wanted, path).extended(wanted, path)
        found = journal.read(path, len(stored.results))
        if stored != before:
            disk.replace_file(path / manifest.NAME, stored.text().encode())
        trials = path / journal.NAME
        with contextlib.ExitStack() as stack:
            with disk.writing(trials):
                file = stack.enter_context(io.FileIO(trials, "ab"))
                if file.tell() > found.size:
                    file.truncate(found.size)
                file.write(b"" if found.closed else b"\n")
            yield Writer(trials, file, stored, found)
            with disk.writing(trials):
                os.fsync(file.fileno())


def _existing(path: Path) -> Manifest | None:
    if os.path.lexists(path / manifest.NAME):
        return manifest.read(path)
    if os.path.lexists(path / journal.NAME):
        raise InputError(
            f"{str(path)!r} has a {journal.NAME} but no {manifest.NAME}, and is left as it is. Use "
            "another folder"
        )
    return None


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Be the folder's one writer.

    The operating system holds the lock, so it ends with the process, however that ends. Where the
    file system has no locks, a marker file stands in, and a killed run leaves that behind.
    """
    from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

    lock: BaseFileLock
    refusal = f"another run is writing to {str(path)!r}. Wait for it, or use another folder"
    with disk.writing(path):
        if _has_locks(path):
            lock = FileLock(path / LOCK)
        else:
            lock = SoftFileLock(path / MARKER)
            refusal += f". If that run was killed, delete {str(path / MARKER)!r}"
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise InputError(refusal) from None
    try:
        yield
    finally:
        lock.release()


def _has_locks(folder: Path) -> bool:
    """Whether files in `folder` can be locked. Network and cluster file systems may refuse."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True
