"""The CPU time of scoring a trained policy and the plain baselines on Nudges, on one core.

python benchmarks/policy.py [CHECKOUT] [--policy FILE] [--steps N] [--trials N]

With the folder of another checkout, the two take turns, and their trials are compared.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
from measure import in_checkout, report

from evaluation.training import train

TASK, REPEATS = "CPETLB-NudgesIdentify-v0", 3
OTHER_TRIALS = 30
"""Trials in the other checkout, which may run them one at a time."""

REVISED = ("learned-iv",)
"""The agents whose revision is not that of version 0.2.0, so that their trials may differ."""

SCORER = f"""
import json, sys, time, warnings
from evaluation import evaluate
warnings.simplefilter("ignore")
for line in sys.stdin:
    agent, trials, seed = json.loads(line)
    start = time.process_time()
    (result,) = evaluate({TASK!r}, [agent], trials, seed=seed)
    plays = [[trial.recommendation, trial.pulls] for trial in result.trials]
    print(json.dumps([(time.process_time() - start) / trials, plays]), flush=True)
"""


def scorer(checkout):
    """A function that scores an agent with that code, and gives a trial's seconds and the plays."""
    ask = in_checkout(checkout, SCORER)
    return lambda agent, trials, seed: ask(json.dumps([agent, trials, seed]))


def compare(policy, other, trials):
    ours = scorer(Path(__file__).resolve().parents[1])
    theirs = None if other is None else scorer(other.resolve())
    for score in filter(None, (ours, theirs)):
        score(policy, 2, 0)  # This loads torch.
    agents = [policy, "learned-iv", "greedy", "round-robin", "ab-itt", "ab-naive"]
    for place, agent in enumerate(agents):
        name = "a trained policy" if agent == policy else agent
        times, ratios, changed = [], [], 0
        # A process keeps the floors that it has met, so each run has instances of its own.
        for seed in range(1 + place * REPEATS, 1 + (place + 1) * REPEATS):
            seconds, plays = ours(agent, trials, seed)
            times.append(seconds)
            if theirs is not None:
                their_seconds, their_plays = theirs(agent, OTHER_TRIALS, seed)
                ratios.append(their_seconds / seconds)
                changed += sum(a != b for a, b in zip(plays, their_plays, strict=False))
        report(f"{name}, ms a trial", 1000 * np.median(times))
        if theirs is not None:
            report("  times as fast", np.median(ratios), at_least=20 if agent == policy else None)
            report("  trials that differ", changed, at_most=None if agent in REVISED else 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", nargs="?", type=Path)
    parser.add_argument("--policy", type=Path, help="a policy file, in place of training one")
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--trials", type=int, default=500)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        file = given.policy or train(TASK, steps=given.steps, out=Path(folder, "ppo.zip"))["out"]
        compare(str(Path(file).resolve()), given.checkout, given.trials)
