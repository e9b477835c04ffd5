"""Draw from an instance that drifts. The environments keep the clock and the path."""

from __future__ import annotations

import numpy as np

from cpet_gym.model.drift import Drift
from cpet_gym.noise import Noise
from cpet_gym.stats.batch import Batch
from cpet_gym.stats.order import deal
from cpet_gym.support.arrays import Floats, Ints
from cpet_gym.support.limits import MAX_MOMENTS


def draw_rows(
    rng: np.random.Generator, noise: Noise, drift: Drift, instruments: Ints, today: Floats
) -> Floats:
    """One row `(x, y)` for each entry of `instruments`, with the path's value then in `today`."""
    if drift.uptake:
        instruments = instruments * (rng.random(len(today)) >= drift.uptake * np.abs(today))
    return noise.draw_at_levels(rng, instruments, drift.size * today)


def draw_batch(
    rng: np.random.Generator,
    noise: Noise,
    drift: Drift,
    path: Floats,
    time: int,
    counts: Ints,
    dimension: int,
) -> Batch:
    """The statistics of `counts` pulls in random order, after `time` earlier ones."""
    size, batch = len(counts), Batch.empty(len(counts), dimension)
    if not counts.any():
        return batch
    pulls = drift.pulls_by_day(time, time + int(counts.sum()))
    # Days on which the path has the same value are alike, so they are drawn as one.
    values, alike = np.unique(path[pulls > 0], return_inverse=True)
    sizes = np.bincount(alike, pulls[pulls > 0]).astype(np.int64)
    table = deal(rng, counts, sizes)
    missed = rng.binomial(table, drift.uptake * np.abs(values)[:, None])
    groups = np.stack([table - missed, missed])
    lapsed, days, instruments = np.nonzero(groups)
    step = max(MAX_MOMENTS // (dimension + 1) ** 2, 1)
    for start in range(0, len(days), step):
        lapse, day, z = (each[start : start + step] for each in (lapsed, days, instruments))
        found = noise.pull_at_levels(
            rng, z * (1 - lapse), groups[lapse, day, z], drift.size * values[day], size
        )
        batch += found.regrouped(z, size)
    return batch
