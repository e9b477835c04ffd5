"""Compare instruments only within a batch, so that drift between batches does no harm.

Each batch is centred on its own precision-weighted mean before it joins the running sum. At the
true θ an instrument's centred residuals then have mean zero, whatever the level and the uptake were
in each batch. Centring only lowers their variance, so the sum can be fitted as one ordinary batch.

Centred means have lost the direction of the level, so they would not identify θ. Moving them all
back to one fixed point restores that direction, and changes no difference between instruments.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from agents.inference.model import Model
from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats, ratio, times
from cpet_gym.support.errors import NotApplicableError

SUM_TOLERANCE = 1e-9
"""The entries of a mean `x` count as summing to one if they do so to within this."""


def has_level(model: Model) -> bool:
    """Whether no change of θ can stand for a change of the outcome's level."""
    arms = model.known_arms
    if arms is None:
        return not model.one_hot
    return iv.solve(arms - arms[0], iv.column_sizes(arms)).full


@dataclass(init=False, eq=False, repr=False)
class WithinBatches:
    """The running sum. Its size does not grow with the batches, and `stack_rows` stacks it.

    Attributes:
        batch: The centred pulls, moved back to `point`.
        point: `(d + 1,)` one common place for `(x, y)`: the first batch's mean. With Γ known, its
            `x` is the mean of the known arms, so that the moved arms stay in the true ones' plane.
        has_level: Whether `x` gains a last entry of one, whose coefficient is the outcome's level.
            It does where no change of θ can stand for a change of level.
        model: The geometry that goes with the pulls: targets as wide as `x`, and any known mean
            treatments centred as the pulls were.
        arms: `(K, d)` the known mean treatments as they truly are, or None.
    """

    batch: Batch
    point: Floats
    has_level: bool
    model: Model
    arms: Floats | None

    def __init__(self, model: Model) -> None:
        self.arms, self.has_level = model.known_arms, has_level(model)
        self.model = copy.copy(model)
        self.model.targets = self._widened(model.targets, 0.0)
        if self.arms is not None:
            self.model.known_arms = self._widened(self.arms, 1.0)
        self.batch = Batch.empty(model.size, self.model.targets.shape[-1])
        self.point = np.zeros(model.targets.shape[-1] + 1)

    def plus(self, batch: Batch, variances: Floats | None) -> WithinBatches:
        """The sum with one more batch, given each instrument's noise variance if it is known."""
        self._check(batch)
        d = batch.x_means.shape[-1]
        new = copy.copy(self)
        weights = batch.counts.astype(np.float64)
        if variances is not None:
            weights = weights * (variances.max(axis=-1, keepdims=True) / variances)

        mean = times(batch.means.mT, ratio(batch.counts, batch.totals[..., None]))
        if self.arms is not None:
            mean[..., :d] = self.arms.mean(axis=-2)
        new.point = np.where(self.batch.totals[..., None] > 0, self.point, mean)
        point = new.point[..., None, :]

        means = iv.centre(weights, batch.means - point) + point
        scatter = batch.scatter
        if self.has_level:
            means = np.insert(means, d, 1.0, axis=-1)
            scatter = np.insert(np.insert(scatter, d, 0.0, axis=-2), d, 0.0, axis=-1)
        means = np.where(batch.counts[..., None] > 0, means, 0.0)
        new.batch = self.batch + Batch(batch.counts, means, scatter)

        if self.arms is not None and self.model.known_arms is not None:
            before = self.model.known_arms
            arms = self._widened(iv.centre(weights, self.arms) + point[..., :d], 1.0)
            share = ratio(batch.counts, new.batch.counts)[..., None]
            new.model = copy.copy(self.model)
            new.model.known_arms = before + share * (arms - before)
        return new

    def _widened(self, rows: Floats, value: float) -> Floats:
        """`rows`, with `value` as the level's entry if there is one."""
        if not self.has_level:
            return rows
        return np.concatenate([rows, np.full((*rows.shape[:-1], 1), value)], axis=-1)

    def _check(self, batch: Batch) -> None:
        """Refuse a batch which shows that the model guessed wrong about `one_hot`."""
        if self.arms is not None:
            return
        pulled = batch.counts > 0
        near_one = np.abs(batch.x_means.sum(axis=-1) - 1) < SUM_TOLERANCE
        sums_to_one = (near_one | ~pulled).all(axis=-1)
        if ((sums_to_one == self.has_level) & (pulled.sum(axis=-1) > 1)).any():
            raise NotApplicableError(
                f"the entries of x {'sum' if self.has_level else 'do not sum'} to one, which "
                f"decides what is identified under drift: give the Problem one_hot={self.has_level}"
            )
