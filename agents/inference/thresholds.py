"""When to look at the data, and how strong the evidence must be at each look.

The constants that shape how δ is spent over the looks were tuned for few samples, and the part that
is held back for the error rate. `benchmarks/constants.py` shows what they are worth.

A *threshold* is the squared z-score that a claim must pass. A *boundary* gives the threshold of the
present look, for any chance δ that a false claim is ever passed. Arrays may have leading axes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from cpet_gym.support.arrays import Bools, Floats, Ints
from cpet_gym.support.limits import MAX_SAMPLES

FIRST_LOOK = 20
"""δ is spent on the looks from this many pulls on. Only a caller's own burn-in stops sooner."""

USUAL_SAMPLES = 20_000
USUAL_SPREAD = 100
"""δ is spent almost evenly in log time within this factor of `USUAL_SAMPLES`: from 200 pulls to
two million, where most experiments end. Before that, pulls are cheap and the guard forbids most
verdicts, so δ would be wasted there. Outside that span the spending falls as the fourth power of
the distance in log time, so that its sum is finite and the threshold rises only slowly."""

OPEN_ENDED_SHARE = 0.94
"""Without a horizon, this share of δ is spent. The rest is for the errors that estimated variances
and steering add, which simulated near ties of three targets show."""

WINDOW = 100
WINDOW_SHARE = 0.7
"""With a horizon N, this share of δ goes to the looks from N / WINDOW on. The rest is spread over
all looks, so that a problem far easier than the horizon allows for still ends early."""

WINDOW_START = 0.4
"""The threshold drops as the window starts, and a z-score that is above the new one passes at once.
That chance is about `φ(z)/z`: as much as `2/z²` more units of log time, at the usual `z² = 5`."""

OVERSHOOT = 0.583
"""Siegmund's constant `−ζ(½)/√(2π)`: a random walk passes a far boundary by this many steps'
standard deviations, so seeing it only at the looks acts like raising the boundary by as much."""

LARGEST_CORRECTED_GROWTH = 0.5
"""That correction is of first order in the step, so larger steps get only this one's."""

HALF_THE_CHANCE = 2 * math.log(2)
"""A normal tail falls as `exp(−z²/2)`, so adding this to a threshold halves its chance of error."""

FIXED_POINT_STEPS = 4
"""Each step shrinks the error by the factor `1 / threshold`, so four leave about 0.001."""


class Boundary(Protocol):
    """The thresholds of the present look."""

    def at(self, delta: Floats) -> Floats:
        """`(m,)` the threshold of each claim, if it may err with its entry of `(m,)` `delta`."""

    def is_tight(self) -> Bools | bool:
        """Whether a run that never stops uses all of δ, so that none is left for approximations."""


@dataclass(frozen=True)
class AnyTime:
    """The boundary that pure noise crosses upwards, at any look at all, with a chance of about δ.

    In log time a z-score is an Ornstein-Uhlenbeck process, which first crosses a high level `z` at
    the rate `z·φ(z)/2` (Siegmund, *Sequential Analysis*, 1985). The boundary sets that rate to
    `δ·f`, where `f` is a density over log time. So the threshold `z²` solves

        z² = −2·log(2·√(2π)·δ·f) + log z².

    Attributes:
        samples: The pulls so far, one number for each trial.
        growth: The least share by which the samples grow between looks; zero for any looks.
        horizon: The most pulls that there will ever be. Infinite if there is no such limit.
    """

    samples: Any
    growth: Any = 0.0
    horizon: Any = math.inf

    def at(self, delta: Floats) -> Floats:
        density = _spending_density(np.maximum(self.samples, 1), self.horizon)[..., None]
        constant = -2 * (np.log(2 * math.sqrt(2 * math.pi) * density) + np.log(delta))
        constant = np.maximum(constant, 1.0)  # The rate peaks at z = 1. Below it is no solution.
        squared = constant
        for _ in range(FIXED_POINT_STEPS):
            squared = constant + np.log(squared)
        step = np.log1p(np.minimum(self.growth, LARGEST_CORRECTED_GROWTH))[..., None]
        return (np.sqrt(squared) - OVERSHOOT * np.sqrt(step)) ** 2

    def is_tight(self) -> Bools | bool:
        """Without a horizon, most of δ goes to sizes with no skew left."""
        return np.isfinite(self.horizon)


def _spending_density(samples: Any, horizon: Any) -> Floats:
    """The share of δ that is spent in one unit of log time, at `samples` pulls."""
    weight = preference(samples)
    open_ended = OPEN_ENDED_SHARE * weight / _WHOLE_AREA
    if np.isinf(horizon).all():
        return open_ended
    # A span counts as a whole window at least, which pays for its very first look.
    last = np.clip(horizon, FIRST_LOOK * WINDOW, _NEVER)
    window = math.log(WINDOW) + WINDOW_START
    in_window = np.where(samples >= horizon / WINDOW, WINDOW_SHARE / window, 0.0)
    with_horizon = (1 - WINDOW_SHARE) * weight / _area_up_to(last) + in_window
    return np.where(np.isinf(horizon), open_ended, with_horizon)


def preference(samples: Any) -> Floats:
    """How much of δ goes to looks near `samples` pulls, over that at `USUAL_SAMPLES`."""
    return 1 / (1 + _from_usual(samples) ** 4)


def _from_usual(samples: Any) -> Floats:
    """The distance from `USUAL_SAMPLES` in log time, in units of `USUAL_SPREAD`."""
    return np.log(samples / USUAL_SAMPLES) / math.log(USUAL_SPREAD)


def _area_up_to(samples: Any) -> Floats:
    """The integral of `preference` over log time, from `FIRST_LOOK` to `samples`."""

    def antiderivative(x: Floats) -> Floats:
        scaled = math.sqrt(2) * x
        return (np.arctan2(scaled, 1 - x**2) + np.arctanh(scaled / (1 + x**2))) / math.sqrt(8)

    area = antiderivative(_from_usual(samples)) - antiderivative(_from_usual(FIRST_LOOK))
    return area * math.log(USUAL_SPREAD)


_NEVER = 1e300
"""Stands in for an infinite number of pulls. The area after it is under a millionth."""

_WHOLE_AREA = _area_up_to(_NEVER)


def threshold(
    samples: int, delta: float, growth: float = 0.0, horizon: float | None = None
) -> float:
    """The squared z-score that pure noise passes, upwards and at any look, with chance `delta`.

    Args:
        samples: The pulls so far.
        delta: The chance to spend, over all looks from 20 pulls on.
        growth: The least share by which the samples grow between looks. Crossings between looks go
            unseen, which lowers the threshold.
        horizon: The most pulls that there will ever be. Nothing is then spent on later looks.

    >>> round(threshold(10_000, 0.1), 1), round(threshold(10_000, 0.1, growth=0.1), 1)
    (8.2, 7.2)
    >>> round(threshold(10_000, 0.1, growth=0.1, horizon=50_000), 1)
    5.7
    """
    boundary = AnyTime(float(samples), growth, math.inf if horizon is None else float(horizon))
    return boundary.at(np.array([delta])).item()


@dataclass(frozen=True)
class OneLook:
    """A plain one-sided z-test that spends the part `share` of δ: `z = Φ⁻¹(1 − share·δ)`."""

    share: Any = 1.0

    def at(self, delta: Floats) -> Floats:
        from scipy.special import ndtri

        # From a chance of one half on, z would be negative: any lead at all then passes.
        return ndtri(np.minimum(np.asarray(self.share)[..., None] * delta, 0.5)) ** 2

    def is_tight(self) -> bool:
        return True


@dataclass(frozen=True)
class Given:
    """A caller's own `threshold` for the chance `delta`. A normal tail falls as `exp(−z²/2)`, or
    faster, so a chance that is k times smaller adds `2·log k`."""

    threshold: float
    delta: float

    def at(self, delta: Floats) -> Floats:
        return self.threshold + 2 * np.log(self.delta / delta)

    def is_tight(self) -> bool:
        """A caller's own threshold is taken as it is."""
        return False


@dataclass(frozen=True)
class Part:
    """Another `boundary`, for claims that may spend only the part `share` of their δ."""

    boundary: Boundary
    share: Floats

    def at(self, delta: Floats) -> Floats:
        return self.boundary.at(delta * self.share[..., None])

    def is_tight(self) -> Bools | bool:
        return self.boundary.is_tight()


def batch_size(
    samples: Ints, score: Floats, needed: Floats, growth: float, most: float, hope: float = 1.0
) -> Ints:
    """The next batch's pulls: `growth` of the `samples` so far, and up to `most` while far off.

    A z-score grows as the root of the samples. One that is truly `hope` standard errors above
    `score` would reach the z-score `needed` once they have grown by `(needed / (score + hope))²`.
    """
    wanted = (needed / (np.maximum(score, 0.0) + hope)) ** 2 - 1
    share = np.maximum(growth, np.minimum(wanted, most))
    return np.minimum(np.ceil(samples * share), MAX_SAMPLES // 2).astype(np.int64)


DOUBLING_GROWTH = 0.1
"""From this `growth` on, a batch may double the samples while the answer is far off. A smaller one
asks for small batches, so that allowance falls with its square, down to `growth` itself."""


def most_growth(growth: float) -> float:
    """The `most` of `batch_size` that goes with this `growth`."""
    return min((growth / DOUBLING_GROWTH) ** 2, 1.0)


MIDDLE_LOOK_WEIGHT = 6
"""With few batches, the first look comes before any design, and by the last most runs have ended.
So each of the other looks gets this many times as much of δ."""

HELD_BACK_FROM = 0.3
HELD_BACK_POWER = 0.12
"""Sizes that are chosen from the data add errors, the more so at a small δ. So from three batches
on, the looks share only `(δ / 0.3)^0.12` of δ. That is fitted to simulated ties: 88% at δ = 0.1."""

FIRST_BATCH_SHARE = 0.25
FIRST_BATCH_POWER = 1.4
"""Of B batches, the first takes `0.25 / (B − 1)^1.4` of the horizon: enough to base a design on,
and less when there are more batches in which to correct it."""

LONGEST_STEP = 1.4
"""A later batch's step in log time is at most this multiple of the step that would reach the
horizon evenly. A z-score that is low by chance then does not spend the horizon at once."""

SCORE_DOUBT = 2
SCORE_MARGIN = 1
"""A scheduled batch aims a standard error past the threshold, since few looks are left to make up
a near miss. Two are added to both z-scores, so that one near zero by chance asks for no more."""


@dataclass(frozen=True)
class Schedule:
    """The sizes and thresholds of a run that has `batches` batches and `horizon` pulls at most.

    Each look is a plain z-test with its own share of δ, and the shares sum to one at most.

    >>> schedule = Schedule(batches=4, horizon=20_000)
    >>> [round(float(schedule.level(look, 0.1)) ** 0.5, 2) for look in (1, 2, 3, 4)]
    [2.5, 1.78, 1.78, 2.5]
    """

    batches: int
    horizon: int

    def spendable(self, delta: float) -> float:
        """The part of δ that the looks share."""
        if self.batches <= 2:
            return delta
        return delta * min((delta / HELD_BACK_FROM) ** HELD_BACK_POWER, 1.0)

    def one_look(self, look: Any, delta: float) -> OneLook:
        """The test after batch number `look`, counted from one."""
        ends = min(self.batches, 2)
        all_weights = ends + MIDDLE_LOOK_WEIGHT * (self.batches - ends)
        weight = np.where((look == 1) | (look == self.batches), 1, MIDDLE_LOOK_WEIGHT)
        return OneLook(self.spendable(delta) / delta * weight / all_weights)

    def level(self, look: Any, delta: float) -> Floats:
        """That test's threshold."""
        return self.one_look(look, delta).at(np.array([delta]))[..., 0]

    def boundary(self, look: Ints, samples: Ints, delta: float) -> Boundary:
        """That test, unless there are so many batches that looks at any time would cost less."""
        if self.level(2, delta) > threshold(self.horizon, delta, 0.0, self.horizon):
            return AnyTime(samples, 0.0, float(self.horizon))
        return self.one_look(look, delta)

    def total(self, look: Any, samples: Any, score: Any, delta: float) -> Ints:
        """The pulls in all at look number `look`, given the samples and z-score at the one before.

        The last look is at the horizon. The others go about where the evidence would suffice.
        The first is no earlier than `horizon / WINDOW`. If the score is already past its aim, the
        result is below `samples`, so the caller must set a least batch.
        """
        first_share = FIRST_BATCH_SHARE / max(self.batches - 1, 1) ** FIRST_BATCH_POWER
        first = self.horizon * max(first_share, 1 / WINDOW)

        looks_left = np.maximum(self.batches - look + 1, 1)
        even = (self.horizon / np.maximum(samples, 1)) ** (1 / looks_left)
        aim = np.sqrt(self.level(look, delta)) + SCORE_MARGIN
        wanted = ((aim + SCORE_DOUBT) / (np.maximum(score, 0.0) + SCORE_DOUBT)) ** 2
        later = samples * np.minimum(wanted, even**LONGEST_STEP)

        total = np.where(looks_left == 1, self.horizon, np.where(look == 1, first, later))
        return np.minimum(np.ceil(total), min(self.horizon, 2 * MAX_SAMPLES)).astype(np.int64)
