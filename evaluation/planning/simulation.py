"""Simulate `track-iv` as `cpet analyze` would run it: Γ hidden, no bounds, a look every day."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from agents.adaptive.track_iv import TrackIV
from agents.design import apportion
from agents.inference.allocation import hardness_shares
from agents.inference.stopping import FIRST_PULLS
from cpet_gym import Instance, Problem
from cpet_gym.stats import iv
from cpet_gym.support.arrays import Floats
from evaluation.analysis.next_batch import least_share, raised
from evaluation.analysis.settings import Settings

MOST_USERS = 10**12
"""A trial that needs more than this counts as never ending."""

_STRIDE = 0.1
"""Looks that add less than this share of the users so far are passed over, to save time."""


@dataclass(frozen=True)
class Simulation:
    """Trials on one instance, with `day` users between looks."""

    instance: Instance
    settings: Settings
    day: int

    @property
    def best(self) -> int:
        """The target that a right verdict names."""
        return int((self.settings.sign * self.instance.values).argmax())

    @property
    def even(self) -> Floats:
        """Equal shares."""
        return np.full(size := len(self.instance.instruments), 1 / size)

    def first_shares(self) -> Floats:
        """The split that would settle it soonest, if the instance were the truth."""
        noise = self.instance.variances("epsilon")
        noise = np.maximum(noise / max(noise.max(), 1e-200), 0.25)
        arms = self.instance.arms / np.sqrt(noise)[:, None]
        return self._raised(hardness_shares(arms, self._directions))

    def price(self) -> float:
        """How many times the users it takes, against assigning the treatments evenly oneself."""
        shares, directions = self.first_shares(), self._directions
        root = iv.solve(iv.weigh(shares, self.instance.arms)).root
        assigned = len(root) * (directions**2).sum(axis=1)
        return float(((directions @ root) ** 2).sum(axis=1).max() / assigned.max())

    def trial(self, rng: np.random.Generator, first: Floats, steered: bool) -> tuple[float, bool]:
        """The users at the verdict, infinite if none comes, and whether it is right."""
        instance, settings, day = self.instance, self.settings, self.day
        agent = TrackIV(drift=instance.one_hot, horizon=settings.horizon, rarest=settings.rarest)
        agent.reset(
            Problem(
                instance.instruments, instance.targets, settings.delta, one_hot=instance.one_hot
            ),
            rng,
        )
        limit, users, shares = settings.horizon or MOST_USERS, 0, first
        size = FIRST_PULLS * len(first)
        while users < limit:
            days = max(round(size / day), 1)
            size = min(days * day, limit - users)
            # Passing over looks hides some crossings. The agent's bar allows for just those.
            passed = (math.sqrt(math.log1p(n / max(users, 1))) for n in (size, min(day, size)))
            agent.growth = math.expm1((next(passed) - next(passed)) ** 2) if users else 0.0
            batch = instance.noise.pull(rng, apportion(shares, size))
            agent.learn(batch.rescaled(settings.sign) if settings.minimize else batch)
            users, evidence = users + size, agent.evidence
            if agent.done:
                # It would have come on any of the days that were passed over.
                early = day * int(rng.integers(math.ceil(size / day)))
                return users - early, agent.recommend() == self.best
            agent.growth = _STRIDE
            size = agent.batch_size(evidence.score, math.sqrt(evidence.level))
            if evidence.separated:
                size = int(evidence.owed.sum())
            if steered:
                shares = self._raised(evidence.owed if evidence.separated else evidence.shares())
        return math.inf, False

    @property
    def _directions(self) -> Floats:
        targets, values = self.instance.targets, self.instance.values
        contrasts = np.delete(targets[self.best] - targets, self.best, axis=0)
        return contrasts / np.delete(values[self.best] - values, self.best)[:, None]

    def _raised(self, shares: np.ndarray) -> Floats:
        return raised(shares / shares.sum(), least_share(self.settings.min_share, len(shares)))
