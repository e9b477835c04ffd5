"""A joint test of instrument strength."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cpet_gym.stats.batch import Batch


@dataclass(frozen=True)
class RankTest:
    """Cragg and Donald's test of the hypothesis that Γ is rank-deficient.

    Attributes:
        statistic: Asymptotically χ² under that hypothesis. Infinite at perfect compliance.
        df: Its degrees of freedom: the instruments pulled, less `d`, plus one.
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


def rank_test(batch: Batch) -> RankTest:
    """Test all first stages jointly, through the smallest canonical correlation of `x` and `z`.

    Each treatment's own F statistic can be huge while two treatments always move together. This
    statistic sees that, and no change of units in `x` or `y` alters it.
    """
    between = np.sqrt(batch.counts)[:, None] * batch.x_means
    second_moment = between.T @ between + batch.scatter[:, :-1, :-1].sum(axis=0)
    pulled = int(np.count_nonzero(batch.counts))
    d = between.shape[1]
    df = max(pulled - d + 1, 1)
    scale = np.sqrt(np.diag(second_moment))
    if pulled < d or not scale.all() or batch.total <= pulled:
        return RankTest(0.0, df)
    values, vectors = np.linalg.eigh(second_moment / np.outer(scale, scale))
    if values[0] < 1e-14:
        return RankTest(0.0, df)
    whitened = (between / scale) @ (vectors / np.sqrt(values))
    explained = float(np.linalg.svd(whitened, compute_uv=False)[-1] ** 2)
    if explained > 1 - 1e-12:
        return RankTest(math.inf, df)
    return RankTest((batch.total - pulled) * explained / (1 - explained), df)
