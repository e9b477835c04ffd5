"""Train `learned-iv`: one `RowPolicy`, which copies `greedy` and then learns by PPO on many tasks.

`python -m evaluation.training.learned_iv agents/policy/learned-iv.npz --force` makes the shipped
weights.
"""

from __future__ import annotations

import argparse
import io
import itertools
import os
from typing import Any

import numpy as np

from agents.policy import archive
from cpet_gym import families, instances
from cpet_gym.instances.families import Around, Family, Nudges
from evaluation.inputs.environments import resolve_environment
from evaluation.support import disk
from evaluation.training import imitation, settings
from evaluation.training.task import TrainingTask
from evaluation.training.trainer import borrowed_globals, output_path

STEPS = 10_000_000

_STEPS_IN_A_TURN = 8192
"""About this many steps, of whole episodes, are taken on one task before the next has its turn."""

_MINIBATCHES = 2

_LEARNING_RATE = 5e-4
"""Lower than for a single task, so that one turn does not undo what the other tasks taught."""

_IMITATION_FACTOR = 5
"""Copying `greedy` on all the tasks takes this many times the updates that one task does."""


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


def train_weights(
    out: str | os.PathLike[str], steps: int = STEPS, seed: int = 0, force: bool = False
) -> Any:
    """Write the weights that `LearnedIV` plays, and return the policy that has them."""
    library, path = archive.stable_baselines3(), output_path(out, ".npz")
    disk.Outputs(force).check(path)
    from stable_baselines3.common.logger import Logger

    from agents.policy.network import RowPolicy

    tasks = [_task(*lesson) for lesson in lessons()]
    with borrowed_globals():
        models = []
        for index, task in enumerate(tasks):
            rollout = settings.whole_episode(task.rules)
            count = max(min(_STEPS_IN_A_TURN, steps // len(tasks)) // rollout, 1)
            sizes = {"n_steps": rollout, "batch_size": count * rollout // _MINIBATCHES}
            _, arguments = settings.arguments("ppo", steps, task.rules, sizes)
            own_seed = seed * len(tasks) + index
            model = library.PPO(
                RowPolicy, task.vec_env(count), device="cpu", seed=own_seed, **arguments
            )
            model.set_logger(Logger(None, []))
            models.append(model)
        policy = models[0].policy
        imitation.imitate(policy, tasks, _IMITATION_FACTOR * imitation.updates_for(steps), seed)
        taken, turns = 0, itertools.cycle(zip(models, tasks, strict=True))
        while taken < steps:
            model, task = next(turns)
            model.policy, policy.stops = policy, task.rules.stop
            model.lr_schedule = lambda _, rate=_LEARNING_RATE * (1 - taken / steps): rate
            turn = model.n_envs * model.n_steps
            model.learn(turn, reset_num_timesteps=False)
            taken += turn
    weights = policy.network.state_dict().items()
    played = {key: value.numpy() for key, value in weights if not key.startswith("value")}
    np.savez(content := io.BytesIO(), **played)
    disk.replace_file(path, content.getvalue())
    return policy


def _task(family: Family, budget: int, hidden: bool, cost: float) -> TrainingTask:
    rules = {"budget": budget, "hide_gamma": hidden, "stop": cost > 0, "pull_cost": cost}
    options = rules | {"reward": "dense", "observation_version": 2}
    return TrainingTask(resolve_environment(family), options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", help="the .npz file to write")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")
    train_weights(**vars(parser.parse_args()))
