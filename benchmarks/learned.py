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
TRIALS = 2000

CASES = [
    ("family:compliance(treatments=6, weak=6, uplift=[0.3, 0.5])", 13_000, True),
    ("family:compliance(outcome='binary', gap=0.01, bias=0.02)", 36_000, False),
    ("family:drifting(drift='shock', uptake_drift=0.3)", 6700, True),
    ("family:linear(d=12)", 2600, False),
    ("family:transductive(pairs=5)", 580, True),
    ("family:revenue(spend=100.0, tail=0.75)", 88_000, False),
]
"""Each family with its budget, which is its median floor, and whether Γ is hidden.

None of them may be used to choose the agent's lessons, settings or weights.
"""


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
