"""From nothing to a scored policy. Needs `pip install ".[sb3]"`, and a minute or two."""

import sys

from stable_baselines3 import PPO

from evaluation import evaluate
from evaluation.training import RowPolicy, TaskVecEnv

TASK = "CPETLB-NudgesIdentify-v0"
steps, trials = map(int, sys.argv[1:] or (500_000, 500))

# Only the final answer counts, so nothing is discounted. The dense reward is quicker to learn from.
envs = TaskVecEnv(TASK, n_envs=64, reward="dense")
settings = {"gamma": 1.0, "gae_lambda": 0.8, "n_steps": 64, "batch_size": 1024, "n_epochs": 2}
model = PPO(RowPolicy, envs, learning_rate=2e-3, seed=0, device="cpu", **settings).learn(steps)

# Every agent meets the same test instances, none of which training could draw.
agents = {"ppo": model, "uniform": "round-robin", "halving": "sequential-halving"}
for row in evaluate(TASK, agents, trials).summary():
    low, high = row["rate_interval"]
    print(f"{row['agent']}: right in {row['identification_rate']:.1%} ({low:.1%} to {high:.1%})")
