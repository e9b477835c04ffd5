"""Where the next pulls go: towards the design that attains ρ* for the current estimates."""

from __future__ import annotations

import numpy as np

from agents.design import apportion
from cpet_gym.stats.iv import covariance_root
from cpet_gym.support.arrays import Floats, Ints

DOUBT_SPREAD = 2.0
"""Under a budget, a gap is taken to be this many times as uncertain, in variance, as it looks: a
target that started badly gets few pulls, and so few chances to recover."""


def over_gaps(contrasts: Floats, gaps: Floats, errors: Floats) -> Floats:
    """Each contrast over its estimated gap, which is taken as two standard errors at least.

    Otherwise a gap that is near zero by chance would take the whole batch.
    """
    return contrasts / np.maximum(np.maximum(gaps, 2 * errors), 1e-200)[:, None]


def hardness_shares(arms: Floats, directions: Floats) -> Floats:
    """Proportions that come close to minimising the largest variance of `directions`.

    A few multiplicative steps stand in for the certified solver, at a twentieth of its cost: the
    estimates that go in are far rougher than the shares that come out.

    Args:
        arms: `(K, d)` mean treatments over their noise's standard deviation.
        directions: `(m, d)` contrasts over their gaps.
    """
    return _improved(arms, directions, worst=True)


def doubt_shares(arms: Floats, contrasts: Floats, scores: Floats, errors: Floats) -> Floats:
    """Proportions that most lower the chance of a wrong answer, when the budget is what ends a run.

    A claim's chance of ending up wrong falls with its final standard error, at a rate that is the
    present density of its gap at zero. So these minimise the errors' sum under those weights.
    """
    exponents = np.minimum(scores, 1e6) ** 2 / (2 * DOUBT_SPREAD)
    densities = np.exp(exponents.min() - exponents) / np.maximum(errors, 1e-100)
    return _improved(arms, contrasts * (densities / densities.max())[:, None], worst=False)


def _improved(arms: Floats, directions: Floats, worst: bool) -> Floats:
    """Minimise the `worst` of the directions' variances, or else the sum of their roots."""
    size, d = arms.shape
    shares = np.full(size, 1 / size)
    if not directions.any() or (root := covariance_root(arms, np.ones(size))) is None:
        return shares
    arms, directions = arms @ root, directions @ root
    directions /= np.abs(directions).max()
    costs = (directions @ arms.T) ** 2
    reach = np.sqrt(costs).sum(axis=1)
    attention = reach**2 if worst else (reach > 0) / np.maximum(reach, 1e-100)
    for _ in range((6 if size == d else 40) // (2 - worst)):
        attention /= attention.max()
        shares = np.sqrt(attention @ costs)
        shares += 1e-6 * shares.max()
        shares /= shares.sum()
        if size > d:
            # With spare instruments, the best estimator of a contrast moves with the design.
            weighted = arms.T * shares
            costs = (directions @ np.linalg.solve(weighted @ arms, weighted)) ** 2
        variances = costs @ (1 / shares)
        if worst:
            attention *= variances if size == d else np.sqrt(variances)
        else:
            attention = (variances > 0) / np.sqrt(np.maximum(variances, 1e-200))
    return shares


def top_up(counts: Ints, shares: Floats, samples: int) -> Ints:
    """Split `samples` so that the totals come as near to `shares` as pulls already made allow.

    >>> top_up(np.array([100, 10, 0]), np.array([0.4, 0.4, 0.2]), 50).tolist()
    [0, 30, 20]
    """
    if not samples:
        return np.zeros_like(counts)
    shares = np.maximum(shares, 1e-30)
    order = np.argsort(counts / shares)
    level = ((samples + counts[order].cumsum()) / shares[order].cumsum()).min()
    return apportion(np.maximum(level * shares - counts, 0), samples)


def after_minimum(counts: Ints, owed: Ints, shares: Floats, samples: int) -> Ints:
    """`top_up`, after first paying what is `owed`."""
    if (first := int(owed.sum())) >= samples:
        return apportion(owed, samples) if samples else np.zeros_like(counts)
    return owed + top_up(counts + owed, shares, samples - first)
