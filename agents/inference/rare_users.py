"""Guard a verdict against a rare group of users with extreme outcomes.

Such a group does harm in two ways. If none of it has been seen, the variance looks too small. If
few of it have, the mean is skewed. So each claim must pass a second test, with more variance and
fewer degrees of freedom. Both allowances shrink to nothing where no group can hide: under a bound
that is close to the variance seen, and on a yes/no outcome, whose intervals already allow for it.

The *burn-in* is the users after which an instrument is taken to have shown its groups.

There are `m` claims, `K` instruments and `d` treatments. Every array may have leading axes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from agents.inference.intervals import Contrasts, Sample, satterthwaite, student_thresholds
from agents.inference.thresholds import FIRST_LOOK
from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Bools, Floats, Ints, pick, ratio, times
from cpet_gym.support.limits import MAX_SAMPLES

RAREST = 0.01
"""By default, groups of at least this share of an instrument's or a treatment's users."""

NEGLIGIBLE_WEIGHT = 1e-9
"""A weight this far below a claim's largest is rounding error: the claim does not rest on it."""

BLAMED_SHARE = 0.25
"""A claim that fails is owed pulls of each instrument that adds this much of the largest variance
that any one adds. Pulls of the others would change little."""

MOST_GROWTH = 2.0
"""Those instruments double at most. More would trust an estimate that new users may overturn."""

DOUBTFUL = 0.01
"""Spare instruments disagree if the p-value of Hansen's J statistic is below this."""

TRUSTED_EVENTS = 300
"""The design half trusts a variance that this many users make. With equal outcomes they would fix
it to 6%. A heavy tail fixes it far less well, and simulated ties with one need about this many."""


@dataclass(frozen=True)
class Guard:
    """What may still be hiding under each instrument.

    Attributes:
        needed: `(K,)` the users after which a group is taken to have shown itself.
        hidden: `(K,)` variance that may not have shown yet; infinite where nothing bounds it.
        freedom: `(K,)` the degrees of freedom of the variance that has shown.
        skew: `(K,)` the most skew that a hidden group could give the instrument's mean.
    """

    needed: Ints
    hidden: Floats
    freedom: Floats
    skew: Floats


def burn_in_pulls(treatments: int, delta: float, rarest: float = RAREST) -> int:
    """The burn-in: `log(2d/δ) / rarest` pulls of an instrument.

    They miss a group of share `rarest` with a chance below `exp(−pulls·rarest) = δ/2d`. For one
    instrument to each of `d` treatments, that is δ/2 in all.

    >>> burn_in_pulls(2, 0.1)
    369
    """
    return math.ceil(math.log(2 * treatments / delta) / rarest)


def guard(sample: Sample, delta: float, rarest: float, burn_in: int | None) -> Guard:
    """What may be hiding, for groups of share `rarest`, or else for a caller's own `burn_in`.

    By default, each treatment also needs `log(1/δ) / rarest` takers. A caller's `burn_in` replaces
    that count, and sets `rarest` to `log(2d/δ) / burn_in`. It holds on a yes/no outcome too, since
    the caller may know of larger outcomes that have not come yet.

    With segments, `rarest` is still a share of all users. Such a group is a larger part of the
    segment that it lies in, so each segment needs only its own share of those counts.
    """
    counts, by_segment = sample.counts, sample.counts.reshape(sample.arms.shape[:-1])
    segments = counts.shape[-1] // sample.arms.shape[-2]
    d = segments * sample.arms.shape[-1]
    own = leverage(sample.arms, by_segment).reshape(counts.shape)
    # Instruments that disagree cannot stand in for each other: one may have missed its own group.
    own = np.where(disagree(sample)[..., None] & (counts > 0), 1.0, own)
    population = 1.0 if sample.population is None else sample.population
    if burn_in is None:
        for_takers = _pulls_for_takers(sample, math.log(1 / delta) / rarest * np.array(population))
        needed = np.maximum(
            np.round(own * population * burn_in_pulls(d, delta, rarest)), for_takers
        )
        headroom = np.where(sample.yes_no[..., None], 0.0, sample.headroom)
    else:
        needed = np.round(own * population * burn_in)
        headroom = sample.headroom
        rarest = min(math.log(2 * d / delta) / burn_in, 1.0)
    users, least_share = np.maximum(counts, 1), np.minimum(rarest / population, 1.0)
    # Half the burn-in could have missed a group twice as large as the whole could.
    missed = np.clip(least_share * needed / users, least_share, 1.0)
    most_hidden = np.minimum(headroom, sample.bound * group_variance(missed))
    hidden = np.maximum(np.where(counts < needed, most_hidden, 0.0), sample.unfilled)

    # No variance at all is believed before the first look, however tight the bound.
    first_look = np.round(own * min(FIRST_LOOK, burn_in or FIRST_LOOK))
    too_early = (counts < first_look) & np.isfinite(hidden)
    # A variance that one group makes is known only as well as that group's count.
    share = _group_share(sample, headroom, least_share)
    return Guard(
        needed=np.minimum(np.where(too_early, first_look, needed), MAX_SAMPLES).astype(np.int64),
        hidden=np.where(too_early, np.inf, hidden),
        freedom=np.minimum(sample.freedom, users * share),
        skew=two_point_skew(share) / np.sqrt(users),
    )


def group_variance(share: Floats) -> Floats:
    """The most that a group of this share q adds to the variance, under a bound of one.

    The noise passes `t` in size with a chance of `2·exp(−t²/2)` at most. The integral of that
    chance over `t²`, capped at q, is `2q·log(2e/q)`.

    >>> round(float(group_variance(np.array(0.01))), 3)
    0.126
    """
    return 2 * share * np.log(2 * math.e / share)


def _group_share(sample: Sample, headroom: Floats, rarest: Floats | float) -> Floats:
    """`(K,)` the least share q of a group that could have made the variance v.

    The group lies `√(v/q)` from the rest, and Hoeffding's bound for that range is a quarter of its
    square, `v/4q`. For a rare group, nearly all of that is headroom. So `q ≥ v / (4·headroom)`.
    """
    return np.maximum(ratio(sample.variances, 4 * headroom, np.inf), rarest)


def two_point_skew(share: Floats) -> Floats:
    """The skew of an outcome that sets a group apart: `(1 − 2q) / √(q(1 − q))`, up to `q = ½`."""
    share = np.minimum(share, 0.5)
    return (1 - 2 * share) / np.sqrt(share * (1 - share))


def leverage(arms: Floats, counts: Ints) -> Floats:
    """`(K,)` the share of each instrument's fitted mean that comes from its own users.

    For `n` users and the arm `a`, it is `n·aᵀ(Σ n·aaᵀ)⁺a`: the squared length of that row of the
    weighted arms' left singular vectors. It is one unless there are spare instruments. One whose
    leverage is a third has three times its own users behind its fitted mean, so it needs only a
    third of the burn-in.
    """
    if arms.shape[-2] == arms.shape[-1]:
        return np.ones(counts.shape)
    solution = iv.solve(iv.weigh(counts, arms))
    return np.vecdot(solution.rotation**2, solution.kept[..., None, :])


def disagree(sample: Sample) -> Bools:
    """Whether the instruments' means miss the fitted model by more than chance would."""
    from scipy.special import chdtrc

    return (sample.spare > 0) & (chdtrc(np.maximum(sample.spare, 1), sample.misfit) < DOUBTFUL)


def _pulls_for_takers(sample: Sample, least: Floats) -> Floats:
    """`(K,)` the users that each instrument needs for every treatment to have `least` takers.

    A group may be rare among a treatment's takers, who are themselves few. Missing takers are
    sought under the instrument with the largest `uptake·min(users, least)`: the highest uptake,
    with less trust in one that few users have shown.
    """
    if sample.takers is None:
        return np.zeros(sample.counts.shape)
    shape = (*sample.takers.shape[:-1], 1)
    counts = sample.counts.reshape(shape)
    least = np.broadcast_to(least, sample.counts.shape).reshape(shape)
    uptake = ratio(sample.takers, counts)
    missing = least - sample.takers.sum(axis=-2, keepdims=True)
    source = (uptake * np.minimum(counts, least)).argmax(axis=-2, keepdims=True)
    is_source = np.arange(counts.shape[-2])[:, None] == source
    wanted = np.ceil(counts + ratio(missing, uptake))
    wanted = np.where(is_source & (missing > 0), wanted, 0.0).max(axis=-1)
    return wanted.reshape(sample.counts.shape)


def pulls_owed(
    contrasts: Contrasts,
    sample: Sample,
    guard: Guard,
    gaps: Floats,
    thresholds: Floats,
    is_tight: Bools | bool = False,
) -> Ints:
    """`(K,)` the pulls to take before the claims may be believed. Zeros if they may be now.

    A claim passes the second test if `gap² > t²·(variance + Σ unit_variance·hidden)`. Here `t` is
    Student's quantile for its threshold, at the guard's degrees of freedom.

    That quantile leaves out the skew, which an open-ended boundary has the slack for. Under a tight
    one, `t` is raised by the first term of Edgeworth's expansion, `skew·(2z² + 1)/6`. An instrument
    that makes the share `s` of a claim's variance adds `s^1.5` times its own skew. What is owed:

    - If a claim rests on instruments whose hidden variance is unbounded, only those are owed pulls:
      up to their burn-in, or twice their users if they are past it.
    - Otherwise an instrument's *blame* is its largest share of any failing claim's variance. Those
      with `BLAMED_SHARE` of the most blame grow by the factor by which the worst claim fails,
      `t²·variance / gap²`: at most twofold. One that may hide variance stops at its burn-in.

    Args:
        gaps: `(m,)` by how much each claim holds.
        thresholds: `(m,)` the squared z-scores that they must pass.
        is_tight: Whether the boundary spends all of δ on sizes that a run will reach.
    """
    counts = sample.counts
    sizes = np.abs(contrasts.weights)
    rests_on = sizes > NEGLIGIBLE_WEIGHT * sizes.max(axis=-1, keepdims=True)
    unbounded = np.isinf(guard.hidden)
    blocking = unbounded & rests_on.any(axis=-2)

    shown = contrasts.unit_variances * sample.variances[..., None, :]
    hidden = contrasts.unit_variances * np.where(unbounded, 0.0, guard.hidden)[..., None, :]
    variances = contrasts.variances + hidden.sum(axis=-1)
    freedom = np.minimum(contrasts.freedom, satterthwaite(shown, guard.freedom, variances))
    skew = times(ratio(shown, variances[..., None]) ** 1.5, guard.skew)
    for_skew = np.where(np.asarray(is_tight)[..., None], skew * (2 * thresholds + 1) / 6, 0.0)
    scores = np.sqrt(student_thresholds(thresholds, freedom)) + for_skew
    shortfall = ratio(scores**2 * variances, gaps**2, np.inf)

    shares = ratio(shown + hidden, variances[..., None])
    blame = np.where(shortfall[..., None] >= 1, shares, 0.0).max(axis=-2)
    blamed = (blame > 0) & (blame >= BLAMED_SHARE * blame.max(axis=-1, keepdims=True))
    growth = np.minimum(shortfall.max(axis=-1, keepdims=True), MOST_GROWTH)

    in_burn_in = (counts < guard.needed) & (guard.hidden > 0)
    if_blamed = np.ceil(counts * growth)
    if_blamed = np.where(in_burn_in, np.minimum(if_blamed, guard.needed), if_blamed)
    if_blocking = np.where(in_burn_in, guard.needed, counts * MOST_GROWTH)

    blocked = blocking.any(axis=-1, keepdims=True)
    chosen = np.where(blocked, blocking, blamed)
    totals = np.minimum(np.where(blocked, if_blocking, if_blamed), MAX_SAMPLES)
    return np.where(chosen, np.maximum(totals - counts, 1), 0).astype(np.int64)


def design_variances(variances: Floats, seen: Batch, outcome_range: Floats) -> Floats:
    """`(K,)` the variances by which to split the next users, where few users make the outcome.

    An arm that has missed its large outcomes looks both worse and quieter. A design that believed
    its variance would give it few users, and so let the error last. So each variance is moved
    towards the largest, until enough users have come to show that it really is smaller.

    At the noisiest arm, let the mean lie `r` from the nearer end of the range, with the variance
    `v`. A share `q = r² / (r² + v)` of users with equal outcomes would give both (Kish's effective
    sample size). An arm of `n` users would then have had `k = n·q` such events, and its own
    variance gets the weight `k / (k + TRUSTED_EVENTS)`. With no end to the range, it gets all.

    Args:
        seen: The pulls as they were drawn.
        outcome_range: `(2,)` the lowest and the highest outcome. Either may be infinite.
    """
    noisiest = variances.argmax(axis=-1, keepdims=True)
    mean = pick(seen.y_means, noisiest)
    spread = pick(ratio(seen.scatter[..., -1, -1], seen.counts), noisiest)
    reach = np.abs(mean - outcome_range).min(axis=-1, keepdims=True)
    events = seen.counts / (1 + ratio(spread, reach**2))

    distrust = np.where(np.isinf(reach), 0.0, TRUSTED_EVENTS / (events + TRUSTED_EVENTS))
    return variances + distrust * (variances.max(axis=-1, keepdims=True) - variances)


def quiet_arms(contrasts: Contrasts, sample: Sample, thresholds: Floats, rarest: float) -> Floats:
    """`(m,)` the variance to add in place of the guard, where no more users can be waited for.

    A small arm that looks quieter than the rest may only have missed its rare events. So each
    contrast's variance is worked out again, with one pooled variance for the arms that it compares,
    and the larger result counts. With two arms of equal size, the results are the same.

    A variance that `k = rarest·users` events make has a standard error of `1/√k` of itself. That is
    taken of the pooled variance, as if the arms were alike. An arm's variance is moved by `z` such
    errors at most, since a larger difference is real.
    """
    counts, variances = sample.counts[..., None, :], sample.variances[..., None, :]
    compared = np.abs(contrasts.weights) * counts
    pooled = ratio(np.vecdot(compared, variances), compared.sum(axis=-1))[..., None]
    standard_errors = pooled / np.sqrt(rarest * np.maximum(counts, 1))
    furthest = np.sqrt(thresholds)[..., None] * standard_errors
    changes = np.clip(pooled - variances, -furthest, furthest)
    added = np.maximum(np.vecdot(contrasts.unit_variances, changes), 0.0)
    return np.where(sample.yes_no[..., None], 0.0, added)
