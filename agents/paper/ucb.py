"""The motivating example's bandits: UCB on the encouragements, read in two ways.

pull each instrument once
then pull the one with the largest  mean outcome + √(exploration · log t / n)
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from agents.estimators import largest, least_squares
from agents.interface.base import SequentialAgent
from agents.paper.ab_test import naive_pick
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats

_BUFFER = 2048


@dataclass(eq=False)
class UCB(SequentialAgent):
    """Seeks the instrument with the best mean outcome. Subclasses give `recommend`.

    Args:
        exploration: The bonus is `√(exploration · log t / n)`, after `t` pulls in all.
    """

    exploration: float = 2.0

    needs_budget: ClassVar[bool] = True
    revision: ClassVar[int] = 2

    def __post_init__(self) -> None:
        checks.number("exploration", self.exploration, 0)

    def start(self) -> None:
        size = self.problem.n_instruments
        self.priority = self.rng.permutation(self.problem.n_targets)
        self.pulls, self.means, self.time = [0] * size, [0.0] * size, 0
        self._leader, self._ceiling, self._until = 0, math.inf, 0

    def choose(self) -> int:
        time, leader = self.time, self._leader
        # Most pulls repeat the last one. Until time `_until` no other index can pass `_ceiling`,
        # so a leader above it is the exact arg max.
        if time < self._until:
            bonus = math.sqrt(self.exploration * math.log(time) / self.pulls[leader])
            if self.means[leader] + bonus > self._ceiling:
                return leader
        if 0 in self.pulls:
            return self.pulls.index(0)
        indices = self._indices(time)
        leader = self._leader = indices.index(max(indices))
        self._until = time + time // 128
        if self._until > time:
            later = self._indices(self._until)
            later[leader] = -math.inf
            self._ceiling = max(later)
        return leader

    def observe(self, instrument: int, x: Floats, y: float) -> None:
        if instrument != self._leader:
            self._until = 0
        self.time += 1
        pulls = self.pulls[instrument] = self.pulls[instrument] + 1
        self.means[instrument] += (y - self.means[instrument]) / pulls

    def _indices(self, time: int) -> list[float]:
        scale, sqrt = self.exploration * math.log(time), math.sqrt
        return [mean + sqrt(scale / n) for mean, n in zip(self.means, self.pulls, strict=True)]


class UCBOLS(UCB):
    """UCB on the encouragements, read by naive means. Biased under confounding."""

    name = "ucb-ols"

    def start(self) -> None:
        super().start()
        self._data = Batch.empty(self.problem.n_instruments, self.problem.dimension)
        self._actions: list[int] = []
        self._outcomes: list[float] = []
        self._treatments = np.zeros((_BUFFER, self.problem.dimension))

    def observe(self, instrument: int, x: Floats, y: float) -> None:
        UCB.observe(self, instrument, x, y)
        held = len(self._actions)
        self._treatments[held] = x
        self._actions.append(instrument)
        self._outcomes.append(y)
        if held + 1 == _BUFFER:
            self._flush()

    def recommend(self) -> int:
        self._flush()
        return naive_pick(self._data, self.problem.targets, self.priority)

    def _flush(self) -> None:
        if held := len(self._actions):
            self._data += Batch.from_samples(
                self._actions, self._treatments[:held], self._outcomes, len(self.pulls)
            )
            self._actions, self._outcomes = [], []


class UCBIV(UCB):
    """UCB on the encouragements, read through Γ. It starves the pulls that would settle θ."""

    name = "ucb-iv"
    needs_gamma: ClassVar[bool] = True

    def recommend(self) -> int:
        problem = self.problem
        assert problem.gamma is not None
        arms = problem.instruments @ problem.gamma
        theta = least_squares(arms, np.array(self.pulls), np.array(self.means))[0]
        return largest(problem.targets @ theta, self.priority)
