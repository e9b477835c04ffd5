"""What `train` gives stable-baselines3. Nothing is discounted: only the final answer counts."""

from __future__ import annotations

import math
from typing import Any

from cpet_gym import Task

COPIES = 16
"""The fewest episodes played side by side, for which the network chooses in one call."""

_MOST_COPIES = {"ppo": 512, "a2c": 256, "dqn": 128}


def copies(algo: str, steps: int, task: Task | None = None) -> int:
    """Episodes played side by side. More make each step cheaper, but leave fewer updates."""
    if task is None or task.observation_version == 1:
        return COPIES
    return min(max(steps // 4096, COPIES), _MOST_COPIES[algo])


def hyperparameters(algo: str, steps: int, task: Task | None = None) -> dict[str, Any]:
    """The algorithm's settings, for `copies(algo, steps, task)` environments."""
    from stable_baselines3.common.utils import LinearSchedule

    count, rows = copies(algo, steps, task), task is not None and task.observation_version > 1
    if algo == "ppo":
        rollout = min(32 if rows else 96, math.ceil(steps / count))
        return {
            "gamma": 1.0,
            "gae_lambda": 0.8,
            "n_steps": rollout,
            "batch_size": count * rollout // (8 if rows else 4),
            "n_epochs": 2 if rows else 6,
            "ent_coef": 0.003,
            "learning_rate": LinearSchedule(3e-3 if rows else 1.5e-3, 0.0, 1.0),
        }
    if algo == "a2c":
        return {
            "gamma": 1.0,
            "gae_lambda": 0.8,
            "n_steps": 8,
            "normalize_advantage": True,
            "ent_coef": 0.003,
            "learning_rate": LinearSchedule(3e-3 if rows else 1.5e-3, 0.0, 1.0),
        }
    return {
        "gamma": 1.0,
        "buffer_size": min(steps + count, 200_000),
        "learning_starts": min(steps // 10, 2000),
        "train_freq": 1,
        "batch_size": 256 if rows else 128,
        "target_update_interval": 125 * count,
        "exploration_fraction": 0.3,
        "learning_rate": LinearSchedule(1e-3, 0.0, 1.0),
    }
