"""PPO in one file, on the native vector. Needs torch, and a minute or two.

One small network scores each instrument's row, so it does not depend on their number or order.
"""

import sys

import gymnasium as gym
import torch
from torch import nn
from torch.distributions import Categorical

from agents import PolicyAgent
from evaluation import evaluate

TASK, COPIES, ROLLOUT, LAMBDA, CLIP = "cpet_gym:CPETLB-NudgesIdentify-v0", 64, 64, 0.8, 0.2
steps, trials = map(int, sys.argv[1:] or (500_000, 500))

# In same-step mode an ended copy restarts at once, so every step is a real transition.
envs = gym.make_vec(TASK, COPIES, reward="dense", autoreset_mode="SameStep")
columns = len(envs.task.parts)
torch.manual_seed(0)
torch.set_num_threads(1)
actor = nn.Sequential(nn.Linear(columns, 32), nn.ReLU(), nn.Linear(32, 1))
critic = nn.Sequential(nn.Linear(columns, 64), nn.ReLU(), nn.Linear(64, 1))
optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()], lr=1e-2)


def look(observations):
    """The distribution over the instruments, and the state's value."""
    rows = torch.as_tensor(observations).unflatten(-1, (-1, columns)) * 3 - 1.5
    return Categorical(logits=actor(rows)[..., 0]), critic(rows.mean(-2))[..., 0]


@torch.no_grad()
def collect(observations):
    """Play `ROLLOUT` steps. Returns the next observations, and a tensor for each part of a step."""
    played = []
    for _ in range(ROLLOUT):
        choice, values = look(observations)
        actions = choice.sample()
        seen = torch.as_tensor(observations)
        observations, rewards, ended, _, _ = envs.step(actions.numpy())
        outcome = torch.as_tensor(rewards).float(), torch.as_tensor(~ended)
        played.append((seen, actions, choice.log_prob(actions), values, *outcome))
    # Generalised advantage estimation, with no discount: only the final answer counts.
    batch, advantages, later = [], 0, look(observations)[1]
    for seen, actions, log_chances, values, rewards, going in reversed(played):
        advantages = rewards - values + going * (later + LAMBDA * advantages)
        batch.append((seen, actions, log_chances, advantages, values + advantages))
        later = values
    return observations, [torch.cat(part) for part in zip(*batch, strict=True)]


def learn(seen, actions, log_chances, advantages, returns):
    """One step down PPO's clipped loss."""
    choice, values = look(seen)
    ratios = (choice.log_prob(actions) - log_chances).exp()
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    gains = torch.minimum(ratios * advantages, ratios.clamp(1 - CLIP, 1 + CLIP) * advantages)
    optimiser.zero_grad()
    ((values - returns).square() - gains).mean().backward()
    optimiser.step()


observations, _ = envs.reset(seed=0)
for taken in range(0, steps, COPIES * ROLLOUT):
    optimiser.param_groups[0]["lr"] = 1e-2 * (1 - taken / steps)
    observations, batch = collect(observations)
    for _ in range(2):
        for rows in torch.randperm(COPIES * ROLLOUT).split(1024):
            learn(*(part[rows] for part in batch))

# The task tells the harness which observation the function was trained on.
policy = PolicyAgent(lambda observation: look(observation)[0].logits.argmax(), envs.task)
for row in evaluate(TASK, {"ppo": policy, "uniform": "round-robin"}, trials).summary():
    low, high = row["rate_interval"]
    print(f"{row['agent']}: right in {row['identification_rate']:.1%} ({low:.1%} to {high:.1%})")
