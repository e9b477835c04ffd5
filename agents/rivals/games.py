"""Two sampling rules that solve the floor's max-min problem a step at a time.

Both take `track-iv`'s estimate, stopping rule, forced pulls and options, so a comparison with it
measures the sampling rule alone. Nature's moves are the nearest θ at which a claim would fail.

Both depart from their reference codes in these ways, and each class lists its own further ones:

- A batch is planned in a few rounds, with the estimate held fixed. A round for each pull would make
  a large batch as slow as its single pulls.
- A batch starts from the pulls made, not from the sum of the earlier rounds' proportions, so that
  the pulls that `track-iv` forces count too.
- A gap counts as one standard error at least, or a chance tie would take a whole batch.
- Variances are estimated, since the noise is not known to be one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from agents.adaptive.sampling_rule import SamplingRule
from agents.adaptive.steering import Seen
from cpet_gym.support import checks
from cpet_gym.support.arrays import Bools, Floats, ratio, times

ROUNDS = 16
"""Rounds of LinGame's loop that plan one batch, with the estimate held fixed. Eight times as many
save few samples, and take over twice the time."""

LEAST_WEIGHT = 1e-6
"""This much weight is spread over all instruments, so that every design identifies θ."""

LEAST_REGRET = 1e-12
"""AdaHedge's rate is infinite until it has some regret. This stands in for none."""

MARGIN_DECAY = 0.9
"""The power of the pulls by which the margin for "nearly the weakest" shrinks, as in Wang, Tzeng
and Proutière's code."""

GAME_ROUNDS = 12
GAME_RATE = 2.0
"""The rounds and the learning rate of the small game in each step, whose payoffs are at most one.
The mix need only be rough, since the next step corrects it."""


class _Claims:
    """The claims of each trial's answer, in coordinates in which θ̂'s covariance is the identity.

    Attributes:
        arms, directions, gaps: `(n, K, d)`, `(n, m, d)` and `(n, m)`. With costs, the arms are for
            one unit of money, and so a design for them splits the money.
    """

    def __init__(self, seen: Seen) -> None:
        self.arms = seen.arms / np.sqrt(seen.variances * seen.prices)[..., None] @ seen.root
        self.directions = seen.contrasts @ seen.root
        # A gap that is near zero by chance would otherwise take the whole batch.
        self.gaps = np.maximum(seen.gaps, seen.errors)

    def slopes(self, weights: Floats) -> tuple[Floats, Floats]:
        """`(n, m)` each claim's `gap² / variance` under `weights`, and `(n, m, K)` its gradient.

        Entry `[j, k]` is also how far the nearest θ that breaks claim `j` moves arm `k`, squared.
        """
        weights = weights + LEAST_WEIGHT / weights.shape[-1]
        information = (self.arms.mT * weights[:, None, :]) @ self.arms
        solved = self.directions @ np.linalg.inv(information)
        variances = np.vecdot(solved, self.directions)
        moves = ratio(self.gaps, variances)[..., None] * solved @ self.arms.mT
        return ratio(self.gaps**2, variances, np.inf), moves**2

    def arm_variances(self, planned: Floats) -> Floats:
        """`(n, K)` the variance of each arm's estimated mean, after `(n, K)` more pulls."""
        added = (self.arms.mT * planned[:, None, :]) @ self.arms
        covariance = np.linalg.inv(np.eye(added.shape[-1]) + added)
        return np.vecdot(self.arms @ covariance, self.arms)


def _money_for(seen: Seen) -> Floats:
    """`(n,)` what the batch's pulls cost, at the mean price so far. Without costs, their number."""
    return seen.pulls * (np.vecdot(seen.counts, seen.prices) / seen.counts.sum(axis=-1))


def _explored(seen: Seen, money: Floats, drifts: bool) -> Floats:
    """`(n, K)` the pulls that this money buys, with some for each instrument that has fallen far
    behind. Under drift a batch stands by itself, so the pulls so far do not count."""
    pulls = money / seen.prices
    return seen.towards(pulls if drifts else seen.counts + pulls)


def _mixability_gap(weights: Floats, gains: Floats, rate: Floats) -> Floats:
    """AdaHedge's `log(Σ weight·exp(rate·gain)) / rate`, less the mean gain."""
    top = np.where(weights > 0, gains, 0.0).max(axis=-1)
    mixed = np.vecdot(weights, np.exp(rate[:, None] * np.minimum(gains - top[:, None], 0)))
    return np.maximum(top + np.log(mixed) / rate - np.vecdot(weights, gains), 0.0)


def _nearly_weakest(values: Floats, pulls: Floats, size: int) -> Bools:
    """`(n, m)` the claims whose evidence is within `pulls^-0.9 / size` nats a pull of the least.

    Args:
        values: `(n, m)` each claim's squared z-score, over the pulls.
        pulls: `(n, 1)` the pulls so far, of all `size` instruments.
    """
    nats = values / 2  # The divergence of two normal laws is half their squared z-score.
    margin = pulls**-MARGIN_DECAY / size
    return nats <= nats.min(axis=-1, keepdims=True) + margin


def _uniform_rounds(seen: Floats, samples: Floats, size: int) -> Floats:
    """`(n,)` the uniform rounds that fall in the next `samples` pulls, after `seen` pulls.

    A round pulls each of `size` instruments once. One is due whenever the pulls so far, over
    `size`, reach a square number. A batch that is too small for its rounds holds a part of them.
    """
    due = np.floor(np.sqrt((seen + samples) / size)) - np.floor(np.sqrt(seen / size))
    return np.minimum(due, samples / size)


def _best_mix(payoffs: Floats, counted: Bools) -> Floats:
    """`(n, K)` roughly, the mix of columns of `(n, m, K)` payoffs whose worst row pays most.

    Args:
        counted: `(n, m)` the rows that take part.
    """
    payoffs = ratio(payoffs, np.abs(payoffs).max(axis=(-2, -1), keepdims=True))
    trials = np.arange(len(payoffs))
    mix, earned = np.zeros_like(payoffs[:, 0]), np.where(counted, 0.0, np.inf)
    for _ in range(GAME_ROUNDS):
        weights = np.exp(GAME_RATE * (earned.min(axis=-1, keepdims=True) - earned))
        best = times(payoffs.mT, weights).argmax(axis=-1)
        mix[trials, best] += 1 / GAME_ROUNDS
        earned += payoffs[trials, :, best]
    return mix


@dataclass(eq=False)
class LinGame(SamplingRule):
    """Plays the design against nature as a game (Degenne, Ménard, Shang and Valko, 2020).

    An AdaHedge learner proposes proportions, nature answers with the most confusing θ, and the
    learner is paid for how far that θ moves each instrument's mean. This follows Tirinzoni and
    Degenne's (2022) code, in which one learner serves all answers, and which they run without
    optimism. The 2020 code has a learner for each answer, and is optimistic.

    Beside the departures that this module lists, each round's gains are scaled so that the largest
    is one. There are too few rounds for the learner to recover from one whose gains are huge.

    Args:
        optimism: Add a confidence width to each move, which costs samples. The width comes from
            `track-iv`'s threshold, where both codes use `2·log t`. As in the 2022 code, no gain is
            clipped.
    """

    tolerance: float = SamplingRule.tolerance
    growth: float = SamplingRule.growth
    burn_in: int | None = SamplingRule.burn_in
    optimism: bool = field(default=False, kw_only=True)

    name = "lingame"
    revision = 6

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("optimism", self.optimism)

    def split(self, seen: Seen) -> Floats:
        claims, money, (n, size) = _Claims(seen), _money_for(seen)[:, None], seen.counts.shape
        all_gains, regret = seen.memory("gains", size), seen.memory("regret")

        played = np.zeros((n, size))
        for _ in range(ROUNDS):
            rate = math.log(max(size, 2)) / np.maximum(regret, LEAST_REGRET)
            weights = np.exp(rate[:, None] * (all_gains - all_gains.max(axis=-1, keepdims=True)))
            weights /= weights.sum(axis=-1, keepdims=True)
            values, moves = claims.slopes(weights)
            weakest = np.arange(n), values.argmin(axis=-1)
            gains = moves[weakest]
            if self.optimism:
                # Widths that stood still would send a whole batch to the least known arms.
                variances = claims.arm_variances(played * money)
                widths = np.sqrt(seen.thresholds[weakest][:, None] * variances)
                gains = (np.sqrt(gains) + widths) ** 2
            # One round with huge gains would otherwise slow the learner for the rest of the run.
            gains = ratio(gains, gains.max(axis=-1, keepdims=True))
            regret += _mixability_gap(weights, gains, rate)
            all_gains += gains
            played += weights / ROUNDS
        return _explored(seen, played * money, self.handles_drift)


class FrankWolfe(SamplingRule):
    """Frank-Wolfe steps on the floor's design (Wang, Tzeng and Proutière, 2021).

    Each step moves the proportions towards the mix that most helps every claim that is nearly the
    weakest. Finding that mix is a small zero-sum game. As in the authors' code, the margin for
    "nearly" is `t^-0.9 / K` after `t` pulls of `K` instruments, and uniform rounds give each
    instrument about `√(t / K)` pulls.

    Beside the departures that this module lists:

    - The game is solved roughly, by multiplicative weights. A linear program would have to be
      solved for one trial at a time.
    - A tie for the lead brings no uniform round of its own, since no gap counts as zero.
    """

    name = "frank-wolfe"
    revision = 6
    steps: ClassVar[int] = ROUNDS // 2

    def split(self, seen: Seen) -> Floats:
        claims, money, spent = _Claims(seen), _money_for(seen), seen.counts * seen.prices
        size = spent.shape[-1]

        rounds = _uniform_rounds(spent.sum(axis=-1), money, size)
        added = np.repeat(rounds[:, None], size, axis=-1)
        step = np.maximum(money - size * rounds, 0.0)[:, None] / self.steps
        for _ in range(self.steps):
            totals = spent + added
            pulls = np.maximum(totals.sum(axis=-1, keepdims=True), 1)
            values, slopes = claims.slopes(totals / pulls)
            near = _nearly_weakest(values, pulls, size)
            payoffs = np.where(near[..., None], slopes - values[..., None], 0.0)
            added += step * _best_mix(payoffs, near)
        return _explored(seen, added, self.handles_drift)
