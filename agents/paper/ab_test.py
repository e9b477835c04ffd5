"""Two cautionary baselines: an even split of the encouragements, read as practitioners do."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from agents.design import apportion
from agents.estimators import largest, least_squares, ols, promoted_targets
from agents.interface.base import BatchAgent
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats, Ints
from cpet_gym.support.errors import NotIdentifiedError
from cpet_gym.support.limits import MAX_SAMPLES


def naive_pick(batch: Batch, targets: Floats, priority: Ints | None = None) -> int:
    """The best target by OLS. While OLS is unidentified, the best of those that it can value.

    Ties go to the highest `priority`; by default, to the first target.
    """
    priority = np.zeros(len(targets), dtype=np.int64) if priority is None else priority
    try:
        return largest(targets @ ols(batch), priority)
    except NotIdentifiedError:
        weighted = batch.counts[:, None] * batch.x_means
        moments = weighted.T @ batch.means + batch.scatter[:, :-1].sum(axis=0)
        gram, ones = moments[:, :-1], np.ones(len(moments))
        values = targets @ least_squares(gram, ones, moments[:, -1])[0]
        seen = np.isclose(targets @ least_squares(gram, ones, gram)[0], targets).all(axis=1)
        return largest(np.where(seen | ~seen.any(), values, -np.inf), priority)


@dataclass(eq=False)
class ABTest(BatchAgent):
    """Splits the budget evenly, in one batch. With no budget, each batch doubles the sample."""

    needs_budget: ClassVar[bool] = True
    revision: ClassVar[int] = 2

    def start(self) -> None:
        self.priority = self.rng.permutation(self.problem.n_targets)
        self._data = Batch.empty(self.problem.n_instruments, self.problem.dimension)

    def plan(self) -> Ints:
        size, taken = self.problem.n_instruments, self._data.total
        left = (self.problem.budget or 0) - taken
        return apportion(np.ones(size), left if left > 0 else min(max(taken, size), MAX_SAMPLES))

    def learn(self, batch: Batch) -> None:
        self._data += batch

    def seen(self) -> Batch:
        """Every pull so far."""
        return self._data if self.pending is None else self._data + self.pending


class ABNaive(ABTest):
    """An even split, read by the mean outcome of each treatment's takers. Biased."""

    name = "ab-naive"

    def recommend(self) -> int:
        return naive_pick(self.seen(), self.problem.targets, self.priority)


class ABITT(ABTest):
    """An even split, read by intent to treat: what the best encouragement promotes."""

    name = "ab-itt"

    def recommend(self) -> int:
        batch = self.seen()
        if not (pulled := batch.counts > 0).any():
            return int(self.priority.argmax())
        promoted = promoted_targets(batch.x_means[pulled], self.problem.targets)
        return int(promoted[largest(batch.y_means[pulled], self.priority[promoted])])
