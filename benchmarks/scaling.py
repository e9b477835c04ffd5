"""What benchmarking costs: `core` for one agent, a second worker, and ten times the trials.

Each figure times the whole command in a new process, writing to a new folder. Name any of `core`,
`workers` and `trials` to run only those.
"""

import resource
import sys
import tempfile

from measure import in_fresh_process, report


def cpet(*arguments: object) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and peak megabytes of one command."""
    code = (
        "import contextlib, io; from evaluation.cli import build_app\n"
        "with contextlib.redirect_stdout(io.StringIO()):\n"
        f"    assert not build_app()({list(map(str, arguments))!r}, standalone_mode=False)"
    )
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    wall, peak = in_fresh_process(code)
    return wall, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, peak


def bench(suite: str, jobs: int, *more: object) -> tuple[float, float, float]:
    with tempfile.TemporaryDirectory() as out:
        return cpet("bench", suite, "--agent=track-iv", "--jobs", jobs, "--out", out, *more)


def core() -> None:
    wall, cpu, _ = bench("core", 2)
    report("core, track-iv, two workers: seconds", wall, at_most=120)
    report("  CPU seconds", cpu)


def workers() -> None:
    (one, one_cpu, _), (two, two_cpu, _) = (bench("core-v1", n, "--trials", 500) for n in (1, 2))
    report("core-v1, track-iv, 500 trials, one worker: seconds", one)
    report("  two workers' speed-up", one / two, at_least=1.7)
    report("  two workers' CPU time over one's", two_cpu / one_cpu)


def trials() -> None:
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
        run = ("run", "CPETLB-JumpAround-v0", "--agent=cpeg", "--trials")
        few, many = cpet(*run, 10_000, "--out", small), cpet(*run, 100_000, "--out", large)
        report("cpeg on JumpAround, 100,000 trials: seconds", many[0])
        report("  over 10,000 trials, in wall time", many[0] / few[0], at_most=11)
        report("  in CPU time", many[1] / few[1], at_most=11)
        report("  peak MB", many[2], at_most=500)
        resumed, page = cpet(*run, 100_000, "--out", large), cpet("report", large)
        for name, (wall, _, peak) in (("the same command again", resumed), ("its report", page)):
            report(f"{name}: seconds", wall)
            report("  peak MB", peak, at_most=500)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (core, workers, trials)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"unknown part {unknown.pop()!r}: choose from {', '.join(parts)}")
    for name in sys.argv[1:] or parts:
        parts[name]()
