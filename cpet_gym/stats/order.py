"""The pulls of one batch arrive in random order. These functions draw that order."""

from __future__ import annotations

import numpy as np

from cpet_gym.support.arrays import Ints

_EXACT_BELOW = 10**9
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
    if counts.sum() < _EXACT_BELOW:
        table, room = np.zeros((len(sizes), len(counts)), dtype=np.int64), sizes.copy()
        pulled = counts.nonzero()[0]
        for instrument in pulled[:-1]:
            table[:, instrument] = rng.multivariate_hypergeometric(room, counts[instrument])
            room -= table[:, instrument]
        table[:, pulled[-1:]] = room[:, None]
        return table
    edges, table = np.array([0, len(sizes)]), counts[None]
    before = np.append(0, sizes.cumsum())
    # Halve every part at once, so that the cost follows the logarithm of the number of spans.
    while len(table) < len(sizes):
        middles = (edges[:-1] + edges[1:]) // 2
        first = _take(rng, table, before[middles] - before[edges[:-1]])
        table = np.stack([first, table - first], axis=1).reshape(-1, len(counts))
        edges = np.append(np.column_stack([edges[:-1], middles]), edges[-1])
        table, edges = table[np.diff(edges) > 0], np.unique(edges)
    return table


def _take(rng: np.random.Generator, table: Ints, sizes: Ints) -> Ints:
    """From each row of `table`, that row's entry of `sizes` pulls, by the normal approximation."""
    taken, rest, wanted = np.zeros_like(table), table.sum(axis=1), sizes.copy()
    for column in np.flatnonzero(table.any(axis=0)):
        own = table[:, column]
        rest = rest - own
        total = np.maximum(own + rest, 2.0)
        mean = wanted * (own / total)
        sd = np.sqrt(mean * (rest / total) * (total - wanted) / (total - 1))
        drawn = np.floor(rng.normal(mean, sd) + rng.random(len(own))).astype(np.int64)
        drawn = drawn.clip(np.maximum(wanted - rest, 0), np.minimum(own, wanted))
        taken[:, column] = drawn
        wanted -= drawn
    return taken
