"""The hand-written rule that a trained policy should match."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from agents.policy.base import Player
from cpet_gym.support import checks
from cpet_gym.tasks.rows import COLUMNS
from cpet_gym.tasks.rules import Task


@dataclass(eq=False)
class Greedy(Player):
    """Fixed budget: pulls what most narrows the doubtful gaps, and stops once pulls cost too much.

    It plays the identification task from version 2 of the observation. With Γ hidden it first
    tries each instrument once. It stops before the budget only where pulls have a cost, and then
    claims no error rate. `benchmarks/tune_greedy.py` chose the defaults.

    Args:
        optimism: The weight of a bonus for instruments whose uptake is still uncertain.
        impatience: It stops when the chance of a wrong answer falls below this many times the
            cost of the pulls so far, which is also the cost of doubling what it knows.
        pulls_per_action: By default, as many as give four actions for each instrument.
    """

    name = "greedy"
    needs_budget: ClassVar[bool] = True

    optimism: float = 0.5
    impatience: float = 1.4
    pulls_per_action: int | None = None

    def __post_init__(self) -> None:
        checks.number("optimism", self.optimism, 0, 1e6)
        checks.number("impatience", self.impatience, 0, 1e6)

    def choose_task(self) -> Task:
        return self._task_with_rows(self.pulls_per_action)

    def act(self, observation: np.ndarray) -> Any:
        actions = self.actions(observation, self.episode.task.stop)
        return actions if actions.ndim else int(actions)

    def actions(self, observations: np.ndarray, stop: bool = False) -> Any:
        """The action for one observation, or for each of a batch. `stop` allows the stop action."""
        rows = observations.reshape(*observations.shape[:-1], -1, len(COLUMNS))
        seen = dict(zip(COLUMNS, np.moveaxis(rows, -1, 0), strict=True))
        untried = (seen["pulls"] == 0) * seen["hidden"]
        scores = seen["gain"] + self.optimism * seen["blur"] + (2 + self.optimism) * untried
        best = np.where(seen["partner"], -1, scores).argmax(axis=-1)
        sure = seen["risk"][..., 0] < self.impatience * seen["paid"][..., 0] ** 2
        return np.where(sure, rows.shape[-2], best) if stop else best
