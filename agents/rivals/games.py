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
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from agents.adaptive.track_iv import TrackIV
from agents.adaptive.tracker import Steering
from agents.inference.evidence import Look
from cpet_gym.support import checks
from cpet_gym.support.arrays import Bools, Floats, Ints, ratio, times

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
        ready: `(n,)` whether there is an estimate, and some claim that pulls can bear on.
    """

    def __init__(self, look: Look) -> None:
        root = look.data.fit.root
        self.ready = look.informative & (look.errors > 0).any(axis=-1)
        placeholder = np.eye(look.data.model.size, root.shape[-1])
        self.arms = np.where(self.ready[:, None, None], look.priced_arms() @ root, placeholder)
        self.directions = np.where(self.ready[:, None, None], look.directions @ root, 1.0)
        # A gap that is near zero by chance would otherwise take the whole batch.
        gaps = np.maximum(look.gaps + look.rule.tolerance, look.errors)
        self.gaps = np.where(self.ready[:, None], gaps, 1.0)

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


class _LinGameSteering(Steering):
    """It holds each trial's learner: its gains so far, and its regret."""

    def __init__(self, agents: Sequence[TrackIV]) -> None:
        super().__init__(agents)
        self._gains = np.zeros((len(agents), self.agent.problem.n_instruments))
        self._regret = np.zeros(len(agents))

    def keep(self, rows: Ints) -> None:
        self._gains, self._regret = self._gains[rows], self._regret[rows]

    def allocate(self, look: Look, samples: Ints) -> Ints:
        claims, trials = _Claims(look), np.arange(len(samples))
        all_gains, regret = self._gains, self._regret

        played = np.zeros(all_gains.shape)
        for _ in range(ROUNDS):
            rate = math.log(max(look.data.model.size, 2)) / np.maximum(regret, LEAST_REGRET)
            weights = np.exp(rate[:, None] * (all_gains - all_gains.max(axis=-1, keepdims=True)))
            weights /= weights.sum(axis=-1, keepdims=True)
            values, moves = claims.slopes(weights)
            gains = moves[trials, values.argmin(axis=-1)]
            if self.agent.optimism:
                # Widths that stood still would send a whole batch to the least known arms.
                variances = claims.arm_variances(played * _money_for(look, samples)[:, None])
                gains = (np.sqrt(gains) + np.sqrt(look.threshold[:, None] * variances)) ** 2
            # One round with huge gains would otherwise slow the learner for the rest of the run.
            gains = ratio(gains, gains.max(axis=-1, keepdims=True))
            regret = regret + _mixability_gap(weights, gains, rate)
            all_gains = all_gains + gains
            played += weights / ROUNDS

        self._gains = np.where(claims.ready[:, None], all_gains, 0.0)
        self._regret = np.where(claims.ready, regret, 0.0)
        wanted = _pulls_for(look, played * _money_for(look, samples)[:, None])
        if not look.data.model.within:
            wanted = wanted + look.data.batch.counts
        return look.next_batch(samples, look.or_even(wanted, claims.ready))


def _money_for(look: Look, samples: Ints) -> Any:
    """`(n,)` what so many pulls cost, at the mean price so far. Without costs, their number."""
    model, counts = look.data.model, look.data.seen.counts
    if model.prices is None:
        return samples
    return samples * ratio(model.in_money(counts).sum(axis=-1), counts.sum(axis=-1), 1.0)


def _pulls_for(look: Look, money: Floats) -> Floats:
    """`(n, K)` the pulls that this money buys."""
    prices = look.data.model.prices
    return money if prices is None else money / prices


def _mixability_gap(weights: Floats, gains: Floats, rate: Floats) -> Floats:
    """AdaHedge's `log(Σ weight·exp(rate·gain)) / rate`, less the mean gain."""
    top = np.where(weights > 0, gains, 0.0).max(axis=-1)
    mixed = np.vecdot(weights, np.exp(rate[:, None] * np.minimum(gains - top[:, None], 0)))
    return np.maximum(top + np.log(mixed) / rate - np.vecdot(weights, gains), 0.0)


class _FrankWolfeSteering(Steering):
    def allocate(self, look: Look, samples: Ints) -> Ints:
        claims, steps = _Claims(look), self.agent.steps
        model, money = look.data.model, _money_for(look, samples)
        counts = model.in_money((look.data.batch.counts + look.owed).astype(np.float64))
        size = counts.shape[-1]

        rounds = _uniform_rounds(_money_for(look, look.data.seen.totals), money, size)
        added = np.repeat(rounds[:, None], size, axis=-1)
        step = (money - size * rounds)[:, None] / steps
        for _ in range(steps):
            totals = counts + added
            pulls = np.maximum(totals.sum(axis=-1, keepdims=True), 1)
            values, slopes = claims.slopes(totals / pulls)
            near = _nearly_weakest(values, pulls, size)
            payoffs = np.where(near[..., None], slopes - values[..., None], 0.0)
            added += step * _best_mix(payoffs, near)
        wanted = _pulls_for(look, added if model.within else counts + added)
        return look.next_batch(samples, look.or_even(wanted, claims.ready))


def _nearly_weakest(values: Floats, pulls: Floats, size: int) -> Bools:
    """`(n, m)` the claims whose evidence is within `pulls^-0.9 / size` nats a pull of the least.

    Args:
        values: `(n, m)` each claim's squared z-score, over the pulls.
        pulls: `(n, 1)` the pulls so far, of all `size` instruments.
    """
    nats = values / 2  # The divergence of two normal laws is half their squared z-score.
    margin = pulls**-MARGIN_DECAY / size
    return nats <= nats.min(axis=-1, keepdims=True) + margin


def _uniform_rounds(seen: Ints, samples: Ints, size: int) -> Floats:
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
class LinGame(TrackIV):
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

    optimism: bool = field(default=False, kw_only=True)

    name = "lingame"
    revision = 3
    _steering = _LinGameSteering

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("optimism", self.optimism)


class FrankWolfe(TrackIV):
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
    revision = 3
    steps: ClassVar[int] = ROUNDS // 2
    _steering = _FrankWolfeSteering
