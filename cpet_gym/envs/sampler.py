"""Draw pulls from an environment, without bypassing what a user has wrapped round it."""

from __future__ import annotations

from typing import cast

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from cpet_gym.envs.base import CPETEnv
from cpet_gym.stats.batch import Batch
from cpet_gym.stats.order import first_pulls
from cpet_gym.support.arrays import Floats, Ints
from cpet_gym.support.errors import InputError

MAX_STEPS = 5_000_000
"""Single steps in a trial without a budget."""

_CHUNK = 65_536
_HARMLESS = (OrderEnforcing, PassiveEnvChecker, TimeLimit)


def user_layers(env: gym.Env) -> list[gym.Env]:
    """The wrappers, and any subclass, that may change what `step` returns; outermost first."""
    layers: list[gym.Env] = []
    while isinstance(env, gym.Wrapper):
        if type(env) not in _HARMLESS:
            layers.append(env)
        env = env.env
    kind = type(env)
    if issubclass(kind, CPETEnv) and kind.step is not CPETEnv.step and kind.pull is CPETEnv.pull:
        layers.append(env)
    return layers


class Sampler:
    """One trial's source of data.

    `pull` goes straight to the environment, unless a wrapper or subclass may change what `step`
    returns. Then every pull is a real `step` through it, in random order.

    Attributes:
        step: Takes an action and returns `(observation, y, ...)`.
    """

    def __init__(self, env: gym.Env, seed: int | None, limited: bool) -> None:
        self._env, self._core = env, cast(CPETEnv, env.unwrapped)
        self._limited, self._steps = limited, 0
        self._wrappers = [type(layer).__name__ for layer in user_layers(env)]
        (env if self._wrappers else self._core).reset(seed=seed)
        if self._wrappers:
            self._order = self._core.side_stream()
        self.step = self._wrapped_step if self._wrappers else self._core.step

    def pull(self, counts: Ints) -> Batch:
        """The statistics of `counts` pulls."""
        if not self._wrappers:
            return self._core.pull(counts)
        self._steps += int(counts.sum())
        if self._limited and self._steps > MAX_STEPS:
            raise InputError(
                f"pulls go one step at a time through {', '.join(self._wrappers)}, and the agent "
                f"asks for {self._steps:,}; the limit without a budget is {MAX_STEPS:,}. Give a "
                "budget, or pass env.unwrapped to leave the wrappers out"
            )
        batch = Batch.empty(len(counts), len(self._core.instance.theta))
        while (left := counts - batch.counts).any():
            # In instrument order, a wrapper's trend would pass for a difference between them.
            actions = first_pulls(self._order, left, _CHUNK)
            rows = np.array([self._wrapped_step(action)[0] for action in actions.tolist()])
            batch += Batch.from_samples(actions, rows[:, :-1], rows[:, -1], len(counts))
        return batch

    def _wrapped_step(self, action: int) -> tuple[Floats, float]:
        observation, reward, terminated, truncated, _ = self._env.step(action)
        row, outcome = np.array(observation, dtype=np.float64), float(reward)
        if row.shape != self._core.observation_space.shape:
            raise InputError(
                f"{', '.join(self._wrappers)} changed the observation's shape to {row.shape}; "
                "agents need x, then y"
            )
        # `y` is both the reward and the observation's last entry: follow the one that was changed.
        if outcome != self._core.last_outcome:
            row[-1] = outcome
        if terminated or truncated:
            # The episode ends, but the experiment's days go on.
            clock = self._core.time, self._core.path
            self._env.reset()
            self._core.time, self._core.path = clock
        return row, float(row[-1])
