"""Pool a run's batches, for a best guess at any time."""

from __future__ import annotations

import numpy as np

from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats


class Totals:
    """Pulls and sums of `(x, y)` per instrument. As floats, they never overflow."""

    def __init__(self, n_instruments: int, dimension: int) -> None:
        self._pulls = np.zeros(n_instruments)
        self._sums = np.zeros((n_instruments, dimension + 1))

    def add(self, batch: Batch) -> None:
        """Count `batch` in."""
        self._pulls += batch.counts
        self._sums += batch.counts[:, None] * batch.means

    def including(self, part: Batch | None) -> tuple[Floats, Floats]:
        """`(K,)` pulls and `(K, d + 1)` means, with an unfinished batch counted too."""
        pulls, sums = self._pulls, self._sums
        if part is not None:
            pulls, sums = pulls + part.counts, sums + part.counts[:, None] * part.means
        return pulls, sums / np.maximum(pulls, 1)[:, None]
