"""A trained policy that ships with the library."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any, ClassVar

import numpy as np

from agents.policy.base import Player
from agents.policy.weights import network_actions
from cpet_gym.tasks.rules import Task


@dataclass(eq=False)
class LearnedIV(Player):
    """Fixed budget: a small network, trained on many families, chooses where the pulls go.

    It plays the identification task at any size, with Γ known or hidden, and needs only numpy. It
    stops before the budget only where pulls have a cost, and claims no error rate.
    `evaluation.training.learned_iv` trains it: first to copy `greedy`, and then by PPO.

    Args:
        pulls_per_action: By default, as many as give four actions for each instrument.
    """

    name = "learned-iv"
    revision: ClassVar[int] = 3
    needs_budget: ClassVar[bool] = True

    pulls_per_action: int | None = None

    def choose_task(self) -> Task:
        return self._task_with_rows(self.pulls_per_action)

    def act(self, observation: np.ndarray) -> Any:
        actions = network_actions(shipped_weights(), observation, self.episode.task.stop)
        return actions if actions.ndim else int(actions)


@cache
def shipped_weights() -> dict[str, np.ndarray]:
    """The network's weights, by name."""
    with (resources.files(__package__) / "learned-iv.npz").open("rb") as stream:
        return dict(np.load(stream))
