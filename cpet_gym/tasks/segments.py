"""What segments add to the identification task: blocks of users, and the estimate for everyone."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats
from cpet_gym.tasks.observation import TINY, Standing, pick


def draw_blocks(rng: np.random.Generator, shares: Floats, count: int) -> NDArray[np.int8]:
    """`(count,)` the segment of each block, for `(S,)` shares with any leading axes."""
    draws = rng.random((*shares.shape[:-1], count, 1))
    return (draws >= shares.cumsum(axis=-1)[..., None, :-1]).sum(axis=-1, dtype=np.int8)


class Local(NamedTuple):
    """One segment's part of a `Standing`, under the same names."""

    weights: Floats
    total: Any
    arms: Floats
    covariance: Floats
    x_scatter: Floats


class StandingOfEveryone(Standing):
    """The mean of each segment's own estimate, weighted by the segments' shares.

    Args:
        batch, known_arms: As for `Standing`, with an axis of segments before that of instruments.
        shares: `(S,)`.
        segment: The one whose users are next.
    """

    def __init__(
        self, batch: Batch, targets: Floats, known_arms: Floats | None, shares: Floats, segment: Any
    ) -> None:
        each = Standing(batch, targets[..., None, :, :], known_arms)
        self.targets, self.hidden, self.share = targets, each.hidden, pick(shares, segment)
        self.counts, self.weights = each.counts.sum(axis=-2), each.weights.sum(axis=-2)
        self.total = each.total.sum(axis=-1)
        pooled = np.vecdot(each.total, each.variance) / np.maximum(self.total, 1.0)
        self.variance = np.maximum(pooled, TINY)
        self.covariance = np.einsum("...s,...sij->...ij", shares**2, each.covariance)
        self.values = np.einsum("...s,...st->...t", shares, each.values)
        leader = self.values.argmax(axis=-1)
        self.leader = leader if leader.ndim else int(leader)
        centred = targets - targets.mean(axis=-2, keepdims=True)
        spreads = shares**2 * np.einsum("...ij,...sij->...s", centred.mT @ centred, each.covariance)
        self.stake = np.clip(pick(spreads, segment) / np.maximum(spreads.sum(axis=-1), TINY), 0, 1)
        self._local = Local(*(pick(getattr(each, name), segment) for name in Local._fields))

    @property
    def local(self) -> Local:
        return self._local
