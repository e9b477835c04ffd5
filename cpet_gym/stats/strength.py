"""A joint test of instrument strength."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats, row_space


@dataclass(frozen=True)
class RankTest:
    """Cragg and Donald's test of the hypothesis that Γ is rank-deficient.

    Attributes:
        statistic: Asymptotically χ² under that hypothesis. Infinite at perfect compliance.
        df: Its degrees of freedom: the instruments' rank, less `d`, plus one.
    """

    statistic: float
    df: int

    @property
    def p_value(self) -> float:
        """Small when the instruments move every combination of treatments."""
        from scipy.special import chdtrc

        return float(chdtrc(self.df, self.statistic))

    @property
    def weak(self) -> bool:
        """The rule of thumb F < 10, applied to the weakest combination of treatments."""
        return self.statistic < 10 * self.df


def rank_test(batch: Batch, instruments: Floats | None = None) -> RankTest:
    """Test all first stages jointly, through the smallest canonical correlation of `x` and `z`.

    Each treatment's own F statistic can be huge while two treatments always move together. This
    statistic sees that, and no change of units in `x`, `y` or `z` alters it. Without
    `instruments`, each one is its own category.
    """
    root = np.sqrt(batch.counts)[:, None]
    between = root * batch.x_means
    second_moment = between.T @ between + batch.scatter[:, :-1, :-1].sum(axis=0)
    n_features = int(np.count_nonzero(batch.counts))
    if instruments is not None:
        basis = row_space(root * instruments)[0]
        between, n_features = basis.T @ between, basis.shape[1]
    d = between.shape[1]
    df = max(n_features - d + 1, 1)
    scale = np.sqrt(np.diag(second_moment))
    if n_features < d or not scale.all() or batch.total <= n_features:
        return RankTest(0.0, df)
    values, vectors = np.linalg.eigh(second_moment / np.outer(scale, scale))
    if values[0] < 1e-14:
        return RankTest(0.0, df)
    whitened = (between / scale) @ (vectors / np.sqrt(values))
    explained = float(np.linalg.svd(whitened, compute_uv=False)[-1] ** 2)
    if explained > 1 - 1e-12:
        return RankTest(math.inf, df)
    return RankTest((batch.total - n_features) * explained / (1 - explained), df)
