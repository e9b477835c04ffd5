"""Noise drawn from a real experiment's rows."""

from __future__ import annotations

import numpy as np

from cpet_gym.noise.cells import CellNoise
from cpet_gym.stats.experiment_log import ExperimentLog
from cpet_gym.support.arrays import Floats, Ints
from cpet_gym.support.errors import InputError


class EmpiricalNoise(CellNoise):
    """Resamples the log with replacement within each encouragement, by exact multinomials."""

    def __init__(self, log: ExperimentLog, theta: Floats) -> None:
        rows = log.distinct
        if rows is None:
            raise InputError("Replay needs the log's rows: read it with keep_rows=True")
        cells = rows.encouragement * len(theta) + rows.treatment
        self._outcomes = rows.outcome
        self.outcome_range = (float(rows.outcome.min()), float(rows.outcome.max()))
        self._cumulative_rows = rows.count.cumsum()
        self._sizes = log.counts.ravel()
        self._before = self._sizes.cumsum() - self._sizes
        self._shares = rows.count / self._sizes[cells]
        self._edges = cells.searchsorted(np.arange(log.counts.size + 1))
        errors = rows.outcome - theta[rows.treatment]
        ranges = [np.ptp(errors[rows.encouragement == z]) for z in range(len(log.counts))]
        gamma = log.counts / log.counts.sum(axis=1, keepdims=True)
        variances = log.squares / np.maximum(log.counts, 1)
        super().__init__(gamma, theta, log.means + log.offset, variances, max(ranges) ** 2 / 4)
        self.misfit = np.vecdot(gamma, self.means - theta)

    def draw_outcomes(self, rng: np.random.Generator, cells: Ints) -> Floats:
        users = self._before[cells] + rng.integers(self._sizes[cells])
        return self._outcomes[self._cumulative_rows.searchsorted(users, side="right")]

    def draw_sums(self, rng: np.random.Generator, counts: Ints) -> tuple[Floats, Floats]:
        means, squares = self.means.copy(), np.zeros(counts.shape)
        for cell in np.flatnonzero(counts):
            span = slice(self._edges[cell], self._edges[cell + 1])
            n = counts.flat[cell]
            if 10 * n < span.stop - span.start:
                outcomes, times = self.draw_outcomes(rng, np.full(n, cell)), np.ones(n, np.int64)
            else:
                outcomes, times = self._outcomes[span], rng.multinomial(n, self._shares[span])
            deviations = outcomes - outcomes[0]
            shift = times @ deviations / n
            means.flat[cell] = outcomes[0] + shift
            squares.flat[cell] = times @ (deviations - shift) ** 2
        return means, squares
