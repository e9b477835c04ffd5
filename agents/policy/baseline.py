"""The policy to beat."""

from __future__ import annotations

import math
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
    handles_segments = True

    def choose_task(self) -> Task:
        return Task.on(self.problem, self._budget())

    def plan(self) -> Ints:
        shape = self.problem.counts_shape
        each, spare = divmod(self.episode.remaining.max(), math.prod(shape))
        return each + (np.arange(math.prod(shape), dtype=np.int64) < spare).reshape(shape)
