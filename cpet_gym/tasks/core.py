"""The base environment inside a task, with a quick way to pull one instrument."""

from __future__ import annotations

import math

import numpy as np

from cpet_gym.envs.base import CPETEnv
from cpet_gym.noise.matched import MATCH_FROM, MatchedCells
from cpet_gym.stats.batch import Batch


class TaskCore(CPETEnv):
    """`CPETEnv`, with `pull_into`."""

    def pull_into(self, seen: Batch, instrument: int, count: int) -> bool:
        """Add to `seen`, in place, what `pull` would give from the same random numbers.

        Returns False, with nothing drawn, for a model that has no shortcut.
        """
        noise = self._instance.noise
        if not isinstance(noise, MatchedCells) or self.exact or self._instance.drift is not None:
            return False
        cells, squares = _matched(self._noise(), noise, instrument, count)
        if self._tally is not None:
            self._tally.add(instrument, count, sum(users * mean for _, users, mean in cells))
        # Each cell is a weighted point, and the earlier pulls are one more.
        before, means = seen.counts.item(instrument), seen.means[instrument]
        points, weights = np.zeros((len(cells) + 1, len(means))), []
        for row, (taken, users, mean) in enumerate(cells):
            points[row, taken], points[row, -1] = 1.0, mean
            weights.append(users / (before + count))
        points[-1], shares = means, np.array([*weights, before / (before + count)])
        shares.dot(points, out=means)
        points -= means
        scatter = (points.T * (shares * (before + count))).dot(points)
        scatter[-1, -1] += squares
        seen.scatter[instrument] += scatter
        seen.counts[instrument] = before + count
        return True


def _matched(
    rng: np.random.Generator, noise: MatchedCells, instrument: int, count: int
) -> tuple[list[tuple[int, int, float]], float]:
    """One row of `MatchedCells.pull`, whose few occupied cells are quicker as Python numbers.

    Returns each such cell's treatment, users and mean outcome, and the squares about those means.
    """
    gamma = noise.gamma[instrument]
    d, order = len(gamma), gamma.argsort()
    drawn = zip(order.tolist(), rng.multinomial(count, gamma.take(order)).tolist(), strict=True)
    cells = sorted([(instrument * d + taken, n) for taken, n in drawn if n])
    normals = rng.standard_normal((2, noise.gamma.size))
    singly: list[int] = []
    for cell, n in cells:
        singly += [cell] * (n * (n < MATCH_FROM))
    outcomes = noise.draw_outcomes(rng, np.array(singly)).tolist() if singly else []
    found, squares = [], 0.0
    for cell, n in cells:
        if n < MATCH_FROM:
            own, outcomes = outcomes[:n], outcomes[n:]
            mean = sum(own) / n
            squares += math.dist(own, [mean] * n) ** 2
        else:
            first, second = normals.item(0, cell), normals.item(1, cell)
            variance = noise.variances.item(cell)
            spread = math.log1p((noise.kurtosis.item(cell) - (n - 3) / (n - 1)) / n)
            shared = noise.skewness.item(cell) / math.sqrt(n)
            exponent = shared * first + math.sqrt(spread - shared**2) * second - spread / 2
            mean = noise.means.item(cell) + math.sqrt(variance / n) * first
            squares += (n - 1) * variance * math.exp(exponent)
        found.append((cell % d, n, mean))
    return found, squares
