"""Run jobs on a Dask cluster that is already up."""

from __future__ import annotations

import contextlib
import itertools
import pickle
import platform
import reprlib
import time
import warnings
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

from cpet_gym.support import home
from cpet_gym.support.errors import InputError, RunError
from evaluation.engines.jobs import Done, Job, run_packed
from evaluation.support import libraries

CONNECT_SECONDS = 10.0

_RECOUNT_SECONDS = 5.0


def check(scheduler: Any) -> None:
    """Refuse a missing extra, or something that is neither an address nor a client."""
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        raise InputError(
            'a scheduler needs Dask. In the project\'s folder, run: pip install ".[cluster]"'
        ) from None
    if isinstance(scheduler, Client):
        return
    try:
        # A client that is given a malformed address takes long to give up.
        host, _ = get_address_host_port(scheduler.strip())
    except (AttributeError, TypeError, ValueError):
        host = ""
    if not host:
        raise InputError(
            "scheduler must be an address such as tcp://127.0.0.1:8786, or a Dask Client, not "
            f"{reprlib.repr(scheduler)}"
        )


def on_cluster(scheduler: Any, jobs: Iterator[Job]) -> Generator[Done, None, None]:
    """Keep two jobs in hand for each worker, and give each as it ends.

    A job carries all that it needs, so the scheduler can give a lost worker's jobs to another.
    """
    from distributed import KilledWorker, as_completed
    from distributed.comm import CommClosedError

    with _connected(scheduler) as client:
        running: dict[Any, str] = {}
        finished = as_completed(loop=client.loop)
        counted, window, agent = 0.0, 0, ""
        here = libraries.versions()
        try:
            if not client.run(home.call_pickled, pickle.dumps(partial(_check_worker, here))):
                warnings.warn("the Dask cluster has no workers yet; waiting for one", stacklevel=2)
            while True:
                if not window or time.monotonic() > counted + _RECOUNT_SECONDS:
                    counted, window = time.monotonic(), 2 * max(len(client.nthreads()), 2)
                for job in itertools.islice(jobs, max(window - len(running), 0)):
                    work = partial(_run_checked, here, job.key, job.task.packed, tuple(job.numbers))
                    future = client.submit(home.call_pickled, pickle.dumps(work), pure=False)
                    running[future] = job.task.name
                    finished.add(future)
                if not running:
                    return
                agent = running.pop(future := next(finished))
                yield future.result()
        except ImportError as error:
            raise InputError(
                f"install cpet-gym, and all that the agent imports, on every Dask worker: {error}"
            ) from error
        except KilledWorker as error:
            raise RunError(
                f"several workers died on the same trials of {agent}: they ran out of memory, or "
                "it crashed them"
            ) from error
        except (CancelledError, CommClosedError) as error:
            raise RunError("the connection to the Dask scheduler was lost") from error
        finally:
            for future in running:
                future.release()


@contextlib.contextmanager
def _connected(scheduler: Any) -> Iterator[Any]:
    from distributed import Client

    if isinstance(scheduler, Client):
        yield scheduler
        return
    try:
        client = Client(scheduler.strip(), timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler!r}: {error}") from error
    with contextlib.closing(client):
        yield client


def _run_checked(wanted: dict[str, str], key: int, packed: bytes, numbers: Sequence[int]) -> Done:
    """Run a job in a worker. Each job checks its own, since workers may join at any time."""
    _check_worker(wanted)
    return run_packed(key, packed, numbers)


def _check_worker(wanted: dict[str, str]) -> None:
    """In a worker: refuse other versions, which would give other results under one manifest."""
    found = libraries.versions()
    changes = libraries.differences(wanted, found)
    # An agent travels as bytecode, which another minor version of Python cannot run.
    if found["python"].split(".")[:2] != wanted["python"].split(".")[:2]:
        changes = f"Python {found['python']}, not {wanted['python']}"
    if changes:
        raise InputError(f"a Dask worker on {platform.node()} has other versions: {changes}")
