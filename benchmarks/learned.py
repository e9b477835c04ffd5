"""`learned-iv` against the hand-written agents, on families and sizes that it never trained on.

`python benchmarks/learned.py FOLDER` keeps the trials there, and goes on from what it holds.
"""

import sys
from pathlib import Path

import numpy as np
from measure import report

from evaluation import evaluate
from evaluation.scores.statistics import mean_interval

AGENT, RIVALS = "learned-iv", ["greedy", "track-iv", "sequential-halving", "round-robin"]
TRIALS = 500

CASES = [
    ("family:compliance(treatments=5)", 6000, False),
    ("family:compliance(treatments=3, weak=7, crossover=True)", 4000, True),
    ("family:compliance(treatments=2, weak=18)", 3000, True),
    ("family:linear(d=7)", 2000, True),
    ("family:transductive(pairs=2)", 600, False),
    ("family:revenue", 20_000, True),
]
"""Each family with its budget, and whether Γ is hidden."""


def shown(name: str, right: dict[str, np.ndarray]) -> float:
    """Print the rates, and return the agent's lead over the best rival, in points."""
    best = max(RIVALS, key=lambda rival: right[rival].mean())
    leads = right[AGENT] - right[best]
    low, high = mean_interval(leads)
    print(name, "  " + ", ".join(f"{a} {rates.mean():.1f}" for a, rates in right.items()), sep="\n")
    print(f"  less {best}: {leads.mean():+.1f}, paired 95% interval {low:+.1f} to {high:+.1f}")
    return float(leads.mean())


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    found = []
    for index, (env, budget, hidden) in enumerate(CASES):
        options = {"budget": budget, "hide_gamma": hidden, "out": Path(sys.argv[1], str(index))}
        results = evaluate(env, [AGENT, *RIVALS], TRIALS, **options)
        found.append({r.agent: np.array([100.0 * t.correct for t in r.trials]) for r in results})
        shown(f"{env}, budget {budget:,}, Γ {'hidden' if hidden else 'known'}", found[-1])
    pooled = {agent: np.concatenate([case[agent] for case in found]) for agent in found[0]}
    report("points above the best hand-written agent", shown("all", pooled), at_least=-1)
