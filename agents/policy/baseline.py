"""The policy to beat."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from agents.policy.base import TaskAgent
from cpet_gym.support.arrays import Ints
from cpet_gym.tasks.rules import Task


@dataclass(eq=False)
class RoundRobin(TaskAgent):
    """Fixed budget: equal pulls of every instrument, with the identification task's estimator."""

    name = "round-robin"
    needs_budget: ClassVar[bool] = True

    def choose_task(self) -> Task:
        return Task.on(self.problem, self._budget())

    def plan(self) -> Ints:
        size = self.problem.n_instruments
        each, spare = divmod(self.episode.remaining, size)
        return each + (np.arange(size, dtype=np.int64) < spare)
