"""The identification task's estimator, and the observation that summarises it.

Stored policies were trained on these exact numbers. To change any of them, add a version to
`OBSERVATION_VERSIONS` and keep the old one.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch
from cpet_gym.support import moved
from cpet_gym.support.arrays import Floats

OBSERVATION_VERSIONS = (1,)

_RIDGE = 1e-6
"""In pulls: enough to give an answer before θ is identified, too little to matter after."""

_TINY = 1e-200


def observation_parts(n_instruments: int, n_targets: int, dimension: int) -> dict[str, slice]:
    """Where each part lies in the observation. docs/rl.md defines them.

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


class Standing:
    """How the targets stand: the IV estimate from `batch`, which exists after any number of pulls.

    With Γ hidden it is 2SLS, each instrument being its own category. With Γ known it is least
    squares of the mean outcomes on `Γᵀz`, after `x − Γᵀz` is taken out as a control variate.

    Args:
        batch: All pulls so far.
        targets: `(T, d)`.
        known_arms: `(K, d)` mean treatments `Γᵀz`, or None when Γ is hidden.

    Attributes:
        values: `(T,)` estimated value of each target.
        leader: The recommendation: the target with the largest estimate.
        variance: The pooled noise variance of one pull.
        covariance: `(d, d)` covariance of θ̂ at unit noise; huge where θ is not yet identified.
    """

    def __init__(self, batch: Batch, targets: Floats, known_arms: Floats | None) -> None:
        self.counts, self.targets = batch.counts, targets
        self.arms = arms = batch.x_means if known_arms is None else known_arms
        weights = batch.counts.astype(np.float64)
        total, pulled = weights.sum(), weights > 0
        # Where x sums to one, θ carries the outcome's level. Taking it out keeps the ridge neutral.
        sums = arms.sum(axis=1)[pulled if known_arms is None else slice(None)]
        simplex = bool((np.abs(sums - 1) < 1e-9).all())
        level = float(weights @ batch.y_means / total) if simplex and total else 0.0
        means, within = batch.y_means - level, batch.scatter.sum(axis=0)
        weighted = arms.T * weights
        gram = weighted @ arms
        # Elsewhere each coordinate of x may have units of its own.
        ridge: Floats | float = _RIDGE
        if not simplex:
            sizes = (arms * arms).mean(axis=0)
            ridge = _RIDGE * np.where(sizes > 0, sizes, 1.0)
        freedom = total - np.count_nonzero(pulled)
        if known_arms is None:
            theta, self.covariance = iv.ridged(gram, weighted @ means, ridge)
            slope = theta
        else:
            slope = iv.ridged(within[:-1, :-1], within[:-1, -1], ridge)[0]
            controlled = means - (batch.x_means - arms) @ slope
            theta, self.covariance = iv.ridged(gram, weighted @ controlled, ridge)
            freedom -= len(slope)
        squares = within[-1, -1] + slope @ (within[:-1, :-1] @ slope - 2 * within[:-1, -1])
        # Until the noise shows, the outcomes' own spread stands in for it.
        spread = float(within[-1, -1] + weights @ (means * means)) / max(total, 1)
        self.variance = max(squares / freedom if freedom > 0 else spread, 1e-4 * spread, _TINY)
        self.values: Floats = targets @ theta + level * targets.sum(axis=1)
        self.leader = int(self.values.argmax())

    def gap_variances(self, target: int) -> Floats:
        """`(T,)` variance, at unit noise, of the estimated gap from `target` to each target."""
        contrasts = self.targets[target] - self.targets
        return np.maximum(((contrasts @ self.covariance) * contrasts).sum(axis=1), _TINY)

    def observation(self, budget: int, pulls_per_action: int) -> NDArray[np.float32]:
        """The parts of `observation_parts`, each within ±1 and free of the outcome's units."""
        gaps, sd = self.values[self.leader] - self.values, self.variance**0.5
        scores = gaps / sd / np.sqrt(self.gap_variances(self.leader))
        doubt = 1 / (1 + np.minimum(scores, 1e6) ** 2 / 2)
        leader = np.zeros(len(gaps))
        leader[self.leader] = 1.0
        # A copy of the leader is no rival: no pull can tell the two apart.
        doubt[(self.targets == self.targets[self.leader]).all(axis=1)] = 0.0
        closest = self.targets[self.leader] - self.targets[doubt.argmax()]
        reach = self.arms @ self.covariance
        gain = (reach @ closest) ** 2 / (1 / pulls_per_action + (reach * self.arms).sum(axis=1))
        shares = np.minimum(self.counts / budget, 1.0)
        parts = (
            [min(shares.sum(), 1.0)],
            np.sqrt(shares),
            gain / max(gain.max(), _TINY),
            leader,
            doubt,
            gaps / (gaps + sd),
            self.arms.ravel() / max(np.abs(self.arms).max(), _TINY),
        )
        return np.concatenate(parts, dtype=np.float32)


__getattr__ = moved.forward(__name__)
