"""Compare two commits: the speed of each kind of work, and each agent's trials on `core-v1`.

python benchmarks/two_commits.py OLD [NEW] [--trials N]
"""

import argparse
import shutil
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

from measure import in_checkout, report

SETUP = """
import json, sys, time
import gymnasium as gym, numpy as np
import agents, cpet_gym, evaluation
from agents import design
rng, ID = np.random.default_rng(0), "CPETLB-JumpAround-v0"
env, task = gym.make(ID).unwrapped, gym.make("CPETLB-JumpAroundIdentify-v0")
copies, actions, arms = gym.make_vec(ID, 1024), rng.integers(6, size=1024), rng.normal(size=(40, 6))
env.reset(seed=0), task.reset(seed=0), copies.reset(seed=0)
log = {"encouragement": rng.integers(3, size=10**5), "outcome": rng.normal(size=10**5)}
log["treatment"] = np.where(rng.random(10**5) < 0.7, log["encouragement"], 0)
for line in sys.stdin:
    start = time.process_time()
    answer = eval(line)
    print(json.dumps([time.process_time() - start, answer if "records" in line else 0]), flush=True)
"""
WORK = {
    "step": "[env.step(2) for _ in range(50_000)]",
    "pull": "[env.pull([10**9] * 6) for _ in range(400)]",
    "vector step": "[copies.step(actions)[1][0] for _ in range(800)]",
    "task step": "[task.step(i % 6)[2] and task.reset() for i in range(168)]",
    "design": "[design.clear_cache() or design.xy_optimal(arms, arms) for _ in range(5)]",
    "cpeg": "evaluation.evaluate(ID, ['cpeg'], 20)",
    "cpeug": "evaluation.evaluate(ID, ['cpeug'], 1, hide_gamma=True)",
    "track-iv, Γ known": "evaluation.evaluate(ID, ['track-iv'], 100)",
    "track-iv, Γ hidden": "evaluation.evaluate(ID, ['track-iv'], 100, hide_gamma=True)",
    "certified-iv": "evaluation.evaluate(ID, ['certified-iv'], 100)",
    "greedy": "evaluation.evaluate('CPETLB-NudgesIdentify-v0', ['greedy'], 30)",
    "analyze": "[evaluation.analyze(log) for _ in range(5)]",
}


def interpreter(commit, folder):
    """A function that evaluates a line with the code of `commit`, and gives its CPU time."""
    archive = folder / f"{commit}.tar"
    subprocess.run(["git", "archive", "-o", archive, commit], check=True)
    shutil.unpack_archive(archive, tree := folder / commit)
    return in_checkout(tree, SETUP)


def main(commits, trials):
    with tempfile.TemporaryDirectory() as folder:
        old, new = (interpreter(commit, Path(folder)) for commit in commits)
        for name, line in WORK.items():
            ratios = sorted(new(line)[0] / old(line)[0] for _ in range(15))
            report(f"{name}, new time over old", ratios[7], at_most=1.1)
        if not trials:
            return
        line = f"evaluation.benchmark('core-v1', trials={trials}).records()"
        before, after = (
            {(r["agent"], r["case"], r["number"]): r for r in run(line)[1]} for run in (old, new)
        )
    keys = ("recommendation", "stopped", "pulls", "batches")
    changed = Counter(
        key[0] for key, r in before.items() if any(r[k] != after[key][k] for k in keys)
    )
    print(f"{changed.total():,} of {len(before):,} trials differ: {dict(changed)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("old")
    parser.add_argument("new", nargs="?", default="HEAD")
    parser.add_argument("--trials", type=int, default=20, help="0 compares only the speeds")
    given = parser.parse_args()
    main((given.old, given.new), given.trials)
