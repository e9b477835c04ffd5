"""Put agents through a suite."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from agents import registry
from cpet_gym.support import checks
from evaluation import engines
from evaluation.inputs.agents import resolve_agents
from evaluation.running.scheduler import run_cases
from evaluation.scores.results import Results, Settings
from evaluation.store import disk, manifest
from evaluation.suites.reader import Suite, built_in, read_suite


def benchmark(
    suite: str | os.PathLike[str] | Suite,
    agents: Any = None,
    trials: int | None = None,
    seed: int = 0,
    *,
    baselines: bool = False,
    jobs: int = 1,
    scheduler: Any = None,
    out: str | os.PathLike[str] | None = None,
    keep_going: bool = True,
    progress: Callable[[int, int], None] | None = None,
) -> Results:
    """Run each agent on each case of a suite. `leaderboard` ranks the results.

    An agent that does not apply to a case is noted as such, and one that raises is recorded.

    Args:
        suite: `"core"`, `"tasks"`, `"paper"`, or a file. A name without a version means the latest,
            or the version that `out` was started on.
        agents: As for `evaluate`. By default, the suite's baselines.
        trials: Runs of each agent on each case. By default, the suite's number.
        baselines: Run the suite's baselines as well as `agents`.

    The other arguments are those of `evaluate`.

    >>> benchmark("paper", ["cpeg"], trials=2)["jump-around", "cpeg"].summary()["trials"]
    2
    """
    engine, seed = engines.choose(jobs, scheduler), Settings(seed=seed).seed
    suite = suite if isinstance(suite, Suite) else read_suite(_pinned(suite, out))
    entrants = [] if agents is None else resolve_agents(agents)
    if checks.flag("baselines", baselines) or agents is None:
        named = {entrant.name for entrant in entrants}
        others = resolve_agents(list(suite.baselines or registry.built_in()))
        entrants += [entrant for entrant in others if entrant.name not in named]
    return run_cases(
        suite.seeded(seed),
        entrants,
        trials,
        engine,
        suite=suite.name,
        seed=seed,
        out=out,
        keep_going=checks.flag("keep_going", keep_going),
        progress=progress,
    )


def _pinned(
    suite: str | os.PathLike[str], out: str | os.PathLike[str] | None
) -> str | os.PathLike[str]:
    """The built-in suite's version that the folder holds, so that its first command resumes it."""
    if out is None or not os.path.isfile(disk.as_path(out) / manifest.NAME):
        return suite
    stored = manifest.read(disk.as_path(out)).suite or ""
    return stored if stored in built_in() and stored.rpartition("-v")[0] == suite else suite
