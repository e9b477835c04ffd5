"""How to split the next users, and how many more are needed.

A *spare arm* is an encouragement beyond the one that each treatment needs. It implies an estimate
of its own, so it can test the model. An arm that gets no encouragement does that best.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from agents.design import apportion
from agents.inference.allocation import LEAST_GAP_ERRORS, hardness_shares, over_gaps, segment_shares
from agents.inference.rare_users import design_variances
from cpet_gym.stats import iv
from cpet_gym.support.arrays import Floats, Ints, ratio
from cpet_gym.support.errors import InputError
from evaluation.analysis.decide import Comparison, Decision
from evaluation.analysis.fit.estimates import Estimates
from evaluation.analysis.fit.everyone import ForEveryone
from evaluation.analysis.fit.sandwich import TSLS
from evaluation.analysis.log.labels import no_offer

LEAST_SHARE = 0.2
"""By default, each encouragement keeps this much of an even share of every batch."""

SPARE_SHARE = 0.5
"""A spare arm with no encouragement keeps this much of an even share. The test that it allows is
only as sharp as its own mean."""


class NextBatch(NamedTuple):
    """The next users, by encouragement.

    Attributes:
        by_segment: The same for each segment's expected users. Empty without segments.
        spare: The advice on a spare arm, as `spare_arm` gives it.
    """

    users: dict[str, int]
    by_segment: dict[str, dict[str, int]]
    spare: dict[str, Any] | None


def next_batch(comparison: Comparison, decision: Decision) -> NextBatch:
    """How to split the further users, if any are asked for. A label like a slip has no part.

    While the data are in doubt, so is any design that rests on them, and the split is even.
    """
    if comparison.options.next is None:
        return NextBatch({}, {}, None)
    users = int(min(comparison.options.next, comparison.options.remaining(comparison.log.rows)))
    nobody = dict.fromkeys(comparison.log.encouragements, 0)
    for flaw in decision.standing:
        if flaw.name == "rare-label" and flaw.repaired is not None:
            comparison = Comparison(flaw.repaired(), comparison.options)
    labels, segment = comparison.log.encouragements, comparison.rows.segment
    wanted = _soonest_shares(comparison, even=bool(decision.blocking))
    counts = _next_counts(comparison, wanted, users)

    def by_label(row: Ints) -> dict[str, int]:
        return nobody | dict(zip(labels, row.tolist(), strict=True))

    by_segment = dict(zip(segment.labels if segment else (), map(by_label, counts), strict=False))
    return NextBatch(by_label(counts.sum(axis=0)), by_segment, _spare_advice(comparison, wanted))


def spare_of(labels: Sequence[str], treatments: int) -> int | None:
    """The arm that gets no encouragement, if there is one and an arm to spare."""
    return no_offer(labels) if len(labels) > treatments else None


def least_shares(
    min_share: float | None, labels: Sequence[str], treatments: int, prices: Floats | None = None
) -> Floats:
    """`(K,)` each encouragement's least share. A given `min_share` holds for a spare too.

    With `prices`, the default for a dear encouragement is that part of an even share of the money.
    """
    size = len(labels)
    if min_share is not None:
        if min_share * size > 1 + 1e-9:
            raise InputError(
                f"min_share is {min_share:g}, but {size} encouragements can have at most "
                f"{1 / size:.4g} each"
            )
        return np.full(size, min_share)
    least = np.full(size, LEAST_SHARE / size)
    spare = spare_of(labels, treatments)
    if spare is not None:
        least[spare] = SPARE_SHARE / size
    return least if prices is None else least * np.minimum(1 / prices / np.mean(1 / prices), 1.0)


def raised(shares: Floats, least: float | Floats) -> Floats:
    """`shares`, with the small ones raised to `least` and the others scaled down to pay for it.

    >>> raised(np.array([0.0, 0.25, 0.75]), 0.2).round(3).tolist()
    [0.2, 0.2, 0.6]
    """
    floors = np.broadcast_to(least, shares.shape)
    # Those that are furthest above their floors are the last to reach them.
    order = np.argsort(-ratio(shares, floors, np.inf), axis=-1)
    scaled = np.take_along_axis(shares, order, axis=-1).cumsum(axis=-1)
    freed = np.take_along_axis(floors, order, axis=-1).cumsum(axis=-1)
    scales = ratio(1 - (freed[..., -1:] - freed), scaled, np.inf)
    return np.maximum(shares * scales.min(axis=-1, keepdims=True), floors)


def spare_arm(
    labels: Sequence[str],
    treatments: int,
    wanted: Floats,
    least: Floats,
    users_for: Callable[[Floats], float],
    sizes: Floats | None = None,
) -> dict[str, Any]:
    """Which spare arm to keep or to add, its share, and the further users that it costs.

    Args:
        wanted, least: `(K,)` the split that would be soonest, and the least shares.
        users_for: Gives a number in proportion to the users that a split needs.
        sizes: `(S,)` the segments' shares of the users, if `wanted` has a row for each.
    """
    spare = spare_of(labels, treatments)
    if spare is None:
        share = SPARE_SHARE / (len(labels) + 1)
        extra = share / (1 - share)  # If its users told nothing about the effects.
        what = "Add a spare arm: one that gets no encouragement."
        if len(labels) > treatments:
            what = (
                "There is a spare arm, but none is named like one that gets no encouragement. "
                "Such an arm tests the most, so add one if it is lacking."
            )
        elif no_offer(labels) is not None:
            what = (
                "Add a spare arm: one more encouragement, which is much stronger or weaker than "
                "the others."
            )
        advice = (
            f"{what} It can show that an encouragement moves the outcome by itself, or that "
            f"effects differ between users. With {share:.0%} of the users, it costs at most about "
            f"{extra:.0%} more of them."
        )
        return {"encouragement": None, "share": share, "extra_users": extra, "advice": advice}

    shares = raised(wanted, least)
    without = raised(wanted, np.where(np.arange(len(least)) == spare, 0.0, least))
    extra = max(users_for(shares) / users_for(without) - 1, 0.0)
    cost = f"costs about {extra:.0%} more users" if round(extra, 2) else "costs no more users"
    share = float(shares[spare] if sizes is None else sizes @ shares[:, spare])
    advice = (
        f"Keep {labels[spare]!r} in every batch, with {share:.0%} of the users for now. "
        f"With a spare arm, the assumptions can be tested. Keeping it {cost}."
    )
    return {"encouragement": labels[spare], "share": share, "extra_users": extra, "advice": advice}


def _spare_advice(comparison: Comparison, wanted: Floats) -> dict[str, Any] | None:
    """`spare_arm` for a log's next batch. None where there is no model of uptake to test."""
    if not comparison.rows.has_uptake or comparison.leader is None:
        return None

    def users_for(shares: Floats) -> float:
        gaps = np.maximum(comparison.gaps, LEAST_GAP_ERRORS * comparison.errors)
        return float((_variances(comparison, shares) / gaps**2).max())

    labels, d = comparison.log.encouragements, len(comparison.log.treatments)
    return spare_arm(labels, d, wanted, _least(comparison), users_for, _sizes(comparison))


def _least(comparison: Comparison) -> Floats:
    labels, options = comparison.log.encouragements, comparison.options
    d = len(comparison.log.treatments)
    return least_shares(options.min_share, labels, d, options.prices(labels))


def _sizes(comparison: Comparison) -> Floats:
    """`(S,)` the segments' shares of the users. A log without segments counts as one."""
    rows = comparison.rows
    return np.ones(1) if rows.segment is None else rows.users(rows.segment) / rows.log.rows


def _soonest_shares(comparison: Comparison, even: bool) -> Floats:
    """`(S, K)` the splits that separate the leader with the fewest users, or the least money.

    With segments, they serve the verdict for everyone while that is open, and then each one's own.
    """
    found, labels = comparison.estimates, comparison.log.encouragements
    sizes, owed = _sizes(comparison), comparison.owed_by_segment
    evenly = np.full(owed.shape, 1 / len(labels))
    if even:
        return evenly
    if isinstance(found, ForEveryone) and (comparison.won or not found.identified):
        return _each_by_itself(comparison, found)
    if comparison.leader is None:
        return evenly
    if owed.any():
        return np.where(owed.any(axis=1, keepdims=True), ratio(owed, owed.sum(1)[:, None]), evenly)

    gaps, errors = comparison.gaps, comparison.errors
    arms, directions = [], []
    for own, columns in _parts(found):
        uptake, variances = _arms(own, found)
        rows = own.fit.rows
        variances = design_variances(variances, rows.batch, rows.centred_range)
        arms.append(np.zeros((len(labels), len(found.ranking))))
        arms[-1][columns] = uptake / np.sqrt(variances)[:, None]
        directions.append(over_gaps(own.treatments.directions[own.leads], gaps, errors))
    # Uptake sums to one, so a design for differences already leaves the batch's level free.
    prices = comparison.options.prices(labels)
    if len(sizes) > 1:
        shares = segment_shares(np.array(arms), np.array(directions), sizes, prices, True)[0]
    elif prices is None:
        shares = hardness_shares(arms[0], directions[0])[None]
    else:
        shares = hardness_shares(arms[0] / np.sqrt(prices)[:, None], directions[0])[None] / prices
        shares /= shares.sum()
    if np.isinf(comparison.margins).any():
        # The first stage is in doubt, and with it these shares.
        shares = (shares + evenly) / 2
    return shares


def _each_by_itself(comparison: Comparison, found: ForEveryone) -> Floats:
    """`(S, K)` each segment's split for its own verdict. It is even where that is far off."""
    rows, size = comparison.rows, len(comparison.log.encouragements)
    shares = np.full((len(found.labels), size), 1 / size)
    for row, label, columns in zip(shares, found.labels, found.columns, strict=True):
        if label not in found.lacking:
            row[:] = 0.0
            own = Comparison(rows.in_segment(label), comparison.options)
            row[columns] = _soonest_shares(own, even=False)[0]
    return shares


def _next_counts(comparison: Comparison, wanted: Floats, users: int) -> Ints:
    """`(S, K)` the next batch. Rounding takes nobody from a least share, if there are enough."""
    least, sizes = _least(comparison), apportion(_sizes(comparison), users)[:, None]
    shares = raised(wanted, least)
    floors = np.ceil(least * sizes - 1e-9).astype(np.int64)
    floors = np.minimum(floors, sizes // shares.shape[1])
    rest = sizes[:, 0] - floors.sum(axis=1)
    return floors + apportion(np.maximum(shares * sizes - floors, 1e-12), rest)


def users_needed(comparison: Comparison) -> int | None:
    """Roughly how many more users would settle it, if the estimates hold. None for a tie."""
    if comparison.leader is None or comparison.disputed:
        return None
    if comparison.separated:
        return int(comparison.owed.sum())
    found, users = comparison.estimates, comparison.log.rows
    if comparison.scores.min() < 1e-3 or comparison.too_few:
        return None
    past = found.treatments.sample.counts.reshape(comparison.owed_by_segment.shape)
    worth = _variances(comparison, past / past.sum(axis=1, keepdims=True))
    splits = raised(_soonest_shares(comparison, even=False), _least(comparison))
    worth /= _variances(comparison, splits)
    more = 0.0
    for _ in range(4):
        level = comparison.options.level(round(min(users + more, 1e18)), len(found.ranking))
        short = ((level / comparison.scores**2 - 1) / worth).max()
        # A bounded interval also needs a first stage that passes at the same level.
        more = users * max(short, level / max(comparison.strength.statistic, 1e-6) - 1, 0.05)
    return int(float(f"{math.ceil(more):.2g}"))


def _parts(found: Estimates) -> list[tuple[Estimates, Any]]:
    """Each segment's estimates, and which of the log's encouragements it has."""
    if isinstance(found, ForEveryone):
        return list(zip(found.parts, found.columns, strict=True))
    return [(found, slice(None))]


def _arms(own: Estimates, whole: Estimates) -> tuple[Floats, Floats]:
    """`(K, d)` each encouragement's uptake in the average stratum, and `(K,)` its noise.

    The noise of one segment is given in units of the mean over all.
    """
    pooled = max(np.mean([part.sandwich.pooled[TSLS] for part, _ in _parts(whole)]), 1e-200)
    return own.uptake(), np.maximum(own.sandwich.noise[:, TSLS] / pooled, 0.25)


def _variances(comparison: Comparison, shares: Floats) -> Floats:
    """`(d − 1,)` the variance of each of the leader's leads from one user, at `(S, K)` shares."""
    found, total = comparison.estimates, 0.0
    for (own, columns), split, size in zip(_parts(found), shares, _sizes(comparison), strict=True):
        uptake, noise = _arms(own, found)
        weights = split[columns] / noise
        root = iv.solve(iv.weigh(weights, iv.centre(weights, uptake))[:, 1:]).root
        total += size * ((own.treatments.directions[own.leads, 1:] @ root) ** 2).sum(axis=1)
    return np.maximum(total, 1e-200)
