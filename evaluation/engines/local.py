"""Run jobs on this machine: in this process, or in joblib's workers."""

from __future__ import annotations

import importlib
import os
import pickle
import re
import signal
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from typing import Any

from cpet_gym.support import home
from evaluation.engines.jobs import Done, Job, run, run_packed
from evaluation.support import origins
from evaluation.support.errors import RunError

_WORKERS_OWN = re.compile("THREADS|LOKY|JOBLIB")
"""The environment variables that joblib sets for each worker."""


def in_process(jobs: Iterator[Job]) -> Generator[Done, None, None]:
    """Run each job here, on the caller's own objects."""
    for job in jobs:
        yield run(job.key, job.task, job.numbers)


def in_workers(workers: int, jobs: Iterator[Job]) -> Generator[Done, None, None]:
    """Run jobs in `workers` processes, and give each as it ends."""
    from joblib import Parallel, delayed, parallel_config

    running: dict[tuple[int, int], str] = {}
    caller = _Caller()

    def calls() -> Iterator[Any]:
        for job in jobs:
            running[job.key, job.numbers[0]] = job.task.name
            work = partial(_work, caller, job.key, job.task.packed, job.numbers)
            yield delayed(home.call_pickled)(pickle.dumps(work))

    with parallel_config("loky", inner_max_num_threads=1):
        finished = Parallel(workers, return_as="generator_unordered", batch_size=1)(calls())
    try:
        for done in finished:
            del running[done.key, done.outcomes[0].number]
            yield done
    except BrokenProcessPool as error:
        agents = " or ".join(dict.fromkeys(running.values()))
        raise RunError(
            f"a worker process died while running {agents}: it was killed, ran out of memory, or "
            "the agent crashed it"
        ) from error
    finally:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="joblib")
            finished.close()


@dataclass(frozen=True)
class _Caller:
    """The process that starts a run, as it stands then. Workers outlive a run, and catch up."""

    run: str = field(default_factory=lambda: uuid.uuid4().hex)
    pid: int = field(default_factory=os.getpid)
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
    # Where joblib may not start processes, it runs this in the parent.
    if os.getpid() != caller.pid:
        _follow(caller.pid)
        _catch_up(caller)
    return run_packed(key, packed, numbers)


@cache
def _follow(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
