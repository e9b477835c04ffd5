"""How `certified-iv` will charge the next batch for its noise.

A pull can be charged the proxy, or its own observed square. The square has a price: the span of a
bounded noise, or else a bound on its fourth moment. With Γ known, it can be that of the residual
after a control variate. Each charge is valid, so `choose` takes the one that looks cheapest.

There are `n` answers to find, each from `G` segments, and `K` instruments.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from agents.adaptive.certified.ellipsoid import FORM_ROUNDING, Ellipsoid
from agents.adaptive.certified.sums import Assumed, Charges
from agents.inference.evidence import Data
from agents.inference.fit import cautious_variances
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Bools, Floats, Ints, ratio, times

FOURTH_NORM = math.sqrt(4 / math.e)
"""A noise of proxy σ² has `E max(noise, 0)⁴ ≤ (FOURTH_NORM·σ)⁴`."""

MOST_SLACK = 2 / 3
"""The slack κ at which `tail_price` is least. A larger one only costs more."""

LEAST_SLACK = 1e-9
"""Keeps `tail_price` finite where there is no noise."""

LOOK_AHEAD = 3
"""A charge is chosen for a run that ends at this many times the pulls so far."""


def controlled(block: Batch, arms: Floats, slope: Floats, where: Bools | bool = True) -> Batch:
    """The pulls, with `Γᵀz` in the place of `x`, and `y − βᵀ(x − Γᵀz)` in the place of `y`.

    Args:
        arms, slope: `(K, d)` each `Γᵀz`, and `(d,)` β, with any leading axes.
        where: Those of the leading axes to change.
    """
    outcomes = block.y_means - times(block.x_means - arms, slope)
    means = np.concatenate([arms, outcomes[..., None]], axis=-1) * (block.counts > 0)[..., None]
    scatter = np.zeros(block.scatter.shape)
    rounding = FORM_ROUNDING * block.scatter[..., -1, -1] * slope.any(axis=-1, keepdims=True)
    scatter[..., -1, -1] = block.residual_squares(slope) + rounding
    where = np.asarray(where)[..., None, None]
    return Batch(
        block.counts,
        np.where(where, means, block.means),
        np.where(where[..., None], scatter, block.scatter),
    )


def tail_price(slack: Floats) -> Floats:
    """c, with `exp(u − (1 + κ)·u²/2) ≤ 1 + u + c·max(−u, 0)⁴` for all `u`."""
    return (1 + 1.5 * slack) ** 2 / (18 * slack)


def control_norms(noise: Assumed, arms: Floats, slope: Floats, ellipsoid: Ellipsoid) -> Floats:
    """`(n, G, K)` a bound on `(E max(±(θ − β)ᵀη, 0)⁴)^¼`, for every θ in the ellipsoid."""
    excess, root = ellipsoid.centre - slope, ellipsoid.root
    length = np.linalg.norm(excess, axis=-1) + np.linalg.norm(root, axis=(-2, -1))
    is_known = np.isfinite(noise.eta_proxy)
    by_proxy = FOURTH_NORM * np.sqrt(np.where(is_known, noise.eta_proxy, 0.0)) * length
    norms = np.broadcast_to(np.where(is_known, by_proxy, np.inf)[..., None], arms.shape[:-1])
    if noise.is_choice:
        # Entry [k, x] is for a user who takes treatment x under instrument k, and has that chance.
        middles = excess[..., None, :] - times(arms, excess)[..., None]
        doubts = np.linalg.norm(root[..., None, :, :] - (arms @ root)[..., None, :], axis=-1)
        above, below = (np.maximum(doubts + sign * middles, 0) ** 4 for sign in (1, -1))
        exact = np.maximum(np.vecdot(arms, above), np.vecdot(arms, below)).clip(0) ** 0.25
        norms = np.minimum(exact, norms)
    return np.where(ellipsoid.is_bounded[..., None], norms, np.inf)


class _Option(NamedTuple):
    """One way to charge a batch: the fields of `Charges` that differ between the ways."""

    expected: Floats
    slack: Floats | float = 0.0
    tails: Floats | float = 0.0


_PROXY, _SPAN, _FOURTH_MOMENT, _CONTROL = range(4)


def choose(noise: Assumed, data: Data, seen: Batch, ellipsoid: Ellipsoid) -> Charges:
    """The charges that look cheapest for the next batch.

    Args:
        seen: The pulls that the proof rests on, reduced if the noise is.
    """
    d, shares = seen.x_means.shape[-1], ratio(seen.counts, seen.totals[..., None])
    fit, arms = data.fit, data.geometry.known_arms
    proxy = np.broadcast_to(noise.proxy[..., None], shares.shape)
    pulls = LOOK_AHEAD * np.maximum(seen.totals.sum(axis=-1), 1)[:, None, None]

    # The squares are taken at the worst θ of the ellipsoid, which will have shrunk by then.
    doubt = miss_size(seen, ellipsoid.root) ** 2 / (LOOK_AHEAD * d)
    effects = np.zeros_like(fit.centred) if noise.is_reduced else fit.centred
    variances = _variances(data.batch, effects) + doubt[..., None]
    pooled = np.vecdot(shares, variances)[..., None]
    if noise.level == "moving":
        return Charges.observed(seen, span=0.0, expected=pooled + 2 / math.e * proxy)

    # The span adds about `2R·√(cost / pulls)` to the variance.
    half = noise.span[..., None] / np.sqrt(pulls)
    by_span = np.broadcast_to((half + np.sqrt(half**2 + pooled)) ** 2, shares.shape)
    norms = FOURTH_NORM * np.sqrt(proxy)
    options = [_Option(proxy), _Option(by_span), _by_fourth_moment(variances, norms, shares, pulls)]

    slope = np.zeros_like(ellipsoid.centre)
    if noise.may_control and arms is not None and fit.slope is not None:
        slope = fit.slope
        norms = norms + control_norms(noise, arms, slope, ellipsoid)
        options.append(_by_fourth_moment(_variances(seen, slope), norms, shares, pulls))

    # An infinite cost rules an option out, even if it is that of an instrument with no pulls.
    costs = np.array([option.expected for option in options])
    mean_costs = np.vecdot(np.where(np.isfinite(costs), costs, 0.0), shares)
    best = np.where(np.isfinite(costs).all(axis=-1), mean_costs, np.inf).argmin(axis=0)
    return Charges(
        reads=best != _PROXY,
        slack=np.choose(best, [option.slack for option in options]),
        tails=np.choose(best[..., None], [option.tails for option in options]),
        span=np.where(best == _SPAN, noise.span, 0.0),
        controls=best == _CONTROL,
        slope=slope,
        expected=np.choose(best[..., None], costs),
    )


def _variances(seen: Batch, coefficients: Floats) -> Floats:
    """`(n, G, K)` a guess at each observed square of `y − xᵀcoefficients`, with its rounding."""
    own = cautious_variances(seen.residual_squares(coefficients), seen.counts)
    return own + 4 * FORM_ROUNDING * seen.y_means**2


def _by_fourth_moment(variances: Floats, norms: Floats, shares: Floats, pulls: Ints) -> _Option:
    """The observed square, for noise whose one-sided fourth moments are at most `norms⁴`.

    A bet that wins after these pulls has `λ² = 9 / (cost·pulls)`. So the cost solves

        cost = (1 + κ)·variance + 18·c(κ)·norm⁴ / (cost·pulls),

    which is about least at `κ = norm² / (variance·√pulls)`.
    """
    second = norms**2 / np.sqrt(pulls)
    mean_second = np.vecdot(shares, np.where(shares > 0, second, 0.0))
    slack = ratio(mean_second, np.vecdot(shares, variances), np.inf).clip(LEAST_SLACK, MOST_SLACK)
    price = tail_price(slack)[..., None]
    half = (1 + slack[..., None]) * variances / 2
    return _Option(half + np.hypot(half, np.sqrt(18 * price) * second), slack, price**0.25 * norms)


def miss_size(seen: Batch, root: Floats) -> Floats:
    """How far the noise in one pull's `x` moves `xᵀθ̂`, where θ̂ has the covariance `root·rootᵀ`."""
    d = seen.x_means.shape[-1]
    spread = ratio(seen.scatter.sum(axis=-3)[..., :-1, :-1], seen.totals[..., None, None])
    root = root[..., :d, :]
    return np.sqrt(np.maximum((spread @ root * root).sum(axis=(-2, -1)), 0.0))
