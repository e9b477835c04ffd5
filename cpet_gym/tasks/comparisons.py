"""What an estimator may keep while the world drifts: comparisons made within one batch."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Comparisons:
    """Sums over batches, each centred on its own mean. A leading axis counts copies.

    Attributes:
        design: `(K, K)` `ZᵀZ`, for centred indicators `Z` of the instruments.
        moments: `(K, d + 1)` `Zᵀ[X Y]`.
        within: `(d + 1, d + 1)` scatter of `(x, y)` about its mean in its batch and instrument.
        freedom: The degrees of freedom of that scatter.
    """

    design: Floats
    moments: Floats
    within: Floats
    freedom: Floats

    @classmethod
    def of(cls, batch: Batch) -> Comparisons:
        """Those of one batch, whose pulls arrived in random order."""
        weights = batch.counts.astype(np.float64)
        total = weights.sum(axis=-1)
        shares = weights / np.maximum(total, 1.0)[..., None]
        design = weights[..., None] * (np.eye(weights.shape[-1]) - shares[..., None, :])
        moments = weights[..., None] * iv.centre(weights, batch.means)
        return cls(design, moments, batch.scatter.sum(axis=-3), total - (weights > 0).sum(axis=-1))

    def __add__(self, other: Comparisons) -> Comparisons:
        return Comparisons(*(ours + vars(other)[name] for name, ours in vars(self).items()))

    def projected(self) -> Floats:
        """`(d + 1, d + 1)` `[X Y]ᵀZ (ZᵀZ)⁺ Zᵀ[X Y]`, from which 2SLS follows."""
        # The moments lie in the design's range, so a slight ridge stands in for the pseudo-inverse.
        size = 1e-10 * (1 + self.design.max(axis=(-2, -1), keepdims=True))
        ridged = self.design + size * np.eye(self.design.shape[-1])
        return self.moments.mT @ np.linalg.solve(ridged, self.moments)
