"""What `cpet train` learns, against the hand-written agents on the same test instances.

`python benchmarks/rl.py FOLDER [PART ...]` keeps the policies and scores there, and goes on from
what it already holds. The parts are rivals, budget, stop, algorithms and longer.
"""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from measure import report

from agents.policy import Greedy, archive
from evaluation import evaluate
from evaluation.scores.statistics import mean_interval
from evaluation.training import play, train
from evaluation.training.episodes import take_turns

NUDGES, STOP, SEEDS = "CPETLB-NudgesIdentify-v0", {"stop": True, "pull_cost": 1.5e-4}, (0, 1, 2)
RIVALS, TRIALS = ("track-iv", "top-two", "lingape", "sequential-halving"), 1000
CHUNK, CHUNKS = 2000, 5


def kept(name: str, work: Callable[[], Any]) -> Any:
    """The result of `work`, done once for each folder."""
    if not (path := FOLDER / f"{name}.json").exists():
        path.write_text(json.dumps(work()))
    return json.loads(path.read_text())


def played(name: str, task: str, rules: dict, make_rule: Callable[[Any], Any]) -> np.ndarray:
    """Rows of right answers, pulls and returns, on test instances that every rule shares."""

    def work() -> list:
        envs = gym.make_vec(task, CHUNK, split="test", **rules)
        rule = make_rule(envs.task)
        # Stopping is where a policy can pass the rule, which takes more episodes to show.
        seeds = range(CHUNKS * (1 + envs.task.stop))
        return np.hstack([play(envs, rule, seed) for seed in seeds]).tolist()

    return np.array(kept(f"{name}-played", work))


def trained(name: str, task: str, rules: dict, algo: str, steps: int, seed: int) -> np.ndarray:
    """`played`, for the policy that `cpet train` makes."""
    path = FOLDER / f"{name}.zip"

    def work() -> float:
        start = time.process_time()
        train(task, algo, steps, path, seed, curve=path.with_suffix(".png"), **rules)
        return time.process_time() - start

    report(f"  {name}: CPU minutes for {steps:,} steps", kept(name, work) / 60, at_most=10)
    network = archive.unpack(archive.read(path), name)
    return played(name, task, rules, lambda _: lambda x: network.predict(x, deterministic=True)[0])


def rivals() -> None:
    """The other hand-written agents on Nudges, in the harness: their right answers and pulls."""

    def work(agent: str) -> list:
        return [
            (trial.correct, trial.samples) for trial in evaluate(NUDGES, [agent], TRIALS)[0].trials
        ]

    found = {agent: np.array(kept(agent, lambda agent=agent: work(agent))).T for agent in RIVALS}
    for agent, (right, pulls) in found.items():
        low, high = mean_interval(right)
        print(
            f"{agent}: {right.mean():.3f} right ({low:.3f} to {high:.3f}), {pulls.mean():.0f} "
            f"pulls, return with the cost {(right - STOP['pull_cost'] * pulls).mean():.3f}"
        )


def contest(
    label: str, task: str, rules: dict, runs: list[tuple[str, int, int]], tag: str = ""
) -> None:
    """Train each of `runs`, and say how much of the way from round-robin to greedy it goes."""
    rows = rules | {"observation_version": 2}
    floor = played(f"{label}-round-robin", task, rules, take_turns)
    greedy = played(f"{label}-greedy", task, rows, lambda t: lambda x: Greedy().actions(x, t.stop))
    line = "{}: {:.3f} right, {:.0f} pulls, return {:.3f}"
    print(f"{task} {rules}", line.format("round-robin", *floor.mean(1)), sep="\n")
    print(line.format("greedy", *greedy.mean(1)))
    for algo, steps, seed in runs:
        ours = trained(f"{label}-{algo}-{seed}{tag}", task, rules, algo, steps, seed)
        lead, (low, high) = (ours - greedy)[2].mean(), mean_interval((ours - greedy)[2])
        print(line.format(f"{algo}, seed {seed}", *ours.mean(1)))
        print(f"  less greedy: {lead:+.4f}, paired 95% interval {low:+.4f} to {high:+.4f}")
        closed = 100 * (1 + lead / (greedy - floor)[2].mean())
        report(
            "  % of the gap closed",
            closed,
            at_least=90 if (task, algo) == (NUDGES, "ppo") else None,
        )


PARTS = {
    "rivals": rivals,
    "budget": lambda: contest("budget", NUDGES, {}, [("ppo", 1_000_000, seed) for seed in SEEDS]),
    "stop": lambda: contest("stop", NUDGES, STOP, [("ppo", 1_500_000, seed) for seed in SEEDS]),
    "algorithms": lambda: contest(
        "budget", NUDGES, {}, [(algo, 500_000, 0) for algo in ("a2c", "dqn")]
    ),
    "longer": lambda: contest("budget", NUDGES, {}, [("ppo", 1_500_000, 2)], "-longer"),
}

if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    FOLDER = Path(sys.argv[1])
    FOLDER.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    for part in sys.argv[2:] or PARTS:
        PARTS[part]()
