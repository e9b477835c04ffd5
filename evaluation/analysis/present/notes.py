"""The notes of an analysis: what was assumed or changed, and where simpler readings disagree."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from agents.estimators import promoted_targets
from agents.inference.rare_users import DOUBTFUL
from cpet_gym.files.messages import flag
from cpet_gym.stats.grouping import Factor
from evaluation.analysis.checks.assignment import (
    ALARM,
    blank_advice,
    clumping,
    split_along,
    tabulated,
)
from evaluation.analysis.decide import Comparison
from evaluation.analysis.fit.estimates import naive_means
from evaluation.analysis.fit.everyone import ForEveryone
from evaluation.analysis.log.rows import Rows
from evaluation.analysis.log.timeline import time_of
from evaluation.analysis.present.terms import Names, listed

FEW_CLUSTERS = 50

MANY_BLANKS = 0.05
MANY_UNMATCHED = 0.1
"""The shares of users that earn a note: dropped for a blank, and with nobody to compare with."""


def notes(comparison: Comparison) -> Iterator[str]:
    """All the notes."""
    rows, found, options = comparison.rows, comparison.estimates, comparison.options
    yield from rows.log.losses()
    yield from on_the_data(rows)
    yield from _unmatched(comparison)
    if found.constant:
        return
    if not (options.has("planned") or found.adjusted) and _nearly_even(rows):
        even = ",".join(f"{name}=1" for name in rows.encouragement.labels[:8])
        yield (
            "The split is nearly even, but further off than chance explains. If it was meant to be "
            f"even, users were lost: check with {flag('planned', even)}."
        )
    if rows.cluster is not None and found.sandwich.units < FEW_CLUSTERS:
        yield (
            f"With {found.sandwich.units} clusters, the standard errors are likely too small. The "
            "intervals and the verdict allow for that."
        )
    if isinstance(found, ForEveryone) and found.crossed:
        yield (
            "Some clusters have users of several segments, so the errors for everyone are the "
            "largest that they could be."
        )
    if _split_by_segment(rows):
        yield (
            f"The split differs with {rows.name('segment')!r}. That is fine if you assigned it so, "
            "as --next does. If not, the column was probably set after the encouragement, which "
            "biases the estimates: leave out --segment."
        )
    apart = sorted({*range(len(rows.encouragement.labels))} - {*found.arm_ranking.tolist()})
    if apart:
        yield (
            f"{listed([rows.encouragement.labels[i] for i in apart])} cannot be compared with the "
            "other encouragements within the strata and covariates, so no mean is given."
        )
    if _unbalanced(comparison):
        yield (
            "The covariates differ between the encouragements by more than chance. If one was "
            "measured after the encouragement, it biases the estimates: leave it out."
        )
    if comparison.leader is not None:
        yield from _disagreements(comparison)
    if options.next is not None:
        yield from _next(comparison, options.next)


def _split_by_segment(rows: Rows) -> bool:
    if rows.segment is None or len(rows.segment.labels) < 2:
        return False
    return split_along(replace(rows, segment=None), rows.segment, clumping(rows)) < ALARM


def _unbalanced(comparison: Comparison) -> bool:
    from scipy.special import chdtrc

    fit, units = comparison.estimates.fit, comparison.estimates.sandwich.units
    df = len(fit.controls) * (len(comparison.log.encouragements) - 1)
    return bool(df and chdtrc(df, units * fit.imbalance) < 1e-6)


def _nearly_even(rows: Rows) -> bool:
    from scipy.special import chdtrc

    users = rows.log.counts.sum(axis=1)
    off = users / users.mean() - 1
    return bool(np.abs(off).max() < 0.15 and chdtrc(len(off) - 1, users.mean() * off @ off) < 1e-4)


def _unmatched(comparison: Comparison) -> Iterator[str]:
    fit, rows = comparison.estimates.fit, comparison.rows
    if not fit.level_free:
        return
    users = tabulated(rows, fit.strata, len(fit.masses))[0]
    alone = users[np.count_nonzero(users, axis=1) == 1].sum()
    if alone > MANY_UNMATCHED * users.sum():
        yield (
            f"{alone:,.0f} users are in a period or a stratum that has only one encouragement, so "
            "they add almost nothing. If the split did not depend on so fine a column, use a "
            "coarser one."
        )


def on_the_data(rows: Rows) -> Iterator[str]:
    """The notes that need no fit."""
    if not rows.has_uptake:
        yield (
            f"No column says what users took, so this compares the values of "
            f"{rows.name('encouragement')!r} themselves (intent to treat). If there is such a "
            "column, name it with --treatment."
        )
    yield from rows.notes
    remedies = {
        "treatment": blank_advice(rows),
        "outcome": "If a blank does not mean unknown, say what it means, as in --blank-outcome 0.",
    }
    for role, remedy in remedies.items():
        blanks = sum(rows.missing.get(role, {}).values())
        if blanks > MANY_BLANKS * rows.log.rows:
            yield f"{blanks:,} users with a blank {rows.name(role)!r} were dropped. {remedy}"
    for role in sorted(rows.missing.keys() - {"encouragement", "treatment", "outcome", "value"}):
        yield f"{sum(rows.missing[role].values()):,} users were dropped for a blank {role}."
    for name, column in rows.covariates.items():
        blanks = 0 if isinstance(column, Factor) else int(np.isnan(column).sum())
        if blanks:
            yield (
                f"The covariate {name!r} is blank in {blanks:,} rows. They are kept, and being "
                "blank has an effect of its own."
            )


def _disagreements(comparison: Comparison) -> Iterator[str]:
    """Where the simpler readings disagree with 2SLS, and where the model looks wrong."""
    log, found, rows = comparison.log, comparison.estimates, comparison.rows
    names = Names.of(rows)
    leader = names.treatment(comparison.leader or "")
    naive = int((comparison.options.sign * naive_means(rows, 0)).argmax())
    if naive != found.ranking[0]:
        method, cause = "2SLS", "what a treatment does with who chooses it"
        if not rows.has_uptake:
            method, cause = "the adjusted comparison", "what an offer does with who was given it"
        yield (
            f"Naive means pick {names.treatment(log.treatments[naive])}, but {method} picks "
            f"{leader}. Naive means mix {cause}."
        )
    if len(found.arm_ranking) > 1 and np.ptp(found.fit.itt):
        # Among graded encouragements, one promotes a treatment only relative to another: the worst.
        extremes = found.arm_ranking[[0, -1]]
        promoted = promoted_targets(found.fit.uptake[extremes], np.eye(len(log.treatments)))[0]
        if promoted != found.ranking[0]:
            yield (
                f"Intent to treat picks {names.encouragements([log.encouragements[extremes[0]]])}, "
                f"which promotes {names.treatment(log.treatments[promoted])}, but 2SLS picks "
                f"{leader}. Intent to treat finds the best encouragement, not the best treatment."
            )
    p = 1.0 if comparison.agreement is None else comparison.agreement["p_value"]
    if p < DOUBTFUL:
        yield (
            f"The encouragements disagree about the effects (p = {p:.2g}). One may move the "
            "outcome by itself, or effects may differ between users. Either undermines the "
            "estimates and the verdict."
        )


def _next(comparison: Comparison, asked: int) -> Iterator[str]:
    rows = comparison.rows
    left = comparison.options.remaining(rows.log.rows)
    if left < asked:
        yield f"The horizon leaves {left:,} more users, so the next batch has only those."
    time = time_of(rows)
    if time is not None and time[0] not in rows.suspects:
        return
    remedy = "add a column named 'period': 1 for the rows so far, 2 for the next batch, and so on"
    if time is not None:
        remedy = f"pass {flag('period', time[0])}"
    yield (
        f"Before you change the split, {remedy}. Encouragements are then compared only within a "
        "period. Otherwise a sale, a trend or a weekend would favour whichever had more users at "
        "the time."
    )
