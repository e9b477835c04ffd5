"""The single task's step, in as few numpy calls as it can take.

With one copy, the calls' overhead is nearly all of the cost. Tests hold each shortcut here to the
general code: the same random numbers, and the same results but for rounding.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats
from cpet_gym.tasks.observation import RIDGE, TINY, Standing


class Geometry:
    """What `QuickStanding` need work out only once in an episode."""

    def __init__(self, targets: Floats, known_arms: Floats | None) -> None:
        self.targets, self.arms, self.sums = targets, known_arms, targets.sum(axis=1)
        self.plain = np.array_equal(targets, np.eye(targets.shape[1]))
        self.ones = np.ones(targets.shape[1])
        self._leaders: dict[int, tuple[Floats, Floats, Floats]] = {}
        if known_arms is not None:
            self.simplex, self.ridge = _scaling(known_arms, known_arms.sum(axis=1).tolist())
            self.shown = _shown(known_arms)

    def around(self, leader: int) -> tuple[Floats, Floats, Floats]:
        """The contrasts from `leader`, a 2 for each of its rivals, and a 1 for itself."""
        if leader not in self._leaders:
            if len(self._leaders) > 15:
                self._leaders.clear()
            contrasts, mark = self.targets[leader] - self.targets, np.zeros(len(self.targets))
            mark[leader] = 1.0
            self._leaders[leader] = contrasts, 2.0 * contrasts.any(axis=1), mark
        return self._leaders[leader]


class QuickStanding(Standing):
    """`Standing`, for one copy of a task without drift."""

    def __init__(self, batch: Batch, geometry: Geometry) -> None:
        self._geometry, self.counts, self.targets = geometry, batch.counts, geometry.targets
        x_means, y_means, listed = batch.means[:, :-1], batch.means[:, -1], batch.counts.tolist()
        self.hidden, self.weights = geometry.arms is None, batch.counts.astype(np.float64)
        self.arms = arms = x_means if geometry.arms is None else geometry.arms
        total, weights = sum(listed), self.weights
        self.total, freedom = np.float64(total), total - len(listed) + listed.count(0)
        if self.hidden:
            sums = zip(arms.dot(geometry.ones).tolist(), listed, strict=True)
            simplex, ridge = _scaling(arms, [each for each, pulls in sums if pulls])
        else:
            simplex, ridge = geometry.simplex, geometry.ridge
        level = float(weights.dot(y_means)) / total if simplex and total else 0.0
        means, within, weighted = y_means - level, np.add.reduce(batch.scatter), arms.T * weights
        self.x_scatter, cross, outcome = within[:-1, :-1], within[:-1, -1], within.item(-1)
        if self.hidden:
            theta, self.covariance = iv.ridged(weighted.dot(arms), weighted.dot(means), ridge)
            slope = theta
        else:
            # Both inverses come from one call. The second one's moment depends on the first.
            grams = np.array((self.x_scatter, weighted.dot(arms)))
            slopes, inverses = iv.ridged(grams, cross, ridge)
            slope, self.covariance, freedom = slopes[0], inverses[1], freedom - len(cross)
            theta = self.covariance.dot(weighted.dot(means - (x_means - arms).dot(slope)))
        squares = outcome + float(slope.dot(self.x_scatter).dot(slope) - 2 * slope.dot(cross))
        spread = (outcome + float(weights.dot(means * means))) / max(total, 1)
        self.variance = max(squares / freedom if freedom > 0 else spread, 1e-4 * spread, TINY)
        self.values = (
            theta + level if geometry.plain else self.targets.dot(theta) + level * geometry.sums
        )
        self.leader = int(self.values.argmax())

    def observation(self, budget: int, pulls_per_action: int) -> NDArray[np.float32]:
        geometry, arms, sd = self._geometry, self.arms, math.sqrt(self.variance)
        contrasts, rivals, mark = geometry.around(self.leader)
        gaps = self.values[self.leader] - self.values
        variances = np.maximum(np.vecdot(contrasts.dot(self.covariance), contrasts), TINY)
        scores = np.minimum(gaps / (sd * np.sqrt(variances)), 1e6)
        doubt = rivals / (2.0 + scores * scores)
        reach = arms.dot(self.covariance)
        move = reach.dot(contrasts[doubt.argmax()])
        gain = move * move / (1 / pulls_per_action + np.vecdot(reach, arms))
        shares, spent = self.weights / float(budget), float(self.total) / budget
        parts: Any = (
            (min(spent, 1.0),),
            np.sqrt(shares if spent <= 1 else np.minimum(shares, 1.0)),
            gain / max(gain.item(gain.argmax()), TINY),
            mark,
            doubt,
            gaps / (gaps + sd),
            _shown(arms) if self.hidden else geometry.shown,
        )
        return np.concatenate(parts, dtype=np.float32)


def _scaling(arms: Floats, sums: list[float]) -> tuple[bool, Floats | float]:
    """Whether `x` sums to one, and the ridge."""
    if not sums or (max(sums) - 1 < 1e-9 and 1 - min(sums) < 1e-9):
        return True, RIDGE
    sizes = (arms * arms).mean(axis=0)
    return False, RIDGE * np.where(sizes > 0, sizes, 1.0)


def _shown(arms: Floats) -> Floats:
    flat = arms.ravel()
    return flat / max(abs(flat.item(np.abs(flat).argmax())), TINY)
