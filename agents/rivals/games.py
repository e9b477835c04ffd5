"""Two sampling rules that solve the floor's max-min problem a step at a time.

Both take `track-iv`'s estimate, stopping rule, forced pulls and options, so a comparison with it
measures the sampling rule alone. Nature's moves are the nearest θ at which a claim would fail.
"""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from agents.adaptive import TrackIV
from agents.inference import Evidence
from cpet_gym.support.arrays import Floats, Ints

_ROUNDS = 16
"""Rounds of the paper's loop that plan one batch, with the estimate held fixed."""


class _Claims:
    """The claims of the present answer, in coordinates in which θ̂'s covariance is the identity."""

    def __init__(self, evidence: Evidence) -> None:
        fit = evidence.fit
        assert fit is not None
        rows = evidence.claimed & (evidence.errors > 0)
        self.arms = fit.arms @ fit.root / np.sqrt(fit.variances)[:, None]
        self.directions = evidence.contrasts[rows] @ fit.root
        # A gap that is near zero by chance would otherwise take the whole batch.
        self.gaps = np.maximum(evidence.gaps + evidence.tolerance, evidence.errors)[rows]

    def slopes(self, weights: Floats) -> tuple[Floats, Floats]:
        """`(m,)` each claim's `gap² / variance` under `weights`, and `(m, K)` its gradient.

        Entry `[j, k]` is also how far the nearest θ that breaks claim `j` moves arm `k`, squared.
        """
        weights = weights + 1e-6 / len(weights)
        solved = np.linalg.solve((self.arms.T * weights) @ self.arms, self.directions.T).T
        ratios = self.gaps / (solved * self.directions).sum(axis=1)
        return self.gaps * ratios, (ratios[:, None] * solved @ self.arms.T) ** 2


class LinGame(TrackIV):
    """Plays the design against nature as a game (Degenne, Ménard, Shang and Valko, 2020).

    An AdaHedge learner proposes proportions, nature answers with the most confusing θ, and the
    learner is paid optimistically for how far that θ moves each instrument's mean.

    Departures from the paper: a batch is planned in a few rounds with the estimate held fixed, and
    the pulls track their mean; the learner starts afresh when the answer changes; the optimism uses
    estimated variances and `track-iv`'s threshold; there is no bound on θ, and no ridge.
    """

    name = "lingame"
    revision = 1

    def start(self) -> None:
        super().start()
        self._answer: object = None

    def allocate(self, evidence: Evidence, samples: int) -> Ints:
        if evidence.fit is None or not len((claims := _Claims(evidence)).gaps):
            return evidence.next_batch(samples)
        size = len(claims.arms)
        if self._answer != evidence.answer:
            self._answer, self._gains, self._regret = evidence.answer, np.zeros(size), 0.0
        bonus = np.sqrt(evidence.level * (claims.arms**2).sum(axis=1))
        played, before = np.zeros(size), evidence.batch.counts * (not self.handles_drift)
        for _ in range(_ROUNDS):
            rate = math.log(size) / max(self._regret, 1e-12)
            weights = np.exp(rate * (self._gains - self._gains.max()))
            weights /= weights.sum()
            values, moves = claims.slopes(weights)
            gains = (np.sqrt(moves[values.argmin()]) + bonus) ** 2
            gains /= weights @ gains  # Free of the outcome's units, which the paper fixes.
            top = gains[weights > 0].max()
            mixed = weights @ np.exp(rate * np.minimum(gains - top, 0))
            self._regret += max(top + math.log(mixed) / rate - 1, 0.0)
            self._gains += gains
            played += weights / _ROUNDS
        return evidence.next_batch(samples, played * samples + before)


class FrankWolfe(TrackIV):
    """Frank-Wolfe steps on the floor's design (Wang, Tzeng and Proutière, 2021).

    Each step moves the proportions towards the mix that most helps every claim that is nearly the
    weakest. Finding that mix is a small zero-sum game.

    Departures from the paper: a batch is planned in a few steps with the estimate held fixed; the
    game is solved roughly, by multiplicative weights; "nearly" is relative to the weakest claim;
    and `track-iv`'s least shares replace the forced exploration.
    """

    name = "frank-wolfe"
    revision = 1
    steps: ClassVar[int] = _ROUNDS // 2

    def allocate(self, evidence: Evidence, samples: int) -> Ints:
        if evidence.fit is None or not len((claims := _Claims(evidence)).gaps):
            return evidence.next_batch(samples)
        counts = evidence.batch.counts + evidence.owed + 0.0
        added, step = np.zeros(len(counts)), samples / self.steps
        for _ in range(self.steps):
            shares = (counts + added) / (counts + added).sum()
            values, slopes = claims.slopes(shares)
            near = values <= values.min() * (1 + 4 * step / counts.sum())
            added += step * _best_mix(slopes[near] - values[near, None])
        return evidence.next_batch(samples, added if self.handles_drift else counts + added)


def _best_mix(payoffs: Floats) -> Floats:
    """The mix of columns whose worst row pays most, roughly."""
    payoffs = payoffs / max(np.abs(payoffs).max(), 1e-300)
    mix, earned = np.zeros(payoffs.shape[1]), np.zeros(len(payoffs))
    for _ in range(1 if len(payoffs) == 1 else 12):
        best = (np.exp(2 * (earned.min() - earned)) @ payoffs).argmax()
        mix[best] += 1
        earned += payoffs[:, best]
    return mix / mix.sum()
