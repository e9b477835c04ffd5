"""Where jobs run. An engine takes jobs as it has room, and gives them back in any order."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import Any, TypeAlias

from cpet_gym.support import checks, moved
from cpet_gym.support.errors import InputError
from evaluation.engines import cluster, local
from evaluation.engines.jobs import Done, Job

__all__ = ["Done", "Engine", "Job", "choose"]

Engine: TypeAlias = Callable[[Iterator[Job]], Generator[Done, None, None]]


def choose(jobs: int = 1, scheduler: Any = None) -> Engine:
    """The engine for `jobs` local workers (-1 for one per core), or for a Dask scheduler."""
    jobs = checks.integer("jobs", jobs, -1, 1024) or 1
    if scheduler is None:
        return local.in_process if jobs == 1 else partial(local.in_workers, jobs)
    if jobs != 1:
        raise InputError("give jobs or a scheduler, not both: a cluster has its own workers")
    cluster.check(scheduler)
    return partial(cluster.on_cluster, scheduler)


__getattr__ = moved.forward(__name__)
