"""What `cpet train` learns on Nudges, against the hand-written agents on the same test instances.

`python benchmarks/rl.py FOLDER [PART ...]` keeps the policies and scores there, and goes on from
what it already holds. The parts are the keys of `METHODS`, `rivals` and `oracle`. `budget:3` is one
seed of a part, so that several processes can share the work.
"""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from measure import report

from agents.policy import Greedy, archive
from evaluation import evaluate
from evaluation.scores import groups
from evaluation.scores.statistics import mean_interval
from evaluation.training import play, train
from evaluation.training.episodes import take_turns

NUDGES, STOP = "CPETLB-NudgesIdentify-v0", {"stop": True, "pull_cost": 1.5e-4}
RIVALS, TRIALS = ("track-iv", "top-two", "lingape", "sequential-halving"), 4000

COPIES, ROUNDS = 1000, 40
"""Each seed plays this many rounds of this many test instances, which are its own."""


@dataclass(frozen=True)
class Method:
    """A way to train. `rules` are the task's, and `options` the other arguments of `train`."""

    steps: int
    seeds: int
    rules: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)


METHODS = {
    "budget": Method(12_000_000, 5),
    "short": Method(1_000_000, 5),
    "scratch": Method(12_000_000, 1, options={"imitate": False}),
    "sparse": Method(12_000_000, 1, options={"reward": "sparse"}),
    "stop": Method(5_000_000, 3, STOP),
    "a2c": Method(1_000_000, 1, options={"algo": "a2c"}),
    "dqn": Method(500_000, 1, options={"algo": "dqn"}),
}


def kept(name: str, work: Callable[[], Any]) -> Any:
    """The result of `work`, done once for each folder."""
    path = FOLDER / f"{name}.json"
    if not path.exists():
        path.write_text(json.dumps(work()))
    return json.loads(path.read_text())


def played(name: str, rules: dict, seed: int, make_rule: Callable[[Any], Any]) -> np.ndarray:
    """Rows of right answers, pulls and returns, on this seed's test instances."""

    def work() -> list:
        envs = gym.make_vec(NUDGES, COPIES, split="test", **rules)
        rule, rounds = make_rule(envs), range(seed * ROUNDS, (seed + 1) * ROUNDS)
        return np.hstack([play(envs, rule, each) for each in rounds]).tolist()

    return np.array(kept(f"{name}-{seed}-played", work))


def greedy_rule(envs: Any) -> Callable[[np.ndarray], Any]:
    return lambda seen: Greedy().actions(seen, envs.task.stop)


def one_seed(name: str, seed: int) -> tuple[float, np.ndarray]:
    """The CPU minutes of its training, and `played` for the policy, greedy and round-robin."""
    method, path = METHODS[name], FOLDER / f"{name}-{seed}.zip"

    def work() -> float:
        start = time.process_time()
        train(NUDGES, steps=method.steps, out=path, seed=seed, **method.rules, **method.options)
        return time.process_time() - start

    minutes = kept(f"{name}-{seed}", work) / 60
    network, form = archive.unpack(archive.read(path), name), "stop" if method.rules else "budget"
    rules = {
        name: lambda envs: lambda seen: network.predict(seen, deterministic=True)[0],
        f"{form}-greedy": greedy_rule,
        f"{form}-round-robin": lambda envs: take_turns(envs.task),
    }
    return minutes, np.array([played(n, method.rules, seed, rule) for n, rule in rules.items()])


def contest(name: str) -> None:
    """Say how far each seed gets from round-robin to greedy, and how the seeds do as one group."""
    method, found = METHODS[name], []
    print(f"{name}: {method}")
    for seed in range(method.seeds):
        minutes, rows = one_seed(name, seed)
        ours, greedy, even = rows[:, 2].mean(axis=1)
        print(f"  seed {seed}: return {ours:.4f}, less greedy {ours - greedy:+.4f}")
        report("    CPU minutes", minutes, at_most=10)
        closed = 100 * (ours - even) / (greedy - even)
        report("    % of the gap closed", closed, at_least=95 if name == "budget" else None)
        found.append(rows)
    everything = np.concatenate(found, axis=-1)
    for label, means in zip((name, "greedy", "round-robin"), everything.mean(axis=-1), strict=True):
        print("  {}: {:.4f} right, {:.0f} pulls, return {:.4f}".format(label, *means))
    leads = everything[0, 2] - everything[1, 2]
    by_seed = groups.Scores(np.arange(method.seeds).repeat(COPIES * ROUNDS), leads)
    reach = groups.margin([by_seed], [method.seeds])
    low, high = groups.widened(mean_interval(leads), leads.mean(), reach)
    print(f"  less greedy: {leads.mean():+.4f}, paired 95% interval {low:+.4f} to {high:+.4f}")


def oracle() -> None:
    """`greedy`, if it is told which encouragements are strong: what the search for them costs."""

    def make_rule(envs: Any) -> Callable[[np.ndarray], np.ndarray]:
        def rule(seen: np.ndarray) -> np.ndarray:
            # Each treatment's strong encouragement is the one under which most users take it.
            arms, parts = envs.instances.truth.arms, envs.task.parts
            is_strong = (arms == arms.max(axis=1, keepdims=True)).any(axis=2)
            is_untried = seen[:, parts["pulls"]] == 0
            scores = np.where(is_untried, np.inf, seen[:, parts["gain"]])
            return np.where(is_strong, scores, -1).argmax(axis=1)

        return rule

    leads = played("oracle", {}, 0, make_rule)[2] - played("budget-greedy", {}, 0, greedy_rule)[2]
    low, high = mean_interval(leads)
    print(f"oracle less greedy: {leads.mean():+.4f}, paired 95% interval {low:+.4f} to {high:+.4f}")


def rivals() -> None:
    """The other hand-written agents on Nudges, in the harness: their right answers and pulls."""
    results = evaluate(NUDGES, ["greedy", *RIVALS], TRIALS, out=FOLDER / "rivals")
    for row in results.summary():
        right, pulls = row["identification_rate"], row["mean_samples"]
        low, high = row["rate_interval"]
        print(
            f"{row['agent']}: {right:.3f} right ({low:.3f} to {high:.3f}), {pulls:.0f} pulls, "
            f"return with the cost {right - STOP['pull_cost'] * pulls:.3f}"
        )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    FOLDER = Path(sys.argv[1])
    FOLDER.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    for part in sys.argv[2:] or [*METHODS, "rivals", "oracle"]:
        name, _, seed = part.partition(":")
        if name == "rivals":
            rivals()
        elif name == "oracle":
            oracle()
        elif seed:
            one_seed(name, int(seed))
        else:
            contest(name)
