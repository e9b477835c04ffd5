"""When to look at the data, and how strong the evidence must be at each look."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist

FIRST_LOOK = 20
"""δ is spent on the looks from this many pulls on."""

WINDOW = 100
WINDOW_SHARE = 0.7
"""With a horizon N, this share of δ goes to the looks from N / WINDOW on. The rest is spread over
all looks, so that a problem far easier than the horizon allows for still ends early."""

_SPENDING_SCALE = 15
_SPENDING_AREA = _SPENDING_SCALE * math.pi / math.sqrt(8) - math.log(FIRST_LOOK)


def threshold(
    samples: int, delta: float, growth: float = 0.0, horizon: float | None = None
) -> float:
    """The squared z-score that pure noise passes, upwards and at any look, with chance `delta`.

    In log time a z-score is an Ornstein-Uhlenbeck process, which crosses a high level `z` at the
    rate `z·φ(z) / 2`. The level sets that rate to `delta` times a density over log time. Without a
    horizon, that is nearly flat up to a million samples, then falls fast enough to sum to one.

    Args:
        samples: The pulls so far.
        delta: The chance to spend, over all looks from 20 pulls on.
        growth: The least share by which the samples grow between looks. Crossings between looks go
            unseen, which lowers the level (Siegmund's correction).
        horizon: The most pulls that there will ever be. Nothing is then spent on later looks.

    >>> round(threshold(10_000, 0.1), 1), round(threshold(10_000, 0.1, growth=0.1), 1)
    (9.1, 8.0)
    >>> round(threshold(10_000, 0.1, growth=0.1, horizon=50_000), 1)
    5.7
    """
    if horizon is None:
        density = 1 / (_SPENDING_AREA * (1 + (math.log(max(samples, 1)) / _SPENDING_SCALE) ** 4))
    else:
        # A span counts as a whole window at least, which pays for its very first look.
        window = math.log(WINDOW)
        density = (1 - WINDOW_SHARE) / max(math.log(max(horizon, 1) / FIRST_LOOK), window)
        density += WINDOW_SHARE / window * (samples * WINDOW >= horizon)
    base = max(-2 * math.log(2 * math.sqrt(2 * math.pi) * density) - 2 * math.log(delta), 1.0)
    level = base
    for _ in range(4):
        level = base + math.log(level)
    return (math.sqrt(level) - 0.583 * math.sqrt(math.log1p(min(growth, 0.5)))) ** 2


@dataclass(frozen=True)
class Schedule:
    """The sizes and thresholds of a run that has `batches` batches and `horizon` pulls at most.

    Each look gets its own share of δ. The first comes before any design, and by the last most runs
    have ended, so these two get a sixth of what each other look gets.

    >>> schedule = Schedule(batches=4, horizon=20_000)
    >>> [round(schedule.level(look, 0.1) ** 0.5, 2) for look in (1, 2, 3, 4)]
    [2.5, 1.78, 1.78, 2.5]
    """

    batches: int
    horizon: int

    def spendable(self, delta: float) -> float:
        """What the looks share. Sizes chosen from the data add errors, the more so at a small δ."""
        return delta * min((delta / 0.3) ** 0.12, 1.0) if self.batches > 2 else delta

    def level(self, look: int, delta: float) -> float:
        """The squared z-score to pass after batch number `look`, counted from one."""
        ends = min(self.batches, 2)
        weight = 1 if look in (1, self.batches) else 6
        chance = self.spendable(delta) * weight / (ends + 6 * (self.batches - ends))
        return NormalDist().inv_cdf(min(chance, 0.5)) ** 2

    def total(self, look: int, samples: int, score: float, delta: float) -> int:
        """The pulls in all at look number `look`, given the samples and z-score at the one before.

        The last look is at the horizon. The others go about where the evidence would suffice, by a
        step that stays near the even one in log time.
        """
        if (left := self.batches - look + 1) <= 1:
            return self.horizon
        if look == 1:
            return math.ceil(self.horizon * max(0.25 / (self.batches - 1) ** 1.4, 1 / WINDOW))
        even = (self.horizon / samples) ** (1 / left)
        wanted = ((math.sqrt(self.level(look, delta)) + 3) / (max(score, 0.0) + 2)) ** 2
        return min(math.ceil(samples * min(max(wanted, even**0.3), even**1.4)), self.horizon)
