"""Error rates on hard and random instances, the worst first. Prints the table of the docs.

python benchmarks/calibration.py [--agent NAME] [--trials N] [--logs FOLDER] [--out FOLDER]
"""

import argparse
import itertools
from pathlib import Path

from hard_instances import designed, random_instance, real_logs
from joblib import Parallel, delayed
from measure import report

from evaluation import evaluate
from evaluation.scores.statistics import excess_p_value
from evaluation.scores.tables import percent

DELTAS = (0.1, 0.01)
RANDOM = 100


def errors(instance, agent, trials, seed, hiding, out):
    """Wrong stops for each δ and each of `hiding`, then the trials that did not stop."""
    rows = []
    for delta, hidden in itertools.product(DELTAS, hiding):
        folder = out and out / f"{agent}-{seed}-{delta}-{'hidden' if hidden else 'known'}"
        results = evaluate(instance, [agent], trials, delta, seed, hide_gamma=hidden, out=folder)
        rows += results.summary()
    unstopped = sum(round((1 - row["stopped_rate"]) * trials) for row in rows)
    return [round(row["error_rate"] * trials) for row in rows], unstopped


def main(agent, trials, logs, hiding, out):
    named = [*designed(), *(real_logs(logs) if logs else ())]
    cases = [(name, instance, trials) for name, instance in named]
    cases += [(f"random {seed}", random_instance(seed), trials // 5) for seed in range(RANDOM)]
    found = Parallel(-1)(
        delayed(errors)(instance, agent, n, seed, hiding, out)
        for seed, (_, instance, n) in enumerate(cases)
    )
    settings = list(itertools.product(DELTAS, hiding))
    rows = [(name, n, wrong) for (name, _, n), (wrong, _) in zip(cases, found, strict=True)]

    def worst(row):
        return max(k / row[1] / delta for k, (delta, _) in zip(row[2], settings, strict=True))

    drawn = rows[len(named) :]
    pooled = [sum(column) for column in zip(*(row[2] for row in drawn), strict=True)]
    name, n, wrong = max(drawn, key=worst)
    shown = [*rows[: len(named)], (f"{name}, the worst of {RANDOM}", n, wrong)]
    shown.append((f"all {RANDOM} random instances", n * RANDOM, pooled))
    heads = [f"δ = {delta}, Γ {'hidden' if hidden else 'known'}" for delta, hidden in settings]
    print("| instance | trials |", " | ".join(heads), "|")
    print("| --- " * (len(heads) + 2) + "|")
    for name, n, wrong in sorted(shown, key=worst, reverse=True):
        print(f"| {name} | {n:,} |", " | ".join(percent(k / n) for k in wrong), "|")

    p_values = [
        excess_p_value(k, n, delta)
        for _, n, wrong in rows
        for k, (delta, _) in zip(wrong, settings, strict=True)
    ]
    print(f"\n{agent}: {len(p_values)} cells")
    report("smallest one-sided p-value for an error rate above δ", min(p_values), at_least=0.05)
    report("trials that did not stop", sum(unstopped for _, unstopped in found))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agent", default="track-iv")
    parser.add_argument("--trials", type=int, default=500, help="a fifth on random instances")
    parser.add_argument("--logs", type=Path, help="a folder of real experiment logs, as CSV")
    parser.add_argument("--hidden-only", action="store_true", help="skip the runs with Γ known")
    parser.add_argument("--out", type=Path, help="keep the trials here, so that the run resumes")
    given = parser.parse_args()
    hiding = (True,) if given.hidden_only else (False, True)
    main(given.agent, given.trials, given.logs, hiding, given.out)
