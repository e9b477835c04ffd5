"""Compare instruments only within a batch, so that drift between batches does no harm.

Each batch is centred on its own precision-weighted mean before it joins the running sum. At the
true θ an instrument's centred residuals then have mean zero, whatever the level and the uptake were
in each batch. Centring only lowers their variance, so the sum can be fitted as one ordinary batch.
"""

from __future__ import annotations

import copy

import numpy as np

from agents.inference.model import Model
from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats
from cpet_gym.support.errors import NotApplicableError


class WithinBatches:
    """The running sum. Its size does not grow with the batches.

    Attributes:
        batch: The centred pulls, moved back to one common point. Where no change of θ can stand
            for a change of level, `x` gains a last entry of one, whose coefficient is the level.
        model: The geometry that goes with them: targets as wide as `x`, and any known mean
            treatments centred as the pulls were.
    """

    def __init__(self, model: Model) -> None:
        self._arms, size = model.known_arms, model.size
        d = model.targets.shape[1]
        self._extra = int(not model.one_hot)
        if self._arms is not None:
            self._extra = int(
                iv.solve(self._arms - self._arms[0], iv.column_sizes(self._arms)).full
            )
        self._point: Floats | None = None
        self.batch, self.model = Batch.empty(size, d + self._extra), copy.copy(model)
        self.model.targets = self._widened(model.targets, 0.0)
        if self._arms is not None:
            self.model.known_arms = self._widened(self._arms, 1.0)

    def plus(self, batch: Batch, variances: Floats | None) -> WithinBatches:
        """The sum with one more batch, given each instrument's noise variance if it is known."""
        self._check(batch)
        if not batch.total:
            return self
        new, d = copy.copy(self), batch.x_means.shape[1]
        weights = batch.counts / (1.0 if variances is None else variances / variances.max())
        if new._point is None:
            new._point = batch.counts @ batch.means / batch.total
            if self._arms is not None:
                new._point[:d] = self._arms.mean(axis=0)
        means = iv.centre(weights, batch.means - new._point) + new._point
        scatter = batch.scatter
        if self._extra:
            means = np.insert(means, d, 1.0, axis=1)
            scatter = np.insert(np.insert(scatter, d, 0.0, axis=1), d, 0.0, axis=2)
        new.batch = self.batch + Batch(batch.counts, means * (batch.counts > 0)[:, None], scatter)
        if self._arms is not None and (before := self.model.known_arms) is not None:
            arms = self._widened(iv.centre(weights, self._arms) + new._point[:d], 1.0)
            share = batch.counts / np.maximum(new.batch.counts, 1)
            new.model = copy.copy(self.model)
            new.model.known_arms = before + share[:, None] * (arms - before)
        return new

    def _widened(self, rows: Floats, value: float) -> Floats:
        return np.column_stack([rows, np.full((len(rows), self._extra), value)])

    def _check(self, batch: Batch) -> None:
        sums = batch.x_means[batch.counts > 0].sum(axis=1)
        if self._arms is None and (np.abs(sums - 1) < 1e-9).all() == self._extra and len(sums) > 1:
            raise NotApplicableError(
                f"the entries of x {'sum' if self._extra else 'do not sum'} to one, which decides "
                f"what is identified under drift: give the Problem one_hot={bool(self._extra)}"
            )
