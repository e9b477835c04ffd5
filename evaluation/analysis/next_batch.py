"""How to split the next users, and how many more are needed.

A *spare arm* is an encouragement beyond the one that each treatment needs. It implies an estimate
of its own, so it can test the model. An arm that gets no encouragement does that best.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from agents.design import apportion
from agents.inference.allocation import LEAST_GAP_ERRORS, hardness_shares, over_gaps
from agents.inference.rare_users import design_variances
from cpet_gym.stats import iv
from cpet_gym.support.arrays import Floats, ratio
from cpet_gym.support.errors import InputError
from evaluation.analysis.checks import Flaw
from evaluation.analysis.decide import Comparison
from evaluation.analysis.labels import no_offer

LEAST_SHARE = 0.2
"""By default, each encouragement keeps this much of an even share of every batch."""

SPARE_SHARE = 0.5
"""A spare arm with no encouragement keeps this much of an even share. The test that it allows is
only as sharp as its own mean."""


def next_batch(
    comparison: Comparison, flaws: list[Flaw], users: int, doubtful: bool
) -> tuple[dict[str, int], dict[str, Any] | None]:
    """The next batch, and the advice on a spare arm. A label that looks like a slip has no part.

    While the data are `doubtful`, so is any design that rests on them, and the split is even.
    """
    users = int(min(users, comparison.settings.remaining(comparison.log.rows)))
    nobody = dict.fromkeys(comparison.log.encouragements, 0)
    for flaw in flaws:
        if flaw.name == "rare-label" and flaw.repaired is not None:
            comparison = Comparison(flaw.repaired(), comparison.settings)
    return nobody | next_split(comparison, users, doubtful), spare_advice(comparison, doubtful)


def least_share(min_share: float | None, size: int) -> float:
    """The least share of each of `size` encouragements."""
    if min_share is not None and min_share * size > 1 + 1e-9:
        raise InputError(
            f"min_share is {min_share:g}, but {size} encouragements can have at most "
            f"{1 / size:.4g} each"
        )
    return LEAST_SHARE / size if min_share is None else min_share


def spare_of(labels: Sequence[str], treatments: int) -> int | None:
    """The arm that gets no encouragement, if there is one and an arm to spare."""
    return no_offer(labels) if len(labels) > treatments else None


def least_shares(min_share: float | None, labels: Sequence[str], treatments: int) -> Floats:
    """`(K,)` each encouragement's least share. A given `min_share` holds for a spare too."""
    least = np.full(len(labels), least_share(min_share, len(labels)))
    spare = spare_of(labels, treatments)
    if spare is not None and min_share is None:
        least[spare] = SPARE_SHARE / len(labels)
    return least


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
) -> dict[str, Any]:
    """Which spare arm to keep or to add, its share, and the further users that it costs.

    Args:
        wanted, least: `(K,)` the split that would be soonest, and the least shares.
        users_for: Gives a number in proportion to the users that a split needs.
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
    advice = (
        f"Keep {labels[spare]!r} in every batch, with {shares[spare]:.0%} of the users for now. "
        f"With a spare arm, the assumptions can be tested. Keeping it {cost}."
    )
    share = float(shares[spare])
    return {"encouragement": labels[spare], "share": share, "extra_users": extra, "advice": advice}


def spare_advice(comparison: Comparison, even: bool) -> dict[str, Any] | None:
    """`spare_arm` for a log's next batch. None where there is no model of uptake to test."""
    if not comparison.rows.has_uptake or comparison.leader is None:
        return None

    def users_for(shares: Floats) -> float:
        gaps = np.maximum(comparison.gaps, LEAST_GAP_ERRORS * comparison.errors)
        return float((_variances(comparison, shares) / gaps**2).max())

    log, wanted = comparison.log, _soonest_shares(comparison, even)
    return spare_arm(log.encouragements, len(log.treatments), wanted, _least(comparison), users_for)


def next_shares(comparison: Comparison, even: bool = False) -> Floats:
    """`(K,)` the split that separates the leader soonest, with every least share kept."""
    return raised(_soonest_shares(comparison, even), _least(comparison))


def _least(comparison: Comparison) -> Floats:
    log = comparison.log
    return least_shares(comparison.settings.min_share, log.encouragements, len(log.treatments))


def _soonest_shares(comparison: Comparison, even: bool) -> Floats:
    """`(K,)` the split that separates the leader soonest, comparing users only within the batch."""
    found, size = comparison.estimates, len(comparison.log.encouragements)
    if even or comparison.leader is None:
        return np.full(size, 1 / size)
    if comparison.owed.any():
        return comparison.owed / comparison.owed.sum()
    leads = found.treatments.directions[found.leads]
    directions = over_gaps(leads, comparison.gaps, comparison.errors)
    uptake, variances = _arms(comparison)
    rows = found.fit.rows
    variances = design_variances(variances, rows.batch, rows.centred_range)
    # Uptake sums to one, so a design for differences already leaves the batch's level free.
    shares = hardness_shares(uptake / np.sqrt(variances)[:, None], directions)
    if np.isinf(comparison.margins).any():
        # The first stage is in doubt, and with it these shares.
        shares = (shares + 1 / size) / 2
    return shares


def next_split(comparison: Comparison, users: int, even: bool = False) -> dict[str, int]:
    """`users` in those shares. Rounding takes nobody from a least share, if there are enough."""
    shares, labels = next_shares(comparison, even), comparison.log.encouragements
    floors = np.ceil(_least(comparison) * users - 1e-9).astype(np.int64)
    floors = np.minimum(floors, users // len(labels))
    rest = apportion(np.maximum(shares * users - floors, 1e-12), users - int(floors.sum()))
    return dict(zip(labels, (floors + rest).tolist(), strict=True))


def users_needed(comparison: Comparison) -> int | None:
    """Roughly how many more users would settle it, if the estimates hold. None for a tie."""
    if comparison.leader is None or comparison.disputed:
        return None
    if comparison.separated:
        return int(comparison.owed.sum())
    found, users = comparison.estimates, comparison.log.rows
    if comparison.scores.min() < 1e-3 or comparison.too_few:
        return None
    past = _variances(comparison, comparison.log.counts.sum(axis=1) / users)
    worth = past / _variances(comparison, next_shares(comparison))
    more = 0.0
    for _ in range(4):
        level = comparison.settings.level(round(min(users + more, 1e18)), len(found.ranking))
        short = ((level / comparison.scores**2 - 1) / worth).max()
        # A bounded interval also needs a first stage that passes at the same level.
        more = users * max(short, level / max(comparison.strength.statistic, 1e-6) - 1, 0.05)
    return int(float(f"{math.ceil(more):.2g}"))


def _arms(comparison: Comparison) -> tuple[Floats, Floats]:
    """`(K, d)` each encouragement's uptake in the average stratum, and `(K,)` its noise."""
    found = comparison.estimates
    pooled = max(found.sandwich.pooled[1], 1e-200)
    return found.uptake(), np.maximum(found.sandwich.noise[:, 1] / pooled, 0.25)


def _variances(comparison: Comparison, shares: Floats) -> Floats:
    """`(d − 1,)` the variance of each of the leader's leads from one user, at these shares."""
    found, (uptake, noise) = comparison.estimates, _arms(comparison)
    weights = shares / noise
    root = iv.solve(iv.weigh(weights, iv.centre(weights, uptake))[:, 1:]).root
    return np.maximum(
        ((found.treatments.directions[found.leads, 1:] @ root) ** 2).sum(axis=1), 1e-200
    )
