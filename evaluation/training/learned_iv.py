"""Train `learned-iv`: one `RowPolicy`, by PPO from scratch, on many families and sizes in turn.

`python -m evaluation.training.learned_iv agents/policy/learned-iv.npz` makes the shipped weights.
"""

from __future__ import annotations

import argparse
import os
from typing import Any

import numpy as np

from agents.policy import archive
from cpet_gym import families, instances
from cpet_gym.instances.families import Around, Family, Nudges
from evaluation.training.settings import hyperparameters
from evaluation.training.trainer import borrowed_globals, writable

STEPS = 3_500_000

_COPIES, _ROLLOUT = 256, 16


def lessons() -> list[tuple[Family, int, bool, float]]:
    """Each training task's family, its budget, whether Γ is hidden, and its cost of a pull."""
    return [
        (Nudges(16, 4), 1280, True, 0),
        (families.jump_around, 600, False, 0),
        (Nudges(8, 3), 1600, True, 1e-4),
        (Nudges(4, 4), 800, True, 0),
        (Around(instances.transductive(8, 0.3)), 640, False, 0),
        (Nudges(12, 6), 4800, False, 5e-5),
        (Nudges(8, 8), 3200, True, 0),
        (Nudges(6, 3, drifts=True), 720, True, 0),
        (Around(instances.linear_sem(), 0.5), 200, True, 1e-3),
        (families.membership, 2400, True, 0),
        (Nudges(10, 5), 800, False, 0),
        (Nudges(16, 4), 1280, True, 2e-4),
        (Around(instances.linear_sem(), 0.5), 200, True, 0),
        (families.jump_around, 1200, False, 1e-4),
    ]


def train_weights(out: str | os.PathLike[str], steps: int = STEPS, seed: int = 0) -> Any:
    """Write the weights that `LearnedIV` plays, and return the policy that has them."""
    library, path = archive.stable_baselines3(), writable(out, ".npz")
    from stable_baselines3.common.logger import Logger

    from agents.policy.network import RowPolicy
    from evaluation.training.vec_env import TaskVecEnv

    with borrowed_globals():
        models = []
        for index, (family, budget, hidden, cost) in enumerate(lessons()):
            rules = {"budget": budget, "hide_gamma": hidden, "stop": cost > 0, "pull_cost": cost}
            envs = TaskVecEnv(family, _COPIES, reward="dense", observation_version=2, **rules)
            settings = hyperparameters("ppo", steps, envs.vector.task)
            settings |= {"n_steps": _ROLLOUT, "batch_size": _COPIES * _ROLLOUT // 2}
            model = library.PPO(RowPolicy, envs, device="cpu", seed=1000 * seed + index, **settings)
            model.set_logger(Logger(None, []))
            models.append(model)
        policy, rate = models[0].policy, settings["learning_rate"]
        turns = -(-steps // (_COPIES * _ROLLOUT))
        for turn in range(turns):
            model = models[turn % len(models)]
            model.policy, policy.stops = policy, model.env.vector.task.stop
            model.lr_schedule = lambda _, left=1 - turn / turns: rate(left)
            model.learn(_COPIES * _ROLLOUT, reset_num_timesteps=False)
    weights = policy.network.state_dict().items()
    np.savez(path, **{key: value.numpy() for key, value in weights if not key.startswith("value")})
    return policy


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", help="the .npz file to write")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--seed", type=int, default=0)
    train_weights(**vars(parser.parse_args()))
