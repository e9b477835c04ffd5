"""Where jobs run. An engine takes jobs as it has room, and gives them back in any order."""

from __future__ import annotations

import os
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

from cpet_gym.support import checks
from cpet_gym.support.errors import InputError
from evaluation.engines import cluster, local
from evaluation.engines.jobs import Done, Job

__all__ = ["Done", "Engine", "Job", "choose", "workers_of"]

Engine: TypeAlias = Callable[[Iterator[Job]], Generator[Done, None, None]]

_CLUSTER_WORKERS = 8
"""What a cluster counts as when a small run is shared out. Its own size may change at any time."""


@dataclass(frozen=True)
class _Parallel:
    """An engine that runs about this many jobs at once."""

    engine: Engine
    workers: int

    def __call__(self, jobs: Iterator[Job]) -> Generator[Done, None, None]:
        return self.engine(jobs)


def choose(jobs: int = 1, scheduler: Any = None) -> Engine:
    """The engine for `jobs` local workers (-1 for one per core), or for a Dask scheduler."""
    jobs = checks.integer("jobs", jobs, -1, 1024) or 1
    if scheduler is None and jobs == 1:
        return local.in_process
    if scheduler is None:
        workers = jobs if jobs > 0 else os.cpu_count() or 1
        return _Parallel(partial(local.in_workers, jobs), workers)
    if jobs != 1:
        raise InputError("give jobs or a scheduler, not both: a cluster has its own workers")
    cluster.check(scheduler)
    return _Parallel(partial(cluster.on_cluster, scheduler), _CLUSTER_WORKERS)


def workers_of(engine: Engine) -> int:
    """About how many jobs the engine runs at once."""
    return engine.workers if isinstance(engine, _Parallel) else 1
