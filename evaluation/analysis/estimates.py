"""The classical figures of a log: 2SLS with HC0 errors, naive means and intent to treat."""

from __future__ import annotations

import numpy as np

from agents.estimators import ols, two_stage_least_squares
from cpet_gym.stats import iv
from cpet_gym.stats.experiment_log import ExperimentLog
from cpet_gym.support.arrays import Floats


class Estimates:
    """Every figure is of `outcome − log.offset`, so that differences do not round.

    Attributes:
        values: `(d,)` 2SLS.
        naive: `(d,)` the mean outcome of each treatment's takers.
        itt, itt_errors: `(K,)` the mean outcome under each encouragement, and its HC0 error.
        constant: Whether every user has the same outcome.
    """

    def __init__(self, log: ExperimentLog) -> None:
        batch = log.batch(centred=True)
        self.values, self.naive = two_stage_least_squares(batch), ols(batch)
        self.itt = batch.y_means
        self.itt_errors = np.sqrt(batch.scatter[:, -1, -1]) / batch.counts
        self.constant = not (log.squares.any() or np.ptp(log.means[log.counts > 0]))
        residuals = (log.squares + log.counts * (log.means - self.values) ** 2).sum(axis=1)
        solution = iv.solve(iv.weigh(batch.counts, batch.x_means))
        self._root = solution.robust_root(np.sqrt(residuals / batch.counts))

    def errors(self, directions: Floats) -> Floats:
        """`(m,)` White's HC0 standard errors of `directions @ values`."""
        return np.linalg.norm(directions @ self._root, axis=1)
