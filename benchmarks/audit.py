"""The audits of every agent with a guarantee, and what an audit catches. δ is 0.1 unless stated."""

from __future__ import annotations

import itertools
from functools import partial
from pathlib import Path

from measure import report
from publishing import Figures, Run, bounded, code, main, most_errors, rests_on

from agents import registry
from evaluation import benchmark, leaderboard
from evaluation.scores.finding import Finding

FAULTS = Path(__file__).resolve().parent.parent / "examples" / "faulty_agents.py"
SEEDS = range(10)

GUARANTEED = [name for name, kind in registry.built_in().items() if kind.guarantee != "none"]
IGNORE_GAMMA = ("cpeug", "cpeg-offline")
"""These learn Γ even if it is given, so one audit serves."""

GOALS = ("best", "top(2)", "beats(0)", "above(0)")
LOOKS = {
    "None": "track-iv",
    "A horizon": "track-iv(horizon=1000000)",
    "A horizon, four batches": "track-iv(horizon=1000000, batches=4)",
    "A horizon, one batch": "track-iv(horizon=1000000, batches=1)",
}

FAULTY = {
    "`track-iv`, told δ = 0.35": f"{FAULTS}:Lax(told=0.35)",
    "A z-test at every look": f"{FAULTS}:ZTest",
    "Gives up and answers at 10⁹ samples": f"{FAULTS}:GivesUp",
}


def cell(finding: Finding) -> str:
    rate = bounded(finding.errors, finding.trials)
    return f"{rate}, **refuted**" if finding.refuted else rate


def check(findings: list[Finding]) -> None:
    report(f"refuted, of {len(findings)}", sum(found.refuted for found in findings), at_most=0)
    largest = max(found.interval[1] / found.delta for found in findings)
    report("the largest upper bound over δ", largest, at_most=1.3)


@rests_on("audit", *GUARANTEED)
def agents(run: Run) -> Figures:
    """Each agent with its default options."""
    findings: list[Finding] = []

    def cells(name: str) -> list[str]:
        kind, rates = registry.lookup(name), []
        for hidden in (False, True):
            is_left_out = getattr(kind, "needs_gamma", False) if hidden else name in IGNORE_GAMMA
            if is_left_out:
                rates.append("-")
                continue
            findings.append(run.audit(name, hide_gamma=hidden))
            rates.append(cell(findings[-1]))
        return [kind.guarantee, *rates]

    names = sorted(GUARANTEED, key=lambda name: registry.lookup(name).guarantee)
    rows = [run.row(code(name), ["audit", name], partial(cells, name)) for name in names]
    if findings:
        check(findings)
    method = "each cell is `cpet audit --agent NAME`, with or without `--hide-gamma`"
    return Figures(["Agent", "Guarantee", "Γ known", "Γ hidden"], rows, method, left=2)


def worse(run: Run, agent: str, findings: list[Finding], **options: object) -> str:
    """The cell of the worse audit, of those with Γ known and hidden. Both join `findings`."""
    both = [run.audit(agent, hide_gamma=hidden, **options) for hidden in (False, True)]
    findings += both
    return cell(max(both, key=lambda finding: finding.interval[1]))


def asking(goal: str) -> dict[str, str]:
    """The options for a goal. `best` has none, so that it shares the trials of `agents`."""
    return {} if goal == "best" else {"goal": goal}


@rests_on("audit", "track-iv")
def goals(run: Run) -> Figures:
    """`track-iv` with each goal, and each limit on its looks."""
    rows, findings = [], []
    for limit, agent in LOOKS.items():
        rows.append([limit, *(worse(run, agent, findings, **asking(goal)) for goal in GOALS)])
    check(findings)
    method = "the worse of two audits, with Γ known and hidden. The horizon is a million samples"
    return Figures(["Limit", *map(code, GOALS)], rows, method)


@rests_on("audit", "track-iv")
def again(run: Run) -> Figures:
    """The highest rate of `goals` is partly luck. Measure it once more, with many more trials."""
    findings = [
        run.audit(agent, hide_gamma=hidden, **asking(goal))
        for agent, goal, hidden in itertools.product(LOOKS.values(), GOALS, (False, True))
    ]
    worst, trials = max(findings, key=lambda finding: finding.error_rate), 10_000
    options = {"seed": 77, "hide_gamma": worst.hide_gamma, "goal": worst.goal}
    errors = most_errors(run.evaluate(worst.env, [worst.agent], trials, **options))
    row = [code(worst.agent), code(worst.env), errors]
    return Figures(["Agent", "Near tie", "Errors"], [row], f"{trials:,} fresh trials", left=2)


@rests_on("audit", "track-iv")
def settings(run: Run) -> Figures:
    """`track-iv` with a tolerance, and at a small δ."""
    findings: list[Finding] = []
    cells = {
        code(option): worse(run, f"track-iv({option})", findings)
        for option in ("tolerance=0.02", "tolerance=0.5")
    }
    cells["δ = 0.01"] = worse(run, "track-iv", findings, delta=0.01)
    check(findings)
    return Figures(list(cells), [list(cells.values())], "likewise, for the goal `best`", left=0)


@rests_on("audit", "track-iv")
def faulty(run: Run) -> Figures:
    """Agents with one fault each."""
    rows = []
    for name, agent in FAULTY.items():
        findings = [run.audit(agent, seed=seed) for seed in SEEDS]
        rates = sorted(finding.error_rate for finding in findings)
        refuted = sum(finding.refuted for finding in findings)
        report(f"{name}: refuted, of {len(SEEDS)}", refuted, at_least=9)
        rows.append([name, f"{refuted} of {len(SEEDS)}", f"{rates[0]:.0%} to {rates[-1]:.0%}"])
    return Figures(["Fault", "Audits that refute it", "Its error rate"], rows)


def boards(run: Run) -> None:
    """`track-iv` told δ = 0.7 must have no rank on any board of `core` at fixed confidence."""
    lax = {"lax": f"{FAULTS}:Lax(told=0.7)"}
    results = benchmark("core", lax, board="confidence", jobs=run.jobs, out=run.folder("lax"))
    # A subclass does not handle segments, so it declines the goal `each`.
    rows = [row for row in leaderboard(results) if row["flag"] != "not-applicable"]
    for row in rows:
        print(f"{row['board']}: {row['flag']}, score {row['score']:.2f}; it {row['reason']}")
    report("boards that do not refute it", sum(row["flag"] != "refuted" for row in rows), at_most=0)


if __name__ == "__main__":
    main(__doc__, [agents, goals, again, settings, faulty, boards])
