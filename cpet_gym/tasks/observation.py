"""The identification task's estimator, and version 1 of the observation that summarises it.

Stored policies were trained on these exact numbers. To change any of them, add a version to
`OBSERVATION_VERSIONS` and keep the old one.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats
from cpet_gym.tasks.comparisons import Comparisons

OBSERVATION_VERSIONS = (1, 2, 3)

RIDGE = 1e-6
"""In pulls: enough to give an answer before θ is identified, too little to matter after."""

TINY = 1e-200


def observation_parts(n_instruments: int, n_targets: int, dimension: int) -> dict[str, slice]:
    """Where each part lies in version 1. docs/reference/observations.md defines them.

    >>> observation_parts(6, 6, 6)["gain"]
    slice(7, 13, None)
    """
    sizes = {
        "spent": 1,
        "pulls": n_instruments,
        "gain": n_instruments,
        "leader": n_targets,
        "doubt": n_targets,
        "gap": n_targets,
        "arms": n_instruments * dimension,
    }
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}


def pick(values: NDArray[Any], index: Any) -> Any:
    """`values[index]`, or each copy's own entry where `index` holds one for each copy."""
    return values[np.arange(len(index)), index] if getattr(index, "ndim", 0) else values[index]


def _times(matrix: Floats, vector: Floats) -> Floats:
    return matrix @ vector if vector.ndim == 1 else (matrix @ vector[..., None])[..., 0]


class Standing:
    """How the targets stand: the IV estimate from `batch`, which exists after any number of pulls.

    With Γ hidden it is 2SLS, each instrument being its own category. With Γ known it is least
    squares of the mean outcomes on `Γᵀz`, after `x − Γᵀz` is taken out as a control variate.
    All arrays may have one more axis in front, which counts copies of the task.

    Args:
        batch: All pulls so far. Only the sum of its scatter over the instruments is used.
        targets: `(T, d)`.
        known_arms: `(K, d)` mean treatments `Γᵀz`, or None when Γ is hidden.
        comparisons: Under drift, the same pulls batch by batch. The estimate then uses only these.

    Attributes:
        values: `(T,)` estimated value of each target.
        leader: The recommendation: the target with the largest estimate.
        variance: The pooled noise variance of one pull.
        covariance: `(d, d)` covariance of θ̂ at unit noise; huge where θ is not yet identified.
        share, stake: The share of the users that `local` concerns, and its share of the variance of
            the differences between targets.
    """

    share: Any = 1.0
    stake: Any = 1.0

    def __init__(
        self,
        batch: Batch,
        targets: Floats,
        known_arms: Floats | None,
        comparisons: Comparisons | None = None,
    ) -> None:
        self.counts, self.targets, self.hidden = batch.counts, targets, known_arms is None
        x_means, y_means = batch.means[..., :-1], batch.means[..., -1]
        self.arms = arms = x_means if known_arms is None else known_arms
        self.weights = weights = batch.counts.astype(np.float64)
        self.total = total = weights.sum(axis=-1)
        pulled, some, ones = weights > 0, np.maximum(total, 1.0), np.ones(arms.shape[-1])
        # Where x sums to one, θ carries the outcome's level. Taking it out keeps the ridge neutral.
        astray = np.abs(arms @ ones - 1) >= 1e-9
        simplex: Any = ~(astray & pulled if self.hidden else astray).any(axis=-1)
        level = np.vecdot(weights, y_means) / some * simplex
        means = y_means - level[..., None]
        # Elsewhere each coordinate of x may have units of its own.
        ridge: Floats | float = RIDGE
        if np.count_nonzero(simplex) < simplex.size:
            sizes = (arms * arms).mean(axis=-2)
            ridge = RIDGE * np.where((sizes > 0) & ~simplex[..., None], sizes, 1.0)
        if comparisons is None:
            within, freedom = batch.scatter.sum(axis=-3), total - pulled.sum(axis=-1)
        else:
            within, freedom = comparisons.within, comparisons.freedom
        self.x_scatter, cross = within[..., :-1, :-1], within[..., :-1, -1]
        if not self.hidden:
            slope, freedom = iv.ridged(self.x_scatter, cross, ridge)[0], freedom - len(ones)
        if comparisons is None:
            weighted = arms.mT * weights[..., None, :]
            response = means if self.hidden else means - _times(x_means - arms, slope)
            gram, moment = weighted @ arms, _times(weighted, response)
        elif self.hidden:
            projected = comparisons.projected()
            gram, moment = projected[..., :-1, :-1], projected[..., :-1, -1]
        else:
            gram, sums = arms.mT @ comparisons.design @ arms, arms.mT @ comparisons.moments
            moment = sums[..., -1] - _times(sums[..., :-1] - gram, slope)
        theta, self.covariance = iv.ridged(gram, moment, ridge)
        if self.hidden:
            slope = theta
        squares = within[..., -1, -1] + np.vecdot(slope, _times(self.x_scatter, slope) - 2 * cross)
        # Until the noise shows, the outcomes' own spread stands in for it.
        spread = (within[..., -1, -1] + np.vecdot(weights, means * means)) / some
        variance = np.where(freedom > 0, squares / np.maximum(freedom, 1.0), spread)
        self.variance: Any = np.maximum(np.maximum(variance, 1e-4 * spread), TINY)
        self.values: Floats = _times(targets, theta) + level[..., None] * (targets @ ones)
        leader = self.values.argmax(axis=-1)
        self.leader: Any = leader if leader.ndim else int(leader)

    @property
    def local(self) -> Any:
        """The standing among the users whom the next action reaches."""
        return self

    def contrasts(self, target: Any) -> Floats:
        """`(T, d)` differences between `target` and each target."""
        return pick(self.targets, target)[..., None, :] - self.targets

    def gap_variances(self, target: Any) -> Floats:
        """`(T,)` variance, at unit noise, of the estimated gap from `target` to each target."""
        return self._variances(self.contrasts(target))

    def _variances(self, contrasts: Floats) -> Floats:
        return np.maximum(((contrasts @ self.covariance) * contrasts).sum(axis=-1), TINY)

    def observation(self, budget: int, pulls_per_action: int) -> NDArray[np.float32]:
        """The parts of `observation_parts`, each within ±1 and free of the outcome's units."""
        gaps = pick(self.values, self.leader)[..., None] - self.values
        sd, contrasts = np.sqrt(self.variance)[..., None], self.contrasts(self.leader)
        scores = gaps / sd / np.sqrt(self._variances(contrasts))
        # A copy of the leader is no rival: no pull can tell the two apart.
        doubt = contrasts.any(axis=-1) / (1 + np.minimum(scores, 1e6) ** 2 / 2)
        closest = pick(contrasts, doubt.argmax(axis=-1))
        reach = self.arms @ self.covariance
        gain = _times(reach, closest) ** 2 / (1 / pulls_per_action + (reach * self.arms).sum(-1))
        shares = np.minimum(self.counts / budget, 1.0)
        arms = self.arms.reshape(*gain.shape[:-1], -1)
        parts = (
            np.minimum(shares.sum(axis=-1, keepdims=True), 1.0),
            np.sqrt(shares),
            gain / gain.max(axis=-1, keepdims=True, initial=TINY),
            np.arange(gaps.shape[-1]) == np.asarray(self.leader)[..., None],
            doubt,
            gaps / (gaps + sd),
            arms / np.abs(arms).max(axis=-1, keepdims=True, initial=TINY),
        )
        return np.concatenate(parts, axis=-1, dtype=np.float32)
