"""What the audit catches, what it passes, and how long it takes. δ is 0.1 unless stated.

python benchmarks/audit.py [PART ...] [--release CHECKOUT] [--out FOLDER]

The parts are sound, others, faulty, boards and speed. `--release` is a checkout of 0.2.0, whose
`track-iv` erred with a single batch. With `--out`, a run resumes. Only `speed` needs an idle
machine.
"""

import argparse
import itertools
import re
import statistics
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from measure import report, seconds

from agents.adaptive import TrackIV
from evaluation import audit, benchmark, leaderboard

DELTA = 0.1
SEEDS = range(10)
FAULTS = Path(__file__).parent.parent / "examples" / "faulty_agents.py"

TRACKERS = (
    "track-iv",
    "track-iv(horizon=1000000)",
    "track-iv(horizon=1000000, batches=4)",
    "track-iv(horizon=1000000, batches=1)",
)
SOUND = [
    *itertools.product(TRACKERS, ("best", "top(2)", "beats(0)", "above(0)"), (False, True)),
    *itertools.product(["certified-iv"], ["best"], (False, True)),
    ("cpeg", "best", False),
]
"""An agent, its goal, and whether Γ is hidden."""

OTHERS = [
    *itertools.product(("lingape", "top-two"), [DELTA], (False, True)),
    *itertools.product([f"track-iv(tolerance={t})" for t in (0.02, 0.5)], [DELTA], (False, True)),
    *itertools.product(["track-iv"], [0.01], (False, True)),
    *itertools.product(("lingame", "frank-wolfe"), [DELTA], (False, True)),
    ("rage", DELTA, False),
    ("cpeug", DELTA, True),
]
"""The other baselines and settings, for the goal `best`: an agent, δ, and whether Γ is hidden."""

FAULTY = {
    "`track-iv`, told δ = 0.35": f"{FAULTS}:Lax(told=0.35)",
    "A z-test at every look": f"{FAULTS}:ZTest",
    "Gives up at 10⁹ samples": f"{FAULTS}:GivesUp",
}


class OwnTracker(TrackIV):
    """As any agent of a user's, it runs one trial at a time. Its error rate is near δ, which calls
    for the most fresh trials."""


class Busy(TrackIV):
    """The same with a single batch, after it has kept the processor busy for 35 ms."""

    def __init__(self):
        super().__init__(horizon=10**6, batches=1)

    def reset(self, problem, rng):
        end = time.process_time() + 0.035
        while time.process_time() < end:
            pass
        super().reset(problem, rng)


def folder(out, *parts):
    return out and out / re.sub(r"\W+", "-", " ".join(map(str, parts)))


def audits(column, cases, jobs, out):
    """Print a table of `(agent, δ, goal, hidden)` cases, each with a seed of its own.

    A cell is the worst error rate, with its upper bound. `column` tells an agent's rows apart.
    """
    findings, rows = [], {}
    for seed, (agent, delta, goal, hidden) in enumerate(cases):
        varied, shown = (goal, f"`{goal}`") if column == "Goal" else (delta, delta)
        kept = folder(out, agent, varied, hidden)
        (found,) = audit(agent, delta, seed, hidden, goal=goal, jobs=jobs, out=kept)
        cells = rows.setdefault(f"`{agent}` | {shown}", {False: "-", True: "-"})
        cells[hidden] = f"{found.error_rate:.1%} ({found.interval[1]:.1%})"
        print(agent, varied, hidden, cells[hidden], found.env, file=sys.stderr)
        findings.append(found)
    print(f"| Agent | {column} | Γ known | Γ hidden |\n| --- | --- | ---: | ---: |")
    for name, cells in rows.items():
        print(f"| {name} |", " | ".join(cells.values()), "|")
    report("refuted", sum(found.refuted for found in findings), at_most=0)
    largest = max(found.interval[1] / found.delta for found in findings)
    report("the largest upper bound over δ", largest, at_most=1.3)


def released_tracker(checkout, scratch):
    """0.2.0's `track-iv`. Its package is copied under another name, to stand beside today's."""
    for path in (checkout / "agents").rglob("*.py"):
        copy = scratch / "released_agents" / path.relative_to(checkout / "agents")
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_text(re.sub(r"\bfrom agents\b", "from released_agents", path.read_text("utf-8")))
    sys.path.insert(0, str(scratch))
    return "released_agents.adaptive:TrackIV(batches=1, horizon=1000000)"


def faulty(agents, jobs, out):
    for name, agent in agents.items():
        runs = [audit({name: agent}, DELTA, s, jobs=jobs, out=folder(out, name, s)) for s in SEEDS]
        rates = sorted(found.error_rate for (found,) in runs)
        title = f"{name} (errs in {rates[0]:.0%} to {rates[-1]:.0%}): refuted, of {len(SEEDS)}"
        report(title, sum(found.refuted for (found,) in runs), at_least=9)


def boards(jobs, out):
    """`track-iv` told δ = 0.7 must have no rank on any board of `core` at fixed confidence."""
    agents = {"lax": f"{FAULTS}:Lax(told=0.7)"}
    rows = leaderboard(
        benchmark("core", agents, board="confidence", jobs=jobs, out=folder(out, 0.7))
    )
    for row in rows:
        print(f"{row['board']}: {row['flag']}, score {row['score']:.2f}; it {row['reason']}")
    report("boards that do not refute it", sum(row["flag"] != "refuted" for row in rows), at_most=0)


def speed(jobs):
    """The time depends on which ties stay in the search, so `track-iv` has several seeds."""
    times = [seconds(partial(audit, "track-iv", seed=seed, jobs=jobs)) for seed in SEEDS]
    print("seconds to audit track-iv, by seed:", *(f"{each:.0f}" for each in times))
    report("the median", statistics.median(times), at_most=60)
    report("the longest", max(times), at_most=60)
    report("an agent with 35 ms a trial", seconds(lambda: audit(Busy, jobs=jobs)), at_most=180)
    report("a subclass of track-iv", seconds(lambda: audit(OwnTracker, jobs=jobs)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["sound", "others", "faulty", "boards", "speed"]
    parser.add_argument("parts", nargs="*", default=parts)
    parser.add_argument("--release", type=Path, help="a checkout of 0.2.0")
    parser.add_argument("--out", type=Path, help="keep the trials here, so that the run resumes")
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    if "sound" in given.parts:
        cases = [(agent, DELTA, goal, hidden) for agent, goal, hidden in SOUND]
        audits("Goal", cases, given.jobs, given.out)
    if "others" in given.parts:
        cases = [(agent, delta, "best", hidden) for agent, delta, hidden in OTHERS]
        audits("δ", cases, given.jobs, given.out)
    if "faulty" in given.parts:
        with tempfile.TemporaryDirectory() as scratch:
            released = {}
            if given.release:
                agent = released_tracker(given.release, Path(scratch))
                released["0.2.0's `track-iv`, with one batch"] = agent
            faulty(released | FAULTY, given.jobs, given.out)
    if "boards" in given.parts:
        boards(given.jobs, given.out)
    if "speed" in given.parts:
        speed(given.jobs)
