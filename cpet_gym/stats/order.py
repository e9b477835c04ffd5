"""The pulls of one batch arrive in random order. These functions draw that order."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from cpet_gym.support.arrays import Bools, Ints

EXACT_BELOW = 10**9
"""numpy's limit for a hypergeometric draw. From here on, the normal approximation stands in."""


def first_pulls(rng: np.random.Generator, counts: Ints, size: int) -> Ints:
    """The instruments of the first `size` pulls, when `counts` pulls come in random order."""
    size = min(size, total := int(counts.sum()))
    taken = deal(rng, counts, np.array([size, total - size]))[0]
    return rng.permutation(np.arange(len(counts)).repeat(taken))


def deal(rng: np.random.Generator, counts: Ints, sizes: Ints) -> Ints:
    """`(len(sizes), K)` pulls of each instrument in consecutive spans of these sizes."""
    if len(sizes) == 1:
        return counts[None].copy()
    if counts.sum() < EXACT_BELOW:
        table, room = np.zeros((len(sizes), len(counts)), dtype=np.int64), sizes.copy()
        pulled = counts.nonzero()[0]
        for instrument in pulled[:-1]:
            table[:, instrument] = rng.multivariate_hypergeometric(room, counts[instrument])
            room -= table[:, instrument]
        table[:, pulled[-1:]] = room[:, None]
        return table
    return deal_by_halves(lambda rows: rng, counts[None], np.zeros_like(sizes), sizes)


def deal_by_halves(rng_for: Callable[[Ints], Any], counts: Ints, owners: Ints, sizes: Ints) -> Ints:
    """`deal` by the normal approximation, for a stack of trials.

    A trial's spans start as one part. Every part is halved at once, again and again, so the cost
    follows the logarithm of the number of spans.

    Args:
        rng_for: Gives the generator of a draw, from the trial that each of its entries is for.
        counts: `(n, K)` each trial's pulls.
        owners, sizes: `(spans,)` each span's trial, in rising order, and its pulls.
    """
    trials, starts = np.unique(owners, return_index=True)
    ends = np.append(starts[1:], len(sizes))
    table, before = counts[trials], np.append(0, sizes.cumsum())
    while len(table) < len(sizes):
        middles, trials = (starts + ends) // 2, owners[starts]
        is_unfinished = np.isin(trials, trials[ends - starts > 1])
        is_drawn = (counts[trials] > 0) & is_unfinished[:, None]
        first = _take(rng_for, trials, is_drawn, table, before[middles] - before[starts])
        table = np.stack([first, table - first], axis=1).reshape(-1, counts.shape[1])
        starts = np.column_stack([starts, middles]).ravel()
        ends = np.column_stack([middles, ends]).ravel()
        has_spans = ends > starts
        table, starts, ends = table[has_spans], starts[has_spans], ends[has_spans]
    return table


def _take(
    rng_for: Callable[[Ints], Any], trials: Ints, is_drawn: Bools, table: Ints, sizes: Ints
) -> Ints:
    """From each row of `table`, that row's entry of `sizes` pulls, without replacement.

    Each entry is normal, with the hypergeometric law's mean and variance, and is rounded at random.
    Those outside `is_drawn` are zero, and use no random number.
    """
    taken, others, missing = np.zeros_like(table), table.sum(axis=1), sizes.copy()
    for column in np.flatnonzero(is_drawn.any(axis=0)):
        rows = np.flatnonzero(is_drawn[:, column])
        rng, own, wanted = rng_for(trials[rows]), table[rows, column], missing[rows]
        rest = others[rows] - own
        total = np.maximum(own + rest, 2.0)
        mean = wanted * (own / total)
        sd = np.sqrt(mean * (rest / total) * (total - wanted) / (total - 1))
        normal = mean + sd * rng.standard_normal(len(rows))
        drawn = np.floor(normal + rng.random(len(rows))).astype(np.int64)
        drawn = drawn.clip(np.maximum(wanted - rest, 0), np.minimum(own, wanted))
        taken[rows, column], others[rows], missing[rows] = drawn, rest, wanted - drawn
    return taken
