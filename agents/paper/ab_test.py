"""Two cautionary baselines: an even split of the encouragements, read as practitioners do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from agents.design import apportion
from agents.estimators import largest, least_squares, ols, promoted_targets
from agents.interface.stacking import StackingAgent
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats, Ints, take_rows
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
class ABTest(StackingAgent):
    """Splits the budget evenly, in one batch. With no budget, each batch doubles the sample."""

    needs_budget: ClassVar[bool] = True
    revision: ClassVar[int] = 2

    def start(self) -> None:
        self.priority = self.rng.permutation(self.problem.n_targets)
        self._data = Batch.empty(self.problem.n_instruments, self.problem.dimension)

    def plan(self) -> Ints:
        # The trials of a stack have all had the same pulls.
        size, taken = self.problem.n_instruments, int(self._data.totals.max())
        left = (self.problem.budget or 0) - taken
        return apportion(np.ones(size), left if left > 0 else min(max(taken, size), MAX_SAMPLES))

    def learn(self, batch: Batch) -> None:
        self._data += batch

    def seen(self) -> Batch:
        """Every pull so far."""
        return self._data if self.pending is None else self._data + self.pending

    def recommend(self) -> int:
        return self._pick(self.seen())

    def _pick(self, batch: Batch) -> int:
        """One trial's answer, given all its pulls."""
        raise NotImplementedError

    def _join(self, agents: Sequence[Any]) -> None:
        self._data, self._members = Batch.stack([agent._data for agent in agents]), list(agents)

    def _keep(self, rows: Ints) -> None:
        self._data = take_rows(self._data, rows)
        self._members = [self._members[row] for row in rows]

    def _answers(self, pending: Batch | None) -> list[int]:
        seen = self._data if pending is None else self._data + pending
        rows = map(Batch, seen.counts, seen.means, seen.scatter)
        return [agent._pick(row) for agent, row in zip(self._members, rows, strict=True)]


class ABNaive(ABTest):
    """An even split, read by the mean outcome of each treatment's takers. Biased."""

    name = "ab-naive"

    def _pick(self, batch: Batch) -> int:
        return naive_pick(batch, self.problem.targets, self.priority)


class ABITT(ABTest):
    """An even split, read by intent to treat: what the best encouragement promotes."""

    name = "ab-itt"

    def _pick(self, batch: Batch) -> int:
        pulled = batch.counts > 0
        if not pulled.any():
            return int(self.priority.argmax())
        promoted = promoted_targets(batch.x_means[pulled], self.problem.targets)
        return int(promoted[largest(batch.y_means[pulled], self.priority[promoted])])
