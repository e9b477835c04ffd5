"""What else a reader should know about an analysis."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from agents.estimators import promoted_targets
from cpet_gym.stats.rows import Factor, Rows
from evaluation.analysis.checks.assignment import is_time
from evaluation.analysis.checks.flaw import flag
from evaluation.analysis.comparison import DOUBTFUL, Comparison
from evaluation.analysis.tables import naive_means
from evaluation.analysis.wording import listed

FEW_CLUSTERS = 50


def notes(comparison: Comparison, asked: int | None, planned: bool) -> Iterator[str]:
    """All the notes, given the size of the next batch and whether a split was `planned`."""
    rows, found = comparison.rows, comparison.estimates
    yield from rows.log.losses()
    yield from _data(rows)
    if found.constant:
        return
    if not (planned or comparison.adjusted) and _nearly_even(rows):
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
    if apart := sorted({*range(len(rows.encouragement.labels))} - {*found.arm_ranking.tolist()}):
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
    if asked is not None:
        yield from _next(comparison, asked)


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


def _data(rows: Rows) -> Iterator[str]:
    if not rows.has_uptake:
        yield (
            f"No column says what users took, so this compares the values of "
            f"{rows.name('encouragement')!r} themselves (intent to treat). If there is such a "
            "column, name it with --treatment."
        )
    yield from rows.notes
    for role, remedy in ("treatment", "LABEL"), ("outcome", "0"):
        if (blanks := sum(rows.missing.get(role, {}).values())) > 0.05 * rows.log.rows:
            yield (
                f"{blanks:,} users with a blank {rows.name(role)!r} were dropped. If a blank does "
                f"not mean unknown, say what it means, as in --blank-{role} {remedy}."
            )
    for role in sorted(rows.missing.keys() - {"encouragement", "treatment", "outcome", "value"}):
        yield f"{sum(rows.missing[role].values()):,} users were dropped for a blank {role}."
    for name, column in rows.covariates.items():
        if not isinstance(column, Factor) and (blanks := int(np.isnan(column).sum())):
            yield (
                f"The covariate {name!r} is blank in {blanks:,} rows. They are kept, and being "
                "blank has an effect of its own."
            )


def _disagreements(comparison: Comparison) -> Iterator[str]:
    """Where the simpler readings disagree with 2SLS, and where the model looks wrong."""
    log, found, name = comparison.log, comparison.estimates, repr(comparison.leader)
    naive = int((comparison.settings.sign * naive_means(comparison.rows, 0)).argmax())
    if naive != found.ranking[0]:
        yield (
            f"Naive means pick {log.treatments[naive]!r}, but 2SLS picks {name}. Naive means mix "
            "what a treatment does with who chooses it."
        )
    if len(found.arm_ranking) > 1 and np.ptp(found.fit.itt):
        # Among graded encouragements, one promotes a treatment only relative to another: the worst.
        extremes = found.arm_ranking[[0, -1]]
        promoted = promoted_targets(found.fit.uptake[extremes], np.eye(len(log.treatments)))[0]
        if promoted != found.ranking[0]:
            yield (
                f"Intent to treat picks {log.encouragements[extremes[0]]!r}, which promotes "
                f"{log.treatments[promoted]!r}, but 2SLS picks {name}. Intent to treat finds the "
                "best encouragement, not the best treatment."
            )
    if comparison.agreement is not None and (p := comparison.agreement["p_value"]) < DOUBTFUL:
        yield (
            f"The encouragements disagree about the effects (p = {p:.2g}). One may move the "
            "outcome by itself, or effects may differ between users. Either undermines the "
            "estimates and the verdict."
        )


def _next(comparison: Comparison, asked: int) -> Iterator[str]:
    rows = comparison.rows
    if (left := comparison.settings.remaining(rows.log.rows)) < asked:
        yield f"The horizon leaves {left:,} more users, so the next batch has only those."
    if rows.period is None:
        times = [name for name, column in rows.suspects.items() if is_time(name, column)]
        if not any(is_time(name, column) for name, column in rows.strata.items()):
            remedy = (
                f"pass {flag('period', times[0])}"
                if times
                else "add a column named 'period': 1 for the rows so far, 2 for the next batch, "
                "and so on"
            )
            yield (
                f"Before you change the split, {remedy}. Encouragements are then compared only "
                "within a period. Otherwise a sale, a trend or a weekend would favour whichever "
                "had more users at the time."
            )
