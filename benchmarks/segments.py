"""Segments and costs: samples and money against the floor, errors, speed, and a trained policy.

python benchmarks/segments.py [PART ...] [--out DIR]

The parts are floors, story, errors, coverage, speed and train. Γ is hidden, and δ is 0.1. With
--out, trials and policies are kept there, and the same command resumes.
"""

import argparse
import tempfile
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
from measure import interleaved, report

from cpet_gym import families, instances
from cpet_gym.instances.challenges import Challenge
from evaluation import analyze, audit, evaluate
from evaluation.scores.statistics import rate_interval
from evaluation.training import train as train_policy

STORY = "CPETLB-Segments-v0"
TASK = "CPETLB-TargetingIdentify-v0"
STORY_COSTS = "0,0.1,0.1,0.5,0.5,8,8"
CONVERSIONS = "family:segments(outcome='binary', gap=0.01, bias=0.02, vary=2.0)"
SEGMENTED = (
    *(STORY, "family:segments(segments=2)", "family:segments"),
    *("family:segments(segments=12)", CONVERSIONS),
)
PRICED = (
    ("CPETLB-Compliance-v0", "1,1,50"),
    ("family:compliance", "1,1,1,50"),
    ("family:compliance", "0,0.5,2,8"),
    ("family:compliance(weak=4)", "1,1,1,1,5,5,50,50"),
)
TRACKERS = ("track-iv", "lingape", "top-two", "lingame", "frank-wolfe")

TRIALS = 1000
SEED = 2033
TRAINING_STEPS = 6_000_000


def run(out, name, env, agents, trials=TRIALS, **options):
    folder = out / "".join(c if c.isalnum() else "-" for c in f"{name} {env}")
    options = {"hide_gamma": True, "seed": SEED, "jobs": 2, "out": folder} | options
    return evaluate(env, agents, trials, **options)


def floors(out):
    def show(name, result, limit):
        row = result.summary()
        low, high = row["floor_ratio_interval"]
        errors = f"{row['error_rate']:.1%} wrong"
        report(f"{name} ({low:.2f} to {high:.2f}; {errors})", row["floor_ratio"], at_most=limit)

    for goal, limit in ("best", 3.2), ("each", 4):
        for env in SEGMENTED:
            show(f"{goal}, {env}", run(out, goal, env, ["track-iv"], goal=goal)[0], limit)
    for env, costs in PRICED:
        for result in run(out, costs, env, TRACKERS, costs=costs):
            limit = 3.2 if result.agent == "track-iv" else None
            show(f"{result.agent}, costs {costs}, {env}", result, limit)
    for env, costs in (STORY, STORY_COSTS), ("family:segments", "1,1,2,5,20,50"):
        for goal, limit in ("best", 3.2), ("each", None):
            result = run(out, f"{goal} {costs}", env, ["track-iv"], goal=goal, costs=costs)[0]
            show(f"{goal}, costs {costs}, {env}", result, limit)


def story(out):
    """The default instance: what steering saves, and what the agents do that ignore segments."""
    for goal, limit in ("best", 0.5), ("each", None):
        results = run(out, f"even {goal}", STORY, ["track-iv", "track-iv(steer=False)"], goal=goal)
        print(results)
        steered, even = (row["mean_samples"] for row in results.summary())
        report(f"{goal}: users over those of an even split", steered / even, at_most=limit)
    pooling = [*TRACKERS[1:], "certified-iv", "cpeug", "sequential-halving", "ab-itt", "ab-naive"]
    print(run(out, "pooled", STORY, pooling, 200, budget=1_000_000))


def hard_ties():
    """Ties that the audit's families lack. Each is a name, an instance and a goal."""
    strong, unmoved = [[0.8, 0.2], [0.2, 0.8]], [[0.5001, 0.4999], [0.5, 0.5]]

    def made(gamma, leads, **options):
        theta = np.column_stack([leads, np.zeros(len(leads))])
        return instances.segments(gamma=gamma, theta=theta, bias=[-1.5, 1.5], **options)

    yield "effects that cancel", made([strong] * 2, [1 + 1e-8, -1]), "best"
    yield "a segment that is not moved", made([strong, unmoved], [-0.2, 0.5]), "best"
    weak = [[0.55, 0.45], [0.45, 0.55], *[[0.5, 0.5]] * 6]
    yield "twelve weak segments, with idle arms", made([weak] * 12, [1e-8] * 12), "best"
    drift = {"drift": "walk", "drift_size": 2, "uptake_drift": 0.4}
    yield "drift", made([strong] * 3, [1 + 1e-8, -0.5, -0.5], **drift), "best"
    yield "gaps of twelve sizes", made([strong] * 12, 0.3 ** np.arange(12)), "each"
    yield "one tie among close gaps", made([strong] * 12, [1e-8, *[0.1] * 11]), "each"


def errors(out):
    def show(name, wrong, trials):
        upper = rate_interval(wrong, trials, 0.98)[1]
        print(f"{name}: {wrong / trials:.1%} wrong of {trials:,} (at most {upper:.1%})", flush=True)

    for goal in "best", "each":
        envs = None if goal == "each" else list(SEGMENTED)
        options = {"goal": goal, "envs": envs, "jobs": 2, "out": out / f"audit-{goal}"}
        (finding,) = audit("track-iv", seed=SEED, hide_gamma=True, **options)
        show(
            f"audit of {goal}, {finding.verdict}, on {finding.env}", finding.errors, finding.trials
        )
    agents = ["track-iv", "track-iv(horizon=200000)", "track-iv(batches=2, horizon=200000)"]
    for name, instance, goal in hard_ties():
        for costs in None, [1] * (len(instance.instruments) - 1) + [20]:
            title = f"{name}{', with costs' if costs else ''}"
            for result in run(out, title, instance, agents, goal=goal, costs=costs, cut_off=60):
                wrong = sum(trial.stopped and not trial.correct for trial in result.trials)
                show(f"{title}, {result.agent}", wrong, TRIALS)


def coverage(_out):
    """Whether `analyze --final` holds the effect for everyone. Chance in the shares counts."""
    shares, effects = np.array([0.5, 0.3, 0.2]), np.array([4.0, -6.0, 1.0])
    for name, rows_each, mixed in ("users", 1, False), ("clusters", 4, False), ("mixed", 4, True):
        held = 0
        for seed in range(TRIALS):
            rng, units = np.random.default_rng([SEED, seed]), 3000 // rows_each
            kind = rng.choice(3, units, p=shares).repeat(rows_each)
            kind = rng.choice(3, len(kind), p=shares) if mixed else kind
            mail, keen = rng.integers(2, size=units).repeat(rows_each), rng.normal(size=units)
            keen = keen.repeat(rows_each)
            took = keen + np.array([1.0, 2.0, 1.5])[kind] * mail > 0.7
            outcome = effects[kind] * took + keen + rng.normal(size=len(kind))
            log = pd.DataFrame({"encouragement": mail, "treatment": took, "outcome": outcome})
            log = log.assign(kind=kind, unit=np.arange(units).repeat(rows_each))
            found = analyze(log, segment="kind", cluster="unit", final=True)
            low, high = list(found.treatments.values())[1]["interval"]
            held += low <= shares @ effects <= high
        report(f"coverage of 90% intervals for everyone, {name}", held / TRIALS, at_least=0.88)


def speed(_out):
    instance = families.draw(Challenge("family:segments"), 0)

    def trials(env):
        return lambda: evaluate(env, ["track-iv"], 300, hide_gamma=True)

    four, *each = interleaved(*map(trials, [instance, *instance.segments.parts]), repeats=3)
    print(f"ms a trial: {four / 0.3:.2f} with 4 segments, {np.mean(each) / 0.3:.2f} with none")
    report("a trial with 4 segments over one with none", four / np.mean(each), at_most=4)

    def steps(name):
        envs = gym.make_vec(name, 1024)
        envs.reset(seed=0)
        actions = np.random.default_rng(0).integers(envs.task.n_instruments, size=(220, 1024))
        return lambda: [envs.step(row) for row in actions]

    ours, nudges = interleaved(steps(TASK), steps("CPETLB-NudgesIdentify-v0"))
    report("a step of the task over one of Nudges, at 1,024 copies", ours / nudges, at_most=2)


def train(out):
    policies = {}
    for seed in range(2):
        path = policies[f"seed {seed}"] = str(out / f"targeting-{seed}.zip")
        if not Path(path).exists():
            start = time.process_time()
            train_policy(TASK, steps=TRAINING_STEPS, out=path, seed=seed)
            report(f"CPU minutes for seed {seed}", (time.process_time() - start) / 60, at_most=10)
    written = ["greedy", "track-iv", "learned-iv", "round-robin"]
    results = run(out, "task", TASK, {name: name for name in written} | policies, 5 * TRIALS)
    print(results)
    returns = {row["agent"]: row["mean_return"] for row in results.summary()}
    gap = max(returns["greedy"], returns["track-iv"]) - returns["round-robin"]
    for name in policies:
        closed = (returns[name] - returns["round-robin"]) / gap
        report(f"the share of the gap that {name} closes", closed, at_least=0.9)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (floors, story, errors, coverage, speed, train)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--out", type=Path)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for chosen in given.parts:
            parts[chosen](given.out or Path(scratch))
