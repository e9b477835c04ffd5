"""The rules of the identification task, shared by its environment and by agents that play it."""

from __future__ import annotations

import math
import operator
import reprlib
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from cpet_gym.model.problem import Problem
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Ints
from cpet_gym.support.errors import InputError
from cpet_gym.tasks.observation import OBSERVATION_VERSIONS, Standing, observation_parts

ACTIONS_PER_INSTRUMENT = 4
"""Without `pulls_per_action`, an episode has this many actions for each instrument."""

_STAMP = "cpet_task"


@dataclass(frozen=True)
class Task:
    """All that a policy must agree on with the environment that trained it.

    Attributes:
        n_instruments: `K`, the number of actions.
        n_targets: `T`.
        dimension: `d`.
        budget: Pulls in an episode.
        pulls_per_action: Pulls of the chosen instrument in one step. The last may have fewer.
        hide_gamma: Whether the estimator and the observation go without Γ.
        observation_version: Which definition of the observation applies.
    """

    n_instruments: int
    n_targets: int
    dimension: int
    budget: int
    pulls_per_action: int
    hide_gamma: bool = False
    observation_version: int = 1

    def __post_init__(self) -> None:
        for name in ("n_instruments", "n_targets", "dimension", "budget", "observation_version"):
            self.__dict__[name] = checks.integer(name, getattr(self, name), 1)
        self.__dict__.update(
            pulls_per_action=checks.integer(
                "pulls_per_action", self.pulls_per_action, 1, self.budget
            ),
            hide_gamma=checks.flag("hide_gamma", self.hide_gamma),
        )
        if self.observation_version not in OBSERVATION_VERSIONS:
            raise InputError(
                f"observation version {self.observation_version} is newer than this cpet-gym, "
                f"which knows up to {max(OBSERVATION_VERSIONS)}: upgrade cpet-gym"
            )

    @classmethod
    def on(cls, problem: Problem, budget: int, pulls_per_action: int | None = None) -> Task:
        """The task of spending `budget` on `problem`."""
        size, budget = problem.n_instruments, checks.integer("budget", budget, 1)
        if pulls_per_action is None:
            pulls_per_action = math.ceil(budget / (ACTIONS_PER_INSTRUMENT * size))
        hidden = problem.gamma is None
        return cls(size, problem.n_targets, problem.dimension, budget, pulls_per_action, hidden)

    @classmethod
    def from_settings(cls, settings: Any) -> Task:
        """The task that `settings()` described."""
        if not isinstance(settings, dict):
            raise InputError(f"a task's settings must be a table, not {reprlib.repr(settings)}")
        return checks.call(cls, settings, "the task")

    @classmethod
    def from_space(cls, space: Any) -> Task | None:
        """The task that made this observation space, or None if none did."""
        settings = getattr(space, _STAMP, None)
        return None if settings is None else cls.from_settings(settings)

    def settings(self) -> dict[str, Any]:
        """The fields, as plain values."""
        return asdict(self)

    @property
    def shape(self) -> tuple[int, int, int]:
        """`(K, T, d)`."""
        return self.n_instruments, self.n_targets, self.dimension

    @property
    def parts(self) -> dict[str, slice]:
        """Where each named part lies in the observation."""
        return observation_parts(*self.shape)

    def observation_space(self) -> gym.Space[Any]:
        """A plain `Box` that also carries the settings.

        RL libraries save a model with its spaces, so even one that a user saved knows its task.
        """
        space = gym.spaces.Box(-1, 1, (self.parts["arms"].stop,), np.float32)
        setattr(space, _STAMP, self.settings())
        return space


class Episode:
    """One play of a task, from the player's side: it holds a `Problem`'s geometry and the pulls."""

    def __init__(self, task: Task, problem: Problem) -> None:
        self.task, self._targets = task, problem.targets
        gamma = None if task.hide_gamma else problem.gamma
        self._arms = None if gamma is None else problem.instruments @ gamma
        self.seen = Batch.empty(task.n_instruments, task.dimension)
        self.remaining = task.budget

    def counts(self, action: Any) -> Ints:
        """The pulls that `action` stands for."""
        size = self.task.n_instruments
        try:
            index = operator.index(action)
        except TypeError:
            index = -1
        if not 0 <= index < size:
            raise InputError(
                f"action must be a whole number from 0 to {size - 1}, not {reprlib.repr(action)}"
            )
        counts = np.zeros(size, dtype=np.int64)
        counts[index] = min(self.task.pulls_per_action, self.remaining)
        return counts

    def add(self, batch: Batch) -> None:
        """Take in more pulls."""
        self.seen += batch
        self.remaining = max(self.remaining - batch.total, 0)
        self.__dict__.pop("evidence", None)

    @cached_property
    def evidence(self) -> Standing:
        """The estimate from the pulls so far."""
        return self.evidence_with(None)

    def evidence_with(self, pending: Batch | None) -> Standing:
        """The estimate if the pulls in `pending` are counted too."""
        batch = self.seen if pending is None else self.seen + pending
        return Standing(batch, self._targets, self._arms)

    def observation(self) -> NDArray[np.float32]:
        """What the policy sees."""
        return self.evidence.observation(self.task.budget, self.task.pulls_per_action)
