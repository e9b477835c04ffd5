"""Error rates on hard and random instances. Prints the tables of docs/results/calibration.md.

python benchmarks/calibration.py [--agent NAME] [--trials N] [--logs FOLDER] [--out FOLDER]
"""

import argparse
import itertools
from pathlib import Path

import hard_instances
import numpy as np
from joblib import Parallel, delayed
from measure import report
from random_instances import FAMILIES, random_instance

from cpet_gym import NotApplicableError
from evaluation import evaluate
from evaluation.scores.statistics import excess_p_value
from evaluation.scores.tables import percent

SETTINGS = list(itertools.product((0.1, 0.01), (False, True)))
"""δ, and whether Γ is hidden."""

RANDOM = 25
"""Instances of each random family. Each gets a fifth of the trials."""

BEYOND = "Beyond the limits"


def errors(instance, agent, goal, trials, seed, out):
    """`(settings, 3)`: the wrong stops, the trials, and those that did not stop."""
    found = np.zeros((len(SETTINGS), 3), dtype=int)
    for row, (delta, hidden) in enumerate(SETTINGS):
        if instance.hides_gamma and not hidden:
            continue
        options = {"hide_gamma": hidden, "goal": goal, "out": out and out / f"{seed}-{row}"}
        try:
            (result,) = evaluate(instance, [agent], trials, delta, 4 * seed + row, **options)
        except NotApplicableError:
            continue
        wrong = sum(t.stopped and t.shortfall > (t.tolerance or 0) for t in result.trials)
        found[row] = wrong, trials, sum(not t.stopped for t in result.trials)
    return found


def cases(agent, trials, logs):
    """Each case's group, name, instance, agent, goal and trials."""
    groups = {
        "Weak instruments, near ties and unequal variances": hard_instances.designed(),
        "Drift": hard_instances.drifting(),
        "Heavy tails and rare groups": hard_instances.rare_users(),
        BEYOND: hard_instances.beyond_the_limits(),
    }
    for group, members in groups.items():
        yield from ((group, name, instance, agent, "best", trials) for name, instance in members)
    for name, instance, options, goal in hard_instances.with_options():
        if agent == "track-iv" or "horizon" not in options:
            yield "Options and goals", name, instance, f"{agent}({options})", goal, trials
    for family, seed in itertools.product(FAMILIES, range(RANDOM)):
        instance = random_instance(family, seed)
        yield "Random instances", family, instance, agent, "best", max(trials // 5, 1)
    for name, instance in hard_instances.real_logs(logs) if logs else ():
        yield "Real logs", name, instance, agent, "best", trials


def main(agent, trials, logs, out, jobs, only):
    planned = [case for case in cases(agent, trials, logs) if only in f"{case[:2]}".lower()]
    found = Parallel(jobs)(
        delayed(errors)(*case[2:], seed, out and out / agent) for seed, case in enumerate(planned)
    )
    tables = {}
    for (group, name, *_), counts in zip(planned, found, strict=True):
        tables.setdefault(group, {}).setdefault(name, []).append(counts)
    heads = [f"δ = {delta}, Γ {'hidden' if hidden else 'known'}" for delta, hidden in SETTINGS]
    p_values, unstopped = {}, {}
    for group, rows in tables.items():
        print(f"\n### {group}\n\n| Instance | Trials |", " | ".join(heads), "|")
        print("| --- " + "| ---: " * (len(heads) + 1) + "|")
        for name, members in rows.items():
            pooled = sum(members)
            rates = [percent(wrong / n) if n else "-" for wrong, n, _ in pooled]
            print(f"| {name} | {pooled[:, 1].max():,} |", " | ".join(rates), "|")
            unstopped[name] = int(pooled[:, 2].sum())
            # A random family is tested instance by instance, and as a whole.
            tested = [*members, pooled][: len(members) + (len(members) > 1)] * (group != BEYOND)
            for index, counts in enumerate(tested):
                for (wrong, n, _), setting in zip(counts.tolist(), SETTINGS, strict=True):
                    if n:
                        cell = name, index, setting, f"{wrong} in {n}"
                        p_values[cell] = excess_p_value(wrong, n, setting[0])
    cell = min(p_values, key=p_values.get)
    print(f"\n{agent}: {len(p_values)} cells; the smallest p-value is {p_values[cell]:.2g}: {cell}")
    adjusted = min(p_values[cell] * len(p_values), 1.0)
    report("that p-value, adjusted for the number of cells (Bonferroni)", adjusted, at_least=0.05)
    print("trials that did not stop:", {name: n for name, n in unstopped.items() if n})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agent", default="track-iv")
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--logs", type=Path, help="a folder of real experiments' logs, as CSV")
    parser.add_argument("--out", type=Path, help="keep the trials here, so that the run resumes")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", default="", help="the groups and cases whose names hold this")
    given = parser.parse_args()
    main(given.agent, given.trials, given.logs, given.out, given.jobs, given.only.lower())
