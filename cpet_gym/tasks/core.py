"""The base environment inside a task, with a quick way to pull one instrument."""

from __future__ import annotations

import math

import numpy as np

from cpet_gym.envs.base import CPETEnv
from cpet_gym.noise.matched import MATCH_FROM, MatchedCells
from cpet_gym.support.arrays import Floats


class TaskCore(CPETEnv):
    """`CPETEnv`, with `pull_one`."""

    def pull_one(self, instrument: int, count: int) -> tuple[Floats, Floats] | None:
        """The means and scatter that `pull` would give, from the same random numbers.

        None, with nothing drawn, for a model that has no shortcut.
        """
        noise = self._instance.noise
        if not isinstance(noise, MatchedCells) or self.exact or self._instance.drift is not None:
            return None
        means, scatter = _matched(self._noise(), noise, instrument, count)
        if self._tally is not None:
            self._tally.add(instrument, count, count * means[-1])
        return means, scatter


def _matched(
    rng: np.random.Generator, noise: MatchedCells, instrument: int, count: int
) -> tuple[Floats, Floats]:
    """One row of `MatchedCells.pull`, whose few occupied cells are quicker as Python numbers."""
    gamma = noise.gamma[instrument]
    d, order = len(gamma), gamma.argsort()
    drawn = zip(order.tolist(), rng.multinomial(count, gamma[order]).tolist(), strict=True)
    cells = sorted([(instrument * d + taken, n) for taken, n in drawn if n])
    normals = rng.standard_normal((2, noise.gamma.size))
    singly: list[int] = []
    for cell, n in cells:
        singly += [cell] * (n * (n < MATCH_FROM))
    outcomes = noise.draw_outcomes(rng, np.array(singly)).tolist() if singly else []
    rows, squares = np.zeros((len(cells), d + 1)), 0.0
    for row, (cell, n) in enumerate(cells):
        if n < MATCH_FROM:
            own, outcomes = outcomes[:n], outcomes[n:]
            mean = sum(own) / n
            squares += math.dist(own, [mean] * n) ** 2
        else:
            first, second, variance = (
                normals.item(0, cell),
                normals.item(1, cell),
                noise.variances.item(cell),
            )
            spread = math.log1p((noise.kurtosis.item(cell) - (n - 3) / (n - 1)) / n)
            shared = noise.skewness.item(cell) / math.sqrt(n)
            exponent = shared * first + math.sqrt(spread - shared**2) * second - spread / 2
            mean = noise.means.item(cell) + math.sqrt(variance / n) * first
            squares += (n - 1) * variance * math.exp(exponent)
        rows[row, cell % d], rows[row, d] = 1.0, mean
    weights = np.array([float(n) for _, n in cells])
    means = weights.dot(rows) / float(count)
    rows -= means
    scatter = (rows.T * weights).dot(rows)
    scatter[d, d] += squares
    return means, scatter
