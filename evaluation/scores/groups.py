"""Intervals for a group: several agents, such as one method's training seeds, scored as one.

Of `S` members, number `i mod S` plays trial `i`. Every trial has an instance and noise of its own,
so the members' mean scores are `S` independent draws. Each holds the luck of its training seed and
that of its instances. Student's interval for their mean therefore covers both.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cpet_gym.support.arrays import Floats

Interval = tuple[float, float]


class Scores(NamedTuple):
    """One case's trials: the number of each, and its value."""

    numbers: ArrayLike
    values: ArrayLike


def member_means(cases: Sequence[Scores], members: int) -> Floats:
    """Each member's mean, with all cases weighted alike. One that misses a case is left out.

    >>> member_means([Scores([0, 1, 2, 3], [1, 0, 1, 1])], members=2).tolist()
    [1.0, 0.5]
    """
    counts, sums = np.zeros((2, len(cases), members))
    for row, (numbers, values) in enumerate(cases):
        players = np.asarray(numbers, dtype=np.int64) % members
        counts[row] = np.bincount(players, minlength=members)
        sums[row] = np.bincount(players, np.asarray(values, dtype=np.float64), members)
    has_played = counts.all(axis=0)
    return (sums[:, has_played] / counts[:, has_played]).mean(axis=0)


def margin(cases: Sequence[Scores], sizes: Iterable[int], level: float = 0.95) -> float:
    """Half the width of the interval for the mean. Zero without a group, and infinite if unknown.

    Two groups of one size meet member against member, so the pairs are independent draws too. With
    two sizes, the variances over either group's members are added. That counts the instances twice,
    which errs on the safe side.

    Args:
        cases: An agent's scores, or the differences between two agents' scores.
        sizes: The members of that agent, or of each of the two. A single agent has one.

    >>> round(margin([Scores([0, 1, 2], [0.8, 0.85, 0.9])], [3]), 4)  # 4.303 · 0.05 / √3
    0.1242
    """
    from scipy.special import stdtrit

    groups = [member_means(cases, size) for size in set(sizes) if size > 1]
    if not groups:
        return 0.0
    fewest = min(map(len, groups))
    if fewest < 2:
        return np.inf
    variance = sum(means.var(ddof=1) / len(means) for means in groups)
    return float(stdtrit(fewest - 1, (1 + level) / 2) * np.sqrt(variance))


def widened(plain: Interval | None, centre: float, reach: float) -> Interval | None:
    """The interval that holds both `plain` and `centre ± reach`. None if either is unknown.

    A few members can agree by chance. The interval over the instances alone guards against that.
    """
    if plain is None or reach == np.inf:
        return None
    if not reach:
        return plain
    return min(plain[0], centre - reach), max(plain[1], centre + reach)


def widened_rate(plain: Interval, rate: float, reach: float) -> Interval:
    """`widened`, within 0 and 1."""
    low, high = widened(plain, rate, reach) or (0.0, 1.0)
    return max(low, 0.0), min(high, 1.0)


def widened_ratio(plain: Interval | None, centre: float, reach: float) -> Interval | None:
    """`widened`, where `reach` is that of the centre's logarithm."""
    if plain is None or reach > np.log(np.finfo(np.float32).max):
        return None
    if not reach:
        return plain
    factor = float(np.exp(reach))
    return min(plain[0], centre / factor), max(plain[1], centre * factor)
