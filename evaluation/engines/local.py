"""Run jobs on this machine: in this process, or in a pool of worker processes.

The pool is loky's, which joblib carries. It is never the one that `joblib.Parallel` shares: our
workers ignore Ctrl-C, change their folder and forget modules, and a caller's must not.
"""

from __future__ import annotations

import contextlib
import importlib
import itertools
import multiprocessing
import os
import pickle
import re
import signal
import sys
import threading
import time
import uuid
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

from cpet_gym.support import home, origins
from cpet_gym.support.errors import RunError
from evaluation.engines.jobs import Done, Job, run, run_packed

_JOBS_IN_HAND = 2
"""For each worker: the one that it runs, and the next, so that it never waits."""

_IDLE_SECONDS = 300
"""Workers wait this long for another run, which then need not pay for their start."""

_WATCH_SECONDS = 0.2
"""How often a worker looks whether its parent is still there."""

_ONE_THREAD = {
    f"{library}_NUM_THREADS": "1"
    for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")
} | {"VECLIB_MAXIMUM_THREADS": "1"}

_WORKERS_OWN = re.compile("THREADS|LOKY|JOBLIB")
"""The environment variables that a worker does not take from its parent."""

_idle_pools: dict[int, Any] = {}
"""The last run's pool, by its number of workers. A run takes it out while it uses it."""


def in_process(jobs: Iterator[Job]) -> Generator[Done, None, None]:
    """Run each job here, on the caller's own objects."""
    for job in jobs:
        yield run(job.key, job.task, job.numbers)


def in_workers(workers: int, jobs: Iterator[Job]) -> Generator[Done, None, None]:
    """Run jobs in `workers` processes, and give each as it ends."""
    from joblib import effective_n_jobs, parallel_config

    with parallel_config("loky"):
        workers = effective_n_jobs(workers)
    if workers == 1:
        # There is one core, or this process may not start others.
        for job in jobs:
            yield run_packed(job.key, job.task.packed, job.numbers)
        return
    running: dict[Future[Done], str] = {}
    caller = _Caller()
    try:
        with _pool(workers) as pool:
            while True:
                for job in itertools.islice(jobs, _JOBS_IN_HAND * workers - len(running)):
                    work = partial(_work, caller, job.key, job.task.packed, job.numbers)
                    running[pool.submit(home.call_pickled, pickle.dumps(work))] = job.task.name
                if not running:
                    return
                ended = wait(running, return_when=FIRST_COMPLETED).done
                # Results go first, so that an exception beside them loses none.
                for future in sorted(ended, key=lambda each: each.exception() is not None):
                    yield future.result()
                    del running[future]
    except BrokenProcessPool as error:
        agents = " or ".join(dict.fromkeys(running.values()))
        raise RunError(
            f"a worker process died while running {agents}: it was killed, ran out of memory, or "
            "the agent crashed it"
        ) from error


@contextlib.contextmanager
def _pool(workers: int) -> Iterator[Any]:
    """A pool for one run. If the run is cut short, its workers are killed in mid-job."""
    pool = _idle_pools.pop(workers, None)
    if pool is None or not _answers(pool):
        pool = _new_pool(workers)
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    while _idle_pools:
        _idle_pools.popitem()[1].shutdown()
    if multiprocessing.parent_process() is None:
        _idle_pools[workers] = pool
    else:
        # A child of multiprocessing cannot end while its own children wait.
        pool.shutdown()


def _new_pool(workers: int) -> Any:
    from joblib.externals.loky import ProcessPoolExecutor

    start = partial(_follow, os.getpid())
    return ProcessPoolExecutor(
        workers,
        timeout=_IDLE_SECONDS,
        initializer=home.call_pickled,
        initargs=(pickle.dumps(start),),
        env=_ONE_THREAD,
    )


def _answers(pool: Any) -> bool:
    """Whether an idle pool still works. One of its workers may have been killed meanwhile."""
    try:
        pool.submit(os.getpid).result()
    except BrokenProcessPool:
        return False
    return True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle_pools.clear)


@dataclass(frozen=True)
class _Caller:
    """The process that starts a run, as it stands then. Workers outlive a run, and catch up."""

    run: str = field(default_factory=lambda: uuid.uuid4().hex)
    folder: str = field(default_factory=os.getcwd, compare=False)
    path: list[str] = field(default_factory=lambda: list(sys.path), compare=False)
    variables: dict[str, str] = field(default_factory=lambda: dict(os.environ), compare=False)


@lru_cache(1)
def _catch_up(caller: _Caller) -> None:
    """Forget the user's modules, which may have been edited since this worker imported them."""
    os.chdir(caller.folder)
    sys.path[:] = caller.path
    for name in {*os.environ, *caller.variables}:
        if not _WORKERS_OWN.search(name):
            os.environ.pop(name, None)
            os.environ.update({name: caller.variables[name]} if name in caller.variables else {})
    for name in origins.users_modules():
        del sys.modules[name]
    importlib.invalidate_caches()


def _work(caller: _Caller, key: int, packed: bytes, numbers: Sequence[int]) -> Done:
    _catch_up(caller)
    return run_packed(key, packed, numbers)


def _follow(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
