"""PPO on the identification task against uniform sampling, and PPO on the base reward.

`python benchmarks/rl.py FOLDER` keeps the policies there, and scores those that it already holds.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from measure import report
from stable_baselines3 import PPO

from evaluation import describe, evaluate
from evaluation.scores.statistics import mean_interval
from evaluation.training import train

TASK, STEPS, SEEDS, INSTANCES = "CPETLB-JumpAroundIdentify-v0", 480_000, (0, 1, 2), 6000
BASELINE, RIVALS = "round-robin", ["track-iv", "sequential-halving"]
TRAP, TRAP_STEPS = "CPETLB-Membership-v0", 40_960


def trained(seed: int, folder: Path) -> str:
    """The policy file of one training seed."""
    policy, timing = folder / f"ppo-{STEPS}-{seed}.zip", folder / f"ppo-{STEPS}-{seed}.json"
    if not timing.exists():
        start = time.process_time()
        train(TASK, "ppo", STEPS, policy, seed)
        timing.write_text(json.dumps(time.process_time() - start))
    report(f"seed {seed}, CPU minutes of training", json.loads(timing.read_text()) / 60, at_most=10)
    return str(policy)


def identification(folder: Path) -> None:
    """Each agent's rate, and its paired difference from the baseline, on the same instances."""
    policies = {f"PPO, seed {seed}": trained(seed, folder) for seed in SEEDS}
    agents = {BASELINE: BASELINE} | policies | {name: name for name in RIVALS}
    results = evaluate(TASK, agents, trials=INSTANCES)
    right = {r.agent: np.array([100.0 * trial.correct for trial in r.trials]) for r in results}
    for row in results.summary():
        name, difference = row["agent"], right[row["agent"]] - right[BASELINE]
        low, high = mean_interval(difference)
        line = f"{name}: {right[name].mean():.1f}% right, {row['mean_samples']:.0f} pulls"
        if name != BASELINE:
            line += (
                f"; {difference.mean():+.1f} points, paired 95% interval {low:+.1f} to {high:+.1f}"
            )
        if name in policies:
            line += f"  (target above zero: {'met' if low > 0 else 'MISSED'})"
        print(line, flush=True)


def reward_trap() -> None:
    """What a policy learns from the base reward, on an instance where that misleads."""
    torch.set_num_threads(1)
    facts, env = describe(TRAP), gym.make(TRAP)
    print("mean reward of each action:", np.round(facts["instrument_means"], 3).tolist())
    print("value of each treatment:", facts["values"])
    for seed in SEEDS:
        # One pull does not affect the next, so there is no future to discount.
        model = PPO("MlpPolicy", TRAP, gamma=0.0, seed=seed, device="cpu").learn(TRAP_STEPS)
        observation, pulls = env.reset(seed=seed)[0], np.zeros(env.action_space.n)
        for _ in range(1000):
            action = model.predict(observation, deterministic=True)[0]
            observation = env.step(action)[0]
            pulls[action] += 1
        print(f"PPO on the base reward, seed {seed}, % of pulls:", (pulls / 10).tolist())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        identification(Path(sys.argv[1] if len(sys.argv) > 1 else scratch))
    reward_trap()
