"""The hand-written rule that a trained policy should match."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from agents.policy.base import Player
from cpet_gym.model.costs import FREE_PRICE
from cpet_gym.support import checks
from cpet_gym.tasks.rows import LAYOUTS
from cpet_gym.tasks.rules import Task


@dataclass(eq=False)
class Greedy(Player):
    """Fixed budget: pulls what most narrows the doubtful gaps, and stops once pulls cost too much.

    It plays the identification task from the observation's rows. With Γ hidden it first tries each
    instrument once, in each segment. It stops before the budget only where pulls have a cost, and
    then claims no error rate. `benchmarks/tune_greedy.py` chose the defaults.

    Args:
        optimism: The weight of a bonus for instruments whose uptake is still uncertain.
        impatience: It stops when the chance of a wrong answer falls below this many times the
            cost of the pulls so far, which is also the cost of doubling what it knows.
        pulls_per_action: By default, as many as give four actions for each instrument.
        thrift: With costs, an instrument's gain is divided by this power of its cost. At 0.5 that
            ranks them by the variance that they remove for the money.
    """

    name = "greedy"
    needs_budget: ClassVar[bool] = True
    handles_segments = True

    optimism: float = 0.5
    impatience: float = 1.4
    pulls_per_action: int | None = None
    thrift: float = 0.5

    def __post_init__(self) -> None:
        checks.number("optimism", self.optimism, 0, 1e6)
        checks.number("impatience", self.impatience, 0, 1e6)
        checks.number("thrift", self.thrift, 0, 10)

    def choose_task(self) -> Task:
        return self._task_with_rows(self.pulls_per_action)

    def act(self, observation: np.ndarray) -> Any:
        task = self.episode.task
        actions = self.actions(observation, task.stop, task.observation_version)
        return actions if actions.ndim else int(actions)

    def actions(self, observations: np.ndarray, stop: bool = False, version: int = 2) -> Any:
        """The action for one observation, or for each of a batch.

        Args:
            stop: Whether there is a stop action.
            version: That of the observation.
        """
        columns = LAYOUTS[version]
        rows = observations.reshape(*observations.shape[:-1], -1, columns.width)
        seen = dict(zip(columns.names, np.moveaxis(rows, -1, 0), strict=True))
        untried = (seen["pulls"] == 0) * seen["hidden"]
        scores = seen["gain"] + self.optimism * seen["blur"] + (2 + self.optimism) * untried
        if "cost" in seen:
            over_mean_cost = seen["cost"] / np.maximum(1 - seen["cost"], FREE_PRICE)
            scores = scores / np.maximum(over_mean_cost, FREE_PRICE) ** self.thrift
        best = np.where(seen["partner"], -1, scores).argmax(axis=-1)
        sure = seen["risk"][..., 0] < self.impatience * seen["paid"][..., 0] ** 2
        return np.where(sure, rows.shape[-2], best) if stop else best
