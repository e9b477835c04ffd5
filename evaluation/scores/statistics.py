"""Intervals and tests for what trials measure."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cpet_gym.support.arrays import Floats


def rate_interval(successes: int, trials: int, level: float = 0.95) -> tuple[float, float]:
    """Clopper and Pearson's exact interval for a rate.

    >>> [round(end, 4) for end in rate_interval(100, 100)]
    [0.9638, 1.0]
    """
    from scipy.special import betaincinv

    tail, failures = (1 - level) / 2, trials - successes
    low = betaincinv(successes, failures + 1, tail) if successes else 0.0
    high = betaincinv(successes + 1, failures, 1 - tail) if failures else 1.0
    return float(low), float(high)


def mean_interval(values: ArrayLike, level: float = 0.95) -> tuple[float, float] | None:
    """Student's interval for a mean. None for fewer than two values."""
    from scipy.special import stdtrit

    data = np.asarray(values, dtype=np.float64)
    if len(data) < 2:
        return None
    width = stdtrit(len(data) - 1, (1 + level) / 2) * data.std(ddof=1) / np.sqrt(len(data))
    return float(data.mean() - width), float(data.mean() + width)


def geometric_mean(
    groups: Sequence[ArrayLike], level: float = 0.95
) -> tuple[float, tuple[float, float] | None]:
    """The geometric mean of independent groups' means, and its interval.

    The interval is Welch's, on the logarithms by the delta method. It is None if a group has one
    value or a mean of zero. No value may be negative.

    >>> geometric_mean([[2, 2], [8, 8]])
    (4.0, (4.0, 4.0))
    """
    data = [np.asarray(group, dtype=np.float64) for group in groups]
    if not (means := np.array([d.mean() for d in data])).all():
        return 0.0, None
    centre = float(np.exp2(np.log2(means).mean()))
    return centre, _welch(centre, [d / d.mean() for d in data], level)


def paired_ratio(groups: Sequence[Floats], level: float = 0.95) -> tuple[float, float] | None:
    """The interval for one `geometric_mean` over another, from `(2, n)` pairs in each group.

    >>> paired_ratio([np.array([[2.0, 20, 6], [1, 10, 3]])])
    (2.0, 2.0)
    """
    means = np.array([group.mean(axis=1) for group in groups])
    if not means.all():
        return None
    centre = float(np.exp2(np.log2(means[:, 0] / means[:, 1]).mean()))
    changes = [a / mean[0] - b / mean[1] for (a, b), mean in zip(groups, means, strict=True)]
    return _welch(centre, changes, level)


def _welch(centre: float, terms: Sequence[Floats], level: float) -> tuple[float, float] | None:
    """The interval of `centre`, whose logarithm errs as the mean of the groups' means does."""
    from scipy.special import stdtrit

    if (sizes := np.array([len(group) for group in terms])).min() < 2:
        return None
    variances = np.array([group.var(ddof=1) for group in terms]) / sizes
    if not (total := variances.sum()):
        return centre, centre
    freedom = 1 / ((variances / total) ** 2 / (sizes - 1)).sum()
    factor = float(np.exp(stdtrit(freedom, (1 + level) / 2) * np.sqrt(total) / len(terms)))
    return centre / factor, centre * factor


def paired_difference(differences: Floats, level: float = 0.95) -> tuple[float, float]:
    """The interval for a mean of differences between scores that are 1 when right and else 0.

    It is the normal interval after adding one pair that each side wins, so it is not empty when
    the two have always agreed. A cost may be taken off each score.

    >>> [round(end, 4) for end in paired_difference(np.zeros(98))]
    [-0.0277, 0.0277]
    """
    from scipy.special import ndtri

    data = np.append(differences, [-1.0, 1.0])
    width = ndtri((1 + level) / 2) * data.std() / np.sqrt(len(data))
    return float(data.mean() - width), float(data.mean() + width)


def excess_p_value(errors: int, trials: int, delta: float) -> float:
    """The chance of `errors` or more if the error rate were δ: small when it is above δ."""
    from scipy.special import betainc

    return float(betainc(errors, trials - errors + 1, delta)) if errors else 1.0
