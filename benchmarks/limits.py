"""Each stated limit on size, tried at that limit and just past it, under a cap on memory (Linux).

python benchmarks/limits.py [TEXT ...] tries only the limits with one of these in their names.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import in_fresh_process, report

CAP = 6 * 2**30
"""Bytes of address space for each run."""

QUICK_SECONDS = 10

SETUP = f"""
import os, resource, warnings
os.environ["OPENBLAS_NUM_THREADS"] = "1"
resource.setrlimit(resource.RLIMIT_AS, ({CAP}, {CAP}))
warnings.simplefilter("ignore")
import gymnasium as gym, numpy as np
from cpet_gym import InputError, instances
from evaluation import analyze, evaluate
rng = np.random.default_rng(0)

def run(env, **options):
    evaluate(env, "track-iv", 1, hide_gamma=True, budget=10**5, **options)

def linear(instruments, targets, d):
    z, w = rng.normal(size=(instruments, d)), rng.normal(size=(targets, d))
    return instances.linear_sem(z, w, np.eye(d), rng.normal(size=d))

def pull(name, users, **options):
    env = gym.make(name).unwrapped
    env.reset(seed=0)
    env.pull([users] + [0] * (env.action_space.n - 1), **options)

def step(name, copies, **options):
    envs = gym.make_vec(name, copies, **options)
    envs.reset(seed=0)
    envs.step(np.zeros(copies, dtype=int))

def log(rows, labels=2, **sizes):
    offer = rng.integers(labels, size=rows)
    took = np.where(rng.random(rows) < 0.8, offer, rng.integers(labels, size=rows))
    columns = dict(encouragement=offer, treatment=took, outcome=took + rng.normal(size=rows))
    for name, size in sizes.items():
        columns[name] = rng.permutation(rows) % size if size else rng.normal(size=rows)
    return columns
"""

LIMITS = {
    "dimensions": (200, "run(f'family:compliance(treatments={n})')"),
    "instruments": (2000, "run(linear(n, 20, 69))"),
    "targets": (2000, "run(linear(69, n, 69))"),
    "second moments": (247, "run(linear(n, 20, 200))"),
    "segments": (50, "run(f'family:segments(segments={n}, treatments=2, channels=9)')"),
    "pairs of top(m)": (141, "run(linear(20, 2 * n, 10), goal=f'top({n})')"),
    "samples in a pull": (10**14, "pull('CPETLB-Revenue-v0', n)"),
    "samples in a pull, under drift": (10**14, "pull('CPETLB-Drifting-v0', n)"),
    "samples in an exact pull": (10**9, "pull('CPETLB-JumpAround-v0', n, exact=True)"),
    "copies of JumpAround": (10**7, "step('CPETLB-JumpAround-v0', n)"),
    "copies of Drifting": (444_839, "step('CPETLB-Drifting-v0', n)"),
    "copies of Nudges": (115_955, "step('CPETLB-NudgesIdentify-v0', n)"),
    "steps of a task with segments": (
        10**7,
        "gym.make('CPETLB-TargetingIdentify-v0', budget=n, pulls_per_action=1).reset(seed=0)",
    ),
    "labels in a log": (100, "analyze(log(100_000, n), next=1000)"),
    "labels in a log, with clusters": (100, "analyze(log(20_000, n, c=5000), cluster='c')"),
    "labels in a log, with segments": (100, "analyze(log(200_000, n, s=50), segment='s')"),
    "segments in a log": (50, "analyze(log(40_000, 10, s=n), segment='s', next=1000)"),
    "strata in a log": (100_000, "analyze(log(10**6, s=n), strata='s')"),
    "strata × columns in a log": (
        99_502,
        "analyze(log(200_000, 100, s=n, c=0), strata='s', covariate='c')",
    ),
    "covariates in a log": (
        200,
        "names = [f'c{i}' for i in range(n)]; "
        "analyze(log(100_000, **dict.fromkeys(names, 0)), covariate=names)",
    ),
}
"""Each limit's value, and a program in which `n` is the size."""


def try_limit(name: str, limit: int, program: str) -> None:
    try:
        seconds, megabytes = in_fresh_process(f"{SETUP}\nn = {limit}\n{program}")
        report(f"{name}, at {limit:,} ({seconds:.0f} s): MB", megabytes, at_most=4096)
        past = f"try:\n    {program}\nexcept InputError:\n    pass\nelse:\n    exit('not refused')"
        seconds, _ = in_fresh_process(f"{SETUP}\nn = {limit + 1}\n{past}")
        report(f"{name}, past it: seconds to refuse", seconds, at_most=QUICK_SECONDS)
    except subprocess.CalledProcessError:
        print(f"{name}: FAILED", flush=True)


def segments_command(folder: Path, segments: int, rows: int) -> tuple[float, float]:
    """Seconds and megabytes of `cpet analyze --segment`, on a file with ten treatments."""
    rng, path = np.random.default_rng(0), folder / "log.csv"
    offer, kind = rng.integers(10, size=rows), rng.integers(segments, size=rows)
    took = np.where(rng.random(rows) < 0.8, offer, rng.integers(10, size=rows))
    table = np.column_stack([offer, took, kind, 0.3 * took + rng.normal(size=rows)])
    header = "encouragement,treatment,kind,outcome"
    np.savetxt(path, table, "z%d,x%d,s%d,%.2f", header=header, comments="")
    call = f"main(['analyze', {str(path)!r}, '--segment', 'kind', '--json'])"
    program = f"from evaluation.cli import main\ntry:\n    {call}\nexcept SystemExit as end:\n"
    runs = [in_fresh_process(f"{program}    assert end.code == 0") for _ in range(5)]
    return min(runs)


def growth_with_segments() -> None:
    """With 800 rows in each segment. Two segments stand for the cost of starting."""
    with tempfile.TemporaryDirectory() as folder:
        found = {size: segments_command(Path(folder), size, 800 * size) for size in (2, 26, 50)}
    report("--segment, 50 segments and 10 treatments: MB", found[50][1], at_most=500)
    first, second = found[26][0] - found[2][0], found[50][0] - found[26][0]
    report(f"--segment ({found[50][0]:.1f} s): the last 24 over the 24 before", second / first)


if __name__ == "__main__":
    wanted = sys.argv[1:] or [""]
    if any(text in "growth with segments" for text in wanted):
        growth_with_segments()
    for name, (limit, program) in LIMITS.items():
        if any(text in name for text in wanted):
            try_limit(name, limit, program)
