"""Run jobs on this machine: in this process, or in joblib's workers."""

from __future__ import annotations

import os
import signal
import threading
import time
import warnings
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from functools import cache
from typing import Any

from evaluation.engines.jobs import Done, Job, run, run_packed
from evaluation.support.errors import RunError


def in_process(jobs: Iterator[Job]) -> Generator[Done, None, None]:
    """Run each job here, on the caller's own objects."""
    for job in jobs:
        yield run(job.key, job.task, job.numbers)


def in_workers(workers: int, jobs: Iterator[Job]) -> Generator[Done, None, None]:
    """Run jobs in `workers` processes, and give each as it ends."""
    from joblib import Parallel, delayed, parallel_config

    running: dict[tuple[int, int], str] = {}

    def calls() -> Iterator[Any]:
        for job in jobs:
            running[job.key, job.numbers[0]] = job.task.name
            yield delayed(_work)(os.getpid(), job.key, job.task.packed, job.numbers)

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


def _work(parent: int, key: int, packed: bytes, numbers: Sequence[int]) -> Done:
    # Where joblib may not start processes, it runs this in the parent.
    if os.getpid() != parent:
        _follow(parent)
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
