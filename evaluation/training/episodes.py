"""Play many episodes of a task at once, with a rule that takes a batch of observations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cpet_gym import Task
from cpet_gym.support.arrays import Bools, Floats, Ints
from cpet_gym.support.errors import InputError


class Played(NamedTuple):
    """Each copy's first episode: whether its answer was right, its pulls, and its return."""

    right: Bools
    pulls: Ints
    returns: Floats


def play(envs: Any, choose: Callable[[np.ndarray], Any], seed: int = 0) -> Played:
    """One episode in each copy of a batched task. One seed gives every rule the same instances."""
    observations, _ = envs.reset(seed=seed)
    right, pulls = np.zeros(envs.num_envs, dtype=bool), np.zeros(envs.num_envs, dtype=np.int64)
    playing = ~right
    while playing.any():
        observations, _, terminated, truncated, infos = envs.step(choose(observations))
        if (truncated & ~terminated & playing).any():
            raise InputError(
                "an episode was cut off before its answer: leave max_episode_steps out"
            )
        if (ended := terminated & playing).any():
            infos = infos.get("final_info", infos)
            right[ended], pulls[ended] = infos["is_success"][ended], infos["pulls"][ended]
            playing &= ~ended
    return Played(right, pulls, right - envs.task.pull_cost * pulls)


def take_turns(task: Task) -> Callable[[np.ndarray], Ints]:
    """Round-robin, as a rule for `play`: the instrument with the fewest pulls."""
    return lambda observations: observations[:, task.parts["pulls"]].argmin(axis=1)
