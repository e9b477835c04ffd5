"""Draw from an instance that drifts, or from a stack of them. Callers keep the clock and the path.

A path has a value for each day. On that day the outcome's level is `size` times the value, and
the share of users who miss their encouragement is `uptake` times its absolute value.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from cpet_gym.noise import stacks
from cpet_gym.noise.base import Groups, Noise
from cpet_gym.noise.cells import MeanCells, sum_users
from cpet_gym.noise.stacks import Source, Streams, for_rows
from cpet_gym.stats.batch import Batch
from cpet_gym.stats.order import EXACT_BELOW, deal, deal_by_halves
from cpet_gym.support.arrays import Floats, Ints
from cpet_gym.support.limits import MAX_MOMENTS, MAX_STACKED

DAYS = 364
"""The length of a path. After it, all but its first four weeks repeat."""

RAMP = 28
"""The days at the start of a path, which do not repeat."""

_CYCLE = DAYS - RAMP


class Movement(Protocol):
    """How far and how fast the world moves: a `Drift`, or `Clocks` for a stack."""

    @property
    def size(self) -> Any: ...
    @property
    def uptake(self) -> Any: ...
    @property
    def day(self) -> Any: ...


@dataclass
class Clocks:
    """Where `n` drifting instances stand.

    Attributes:
        size, uptake, day: `(n,)` those of each one's `Drift`.
        paths: `(n, DAYS)`.
        times: `(n,)` pulls so far.
    """

    size: Floats
    uptake: Floats
    day: Ints
    paths: Floats
    times: Ints

    @classmethod
    def started(cls, drifts: Sequence[Movement], paths: Floats) -> Clocks:
        """Clocks at zero, with a drift for each path or one for all."""
        size = np.resize([drift.size for drift in drifts], len(paths))
        uptake = np.resize([drift.uptake for drift in drifts], len(paths))
        day = np.resize([drift.day for drift in drifts], len(paths))
        return cls(size, uptake, day, paths, np.zeros(len(paths), dtype=np.int64))


def day_of(time: Ints, day: Ints | int) -> Ints:
    """The place in a path of the pull that has `time` pulls before it, at `day` pulls a day."""
    days = time // day
    return np.where(days < DAYS, days, RAMP + (days - RAMP) % _CYCLE)


def pulls_by_day(start: Ints | int, end: Ints | int, day: Ints | int) -> Ints:
    """`(..., DAYS)` how many of the pulls from `start` up to `end` fall on each day of a path."""
    times, length = np.array([start, end])[..., None], np.asarray(day)[..., None]
    rounds = np.maximum(times - RAMP * length, 0) // (_CYCLE * length)
    before = times - rounds * _CYCLE * length - np.arange(DAYS) * length
    before = np.minimum(np.maximum(before, 0), length)
    before[..., RAMP:] += rounds * length
    return before[1] - before[0]


def draw_rows(
    rng: np.random.Generator,
    noise: Noise,
    drift: Movement,
    instruments: Ints,
    today: Floats,
    fallback: Ints | int = 0,
) -> Floats:
    """One row `(x, y)` for each entry of `instruments`, with the path's value then in `today`.

    Args:
        fallback: The instrument that reaches a user who misses their own.
    """
    if drift.uptake:
        instruments = _received(rng, instruments, drift.uptake, today, fallback)
    return noise.draw_at_levels(rng, instruments, drift.size * today)


def _received(
    rng: np.random.Generator, offered: Ints, uptake: Any, today: Floats, fallback: Ints | int = 0
) -> Ints:
    """The instrument that reaches each user: the `fallback`, for those who miss their own."""
    return np.where(rng.random(len(today)) >= uptake * np.abs(today), offered, fallback)


def draw_user_by_user(
    rng: np.random.Generator,
    noises: MeanCells,
    clocks: Clocks,
    rows: Ints,
    instruments: Ints,
    counts: Ints,
) -> Batch:
    """`draw_batch` for few pulls of many instances, where drawing every user is quicker.

    Args:
        rng: One generator for all.
        noises, clocks: A stack. The clocks are not advanced.
        rows: `(n,)` the instances to draw from.
        instruments, counts: `(n, J)` the instruments that each one pulls, and how often.

    Returns:
        A batch with `n · J` rows.
    """
    totals, d = counts.sum(axis=1), noises.gamma.shape[-1]
    groups, owners = np.arange(counts.size).repeat(counts.ravel()), rows.repeat(totals)
    # Sorting by instance, and within it by a random key, gives each user a place in the queue.
    groups = groups[np.argsort(owners + rng.random(len(owners)))]
    earlier_users = totals.cumsum() - totals
    times = np.arange(len(owners)) + (clocks.times[rows] - earlier_users).repeat(totals)
    today = clocks.paths[owners, day_of(times, clocks.day[owners])]
    received = _received(rng, instruments.take(groups), clocks.uptake[owners], today)
    users = stacks.select(noises, owners, received)
    taken, outcomes = users.draw_users(rng, np.arange(len(owners)), clocks.size[owners] * today)
    return Batch.from_cells(*sum_users(groups * d + taken, outcomes, (counts.size, d)))


def draw_batch(
    rng: Source,
    noise: Noise,
    drift: Movement,
    path: Floats,
    time: Ints | int,
    counts: Ints,
    dimension: int,
    segments: int = 1,
) -> Batch:
    """The statistics of `counts` pulls in random order, after `time` earlier ones.

    The pulls are dealt to the days, and then some miss their encouragement. That leaves groups of
    users who are alike. Each group's sums are drawn, and merged by instrument.

    Args:
        rng: One generator, or `Streams` for a stack.
        noise: One instance's, or a stack of `MeanCells`.
        path: `(DAYS,)`, or `(n, DAYS)` for a stack.
        time: A number, or `(n,)`.
        counts: `(K,)`, or `(n, K)`.
        segments: The instruments are the pairs of this many segments. A user who misses an
            encouragement is reached by the first of that user's own segment.
    """
    size = counts.shape[-1]
    batch = Batch.empty(counts.size, dimension)
    pulls = pulls_by_day(time, time + counts.sum(axis=-1), drift.day)
    owners, values, lengths = _spells(path.reshape(-1, DAYS), pulls.reshape(-1, DAYS))
    table = _dealt(rng, counts.reshape(-1, size), owners, lengths)
    levels = np.take(drift.size, owners) * values
    missed = np.zeros_like(table)
    if np.count_nonzero(drift.uptake):
        shares = np.take(drift.uptake, owners) * np.abs(values)
        missed = for_rows(rng, owners).binomial(table, shares[:, None])
    groups = np.array([table - missed, missed])
    lapsed, spells, instruments = groups.nonzero()
    by_trial = owners[spells].argsort(kind="stable")
    for chunk in _chunks(owners[spells[by_trial]], dimension, noise.numbers_per_cell):
        rows = by_trial[chunk]
        lapse, spell, offered = lapsed[rows], spells[rows], instruments[rows]
        first = offered - offered % (size // segments)
        trials, source, received = owners[spell], noise, np.where(lapse, first, offered)
        if counts.ndim > 1:
            source, received = stacks.select(noise, trials, received), np.arange(len(rows))
        users, pools = groups[lapse, spell, offered], trials * size + offered
        alike = Groups(received, users, levels[spell], pools)
        batch += source.pool_at_levels(for_rows(rng, trials), alike, size, counts.size)
    return batch.reshaped(counts.shape)


def _spells(paths: Floats, pulls: Ints) -> tuple[Ints, Floats, Ints]:
    """Days on which a path has one value are alike, so they are drawn as one spell.

    Both arguments are `(n, DAYS)`. Returns each spell's trial, value and pulls, in rising order of
    the trial and then of the value.
    """
    trials, days = pulls.nonzero()
    values, lengths = paths[trials, days], pulls[trials, days]
    order = np.lexsort((values, trials))
    values, lengths = values[order], lengths[order]
    is_first = np.ones(len(order), dtype=bool)
    is_first[1:] = (values[1:] != values[:-1]) | (trials[1:] != trials[:-1])
    starts = is_first.nonzero()[0]
    return trials[starts], values[starts], np.add.reduceat(lengths, starts)


def _dealt(rng: Source, counts: Ints, owners: Ints, lengths: Ints) -> Ints:
    """`(spells, K)` pulls of each instrument in each spell, given `(n, K)` counts."""
    if not isinstance(rng, Streams):
        return deal(rng, counts[0], lengths)
    table = np.empty((len(owners), counts.shape[1]), dtype=np.int64)
    is_huge = (counts.sum(axis=1) >= EXACT_BELOW)[owners]
    table[is_huge] = deal_by_halves(rng.for_rows, counts, owners[is_huge], lengths[is_huge])
    for generator, spells in rng.for_rows(owners).spans:
        if not is_huge[spells.start]:
            table[spells] = deal(generator, counts[owners[spells.start]], lengths[spells])
    return table


def _chunks(trials: Ints, dimension: int, numbers_per_cell: int) -> Iterator[slice]:
    """Runs of groups that fit in memory, given each group's trial in rising order.

    A trial's groups are cut only where they would be cut alone, since a cut changes its draws.
    """
    width = dimension + 1
    longest = max(MAX_MOMENTS // width**2, 1)
    shared = min(MAX_STACKED // (width * max(width, numbers_per_cell)), longest)
    start = 0
    while start < len(trials):
        end = min(int(trials.searchsorted(trials[start], side="right")), start + longest)
        if start + shared >= len(trials):
            end = len(trials)
        else:
            end = max(end, int(trials.searchsorted(trials[start + shared])))
        yield slice(start, end)
        start = end
