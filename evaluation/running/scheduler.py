"""The scheduler: work out which trials are owed, hand them to an engine, and keep them."""

from __future__ import annotations

import contextlib
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from cpet_gym.support import checks, moved
from evaluation.engines import Done, Engine, Job
from evaluation.inputs.agents import Contender
from evaluation.running.greedy import warn_if_undecided
from evaluation.running.preflight import Case
from evaluation.running.workload import Workload
from evaluation.scores.records import MAX_TRIALS, Failure, Outcome, trial_limit
from evaluation.scores.results import Result, Results
from evaluation.store import open_writer
from evaluation.store.resuming import Fingerprints

JOB_SECONDS = 0.25
"""The length of a job: what a kill can lose for each worker, and the longest idle tail."""

STACK_SECONDS = 4.0
"""The length that a job may reach to fill one stack, since a narrow one costs more a trial."""

_MAX_JOB_TRIALS = 1_000

_NARROWEST_STACK = 500
"""The first job of trials in lockstep, and the smallest. A stack's overhead is that of about
a hundred small trials, and a large problem's stacks are narrower anyway."""

_MAX_JOB_GROWTH = 8
"""A few quick trials say little about the next, so a job is at most this many times the last."""


def run_cases(
    cases: Sequence[Case],
    contenders: Sequence[Contender],
    trials: int | None,
    engine: Engine,
    *,
    suite: str | None,
    seed: int,
    out: str | os.PathLike[str] | None,
    keep_going: bool,
    progress: Callable[[int, int], None] | None,
) -> Results:
    """Run every contender on every case. `evaluate` and `benchmark` describe the arguments.

    Where `trials` is None, each case has its own number.
    """
    sizes = [
        checks.integer("trials", case.trials if trials is None else trials, 1, MAX_TRIALS)
        for case in cases
    ]
    with contextlib.ExitStack() as stack:
        if out is not None:
            # Before any reset, which may change what an agent's options read back as.
            prints = Fingerprints({case.name: case.scenario for case in cases}, contenders, out)
            stack.callback(prints.close)
        cells = []
        for case, size in zip(cases, sizes, strict=True):
            for contender in (each.facing(case.scenario.task) for each in contenders):
                blank, width = case.preflight(contender, keep_going, suite is not None)
                workload = Workload(case.scenario, contender, case.settings, keep_going)
                cells.append(_Cell(replace(blank, planned=size), workload, width))
        warn_if_undecided(contenders, cases[0])
        writer = None
        if out is not None:
            wanted = prints.manifest(suite, seed, [cell.blank for cell in cells])
            wanted = replace(wanted, caveats={case.name: case.caveats for case in cases})
            writer = stack.enter_context(open_writer(out, wanted))
            for cell in cells:
                cell.resume(writer.stored(cell.blank))
        owed, total = sum(cell.owed for cell in cells), sum(cell.size for cell in cells)
        report = progress or (lambda done, total: None)
        report(total - owed, total)
        if owed:
            jobs = itertools.chain.from_iterable(cell.jobs(key) for key, cell in enumerate(cells))
            for done in stack.enter_context(contextlib.closing(engine(jobs))):
                cell = cells[done.key]
                owed -= cell.owed
                kept = cell.take(done)
                owed += cell.owed
                if writer is not None:
                    writer.add(cell.blank, kept)
                report(total - owed, total)
    return Results([cell.blank.filled(cell.outcomes.values()) for cell in cells], suite, seed)


@dataclass
class _Cell:
    """One agent on one case, as its trials come in.

    Attributes:
        width: How many of its trials can run in lockstep.
    """

    blank: Result
    workload: Workload
    width: int = 1

    def __post_init__(self) -> None:
        self.size = self.blank.planned if self.blank.not_applicable is None else 0
        self.limit = self.owed = self.size
        self.outcomes: dict[int, Outcome] = {}
        self._failures: list[Failure] = []
        self._next_size = self._smallest = min(self.width, _NARROWEST_STACK)

    def resume(self, stored: dict[int, Outcome]) -> None:
        """Count what is stored as done, but for failures that may not recur, or should raise."""
        self._keep(
            [
                outcome
                for outcome in stored.values()
                if not isinstance(outcome, Failure)
                or (self.workload.keep_going and outcome.cause != "machine")
            ]
        )

    def jobs(self, key: int) -> Iterator[Job]:
        """Jobs for the trials still owed, each sized from the latest one to come back."""
        numbers = (n for n in range(self.size) if n not in self.outcomes)
        wanted = itertools.takewhile(lambda number: number < self.limit, numbers)
        while chunk := list(itertools.islice(wanted, self._next_size)):
            yield Job(key, self.workload, chunk)

    def take(self, done: Done) -> list[Outcome]:
        """Note a finished job, and give the outcomes that count."""
        count = len(done.outcomes)
        rate = count / max(done.seconds, 1e-9)
        fitting = max(int(JOB_SECONDS * rate), min(int(STACK_SECONDS * rate), self.width))
        largest = min(_MAX_JOB_GROWTH * max(count, self._next_size), _MAX_JOB_TRIALS)
        self._next_size = max(min(fitting, largest), self._smallest)
        return self._keep(done.outcomes)

    def _keep(self, outcomes: list[Outcome]) -> list[Outcome]:
        if failures := [outcome for outcome in outcomes if isinstance(outcome, Failure)]:
            self._failures += failures
            if (limit := trial_limit(self._failures)) < self.limit:
                self.limit, self.owed = limit, limit - sum(n < limit for n in self.outcomes)
        kept = [outcome for outcome in outcomes if outcome.number < self.limit]
        self.outcomes.update((outcome.number, outcome) for outcome in kept)
        self.owed -= len(kept)
        return kept


__getattr__ = moved.forward(__name__)
