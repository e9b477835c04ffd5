"""`analyze`: the steps from an experiment's log to a verdict, in order.

1. `settings` holds the checked arguments.
2. `loading` reads the rows. It cleans them with `prepare`, `users`, `timeline` and `periods`.
3. `checks` looks for signs of a broken experiment.
4. `fit` estimates the effects and their variances.
5. `decide` applies the stopping rule, and weighs the failed checks.
6. `next_batch` splits the next users.
7. `present` puts it all in figures, words, a page and a picture, with the verdict's assumptions.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from agents.inference.rare_users import RAREST
from cpet_gym.support import checks as arguments
from cpet_gym.support.errors import InputError
from evaluation.analysis.decide import Comparison, decide
from evaluation.analysis.loading import FLAG_NAMES, Loaded, LogFlags, load
from evaluation.analysis.next_batch import NextBatch, next_batch, users_needed
from evaluation.analysis.present import wording
from evaluation.analysis.present.findings import gather
from evaluation.analysis.present.notes import notes
from evaluation.analysis.result import Analysis, UnidentifiedLogError
from evaluation.analysis.settings import Settings
from evaluation.support import disk

MAX_NEXT = 10**12


def analyze(
    log: Any = None,
    *,
    encouragement: Any = "encouragement",
    treatment: Any = "treatment",
    outcome: Any = "outcome",
    count: Any = None,
    period: Any = None,
    strata: Any = None,
    covariate: Any = None,
    cluster: Any = None,
    weight: Any = None,
    segment: Any = None,
    sd: Any = None,
    totals: bool = False,
    sum_by: Any = None,
    first_by: Any = None,
    dose: bool = False,
    window: Any = None,
    as_of: Any = None,
    good: Any = None,
    blank_outcome: Any = None,
    blank_treatment: Any = None,
    cap: float | Sequence[float] | None = None,
    drop: Any = None,
    merge: str | Sequence[str] | Mapping[Any, Any] | None = None,
    planned: str | Mapping[str, float] | None = None,
    accept: str | Sequence[str] | None = None,
    minimize: bool = False,
    delta: float = 0.1,
    tolerance: float = 0.0,
    horizon: int | None = None,
    final: bool = False,
    rarest: float = RAREST,
    burn_in: int | None = None,
    next: int | None = None,
    min_share: float | None = None,
    costs: Any = None,
    history: bool = False,
    html: str | os.PathLike[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    force: bool = False,
) -> Analysis:
    """Estimates, checks, a verdict and the next batch, from an experiment's log. It keeps no state.

    Args:
        log: A file, a data frame, a mapping of columns or an `ExperimentLog`. Leave it out to pass
            the columns themselves, as arrays, in place of their names.
        encouragement, treatment: What each user was offered, and took: a column of labels, or a
            list of one 0/1 column for each arm. With `treatment=""`, or no such column, the
            encouragements themselves are compared.
        outcome: The column to make high, or low with `minimize`.
        count: The users that a row stands for. By default a column named `count`; `""` for none.
        period: When the user was assigned. By default a column named `period` or `batch`; `""` for
            none. Encouragements are compared only within a period.
        strata: One or more columns. Each combination of these and the period has its own effect.
        covariate: One or more columns measured before the encouragement: numbers or categories.
        cluster: Rows that share this column's value are not independent.
        weight: Sampling weights.
        segment: The kind of user, known before the encouragement. Effects may differ along it. Each
            segment gets its own verdict, and the main one is for their mean.
        sd: A row is a group's mean, and this column holds its users' standard deviation.
        totals: A row is a group's total: of a yes/no outcome, or with `sd`, of any other.
        sum_by: The user's id, where each has several rows. Their outcomes are added up, and all
            else is taken from the first.
        first_by: The same, but only the first row is kept.
        dose: The treatment is an amount. Estimate the effect of one unit.
        window: How long an outcome takes to settle, as in `"14d"`. Newer users are left out.
        as_of: When the outcomes were recorded. By default, at the last assignment.
        good: The value of a two-valued text outcome that counts as 1.
        blank_outcome, blank_treatment: What a blank means, where it is not "unknown".
        cap: Cap the outcome at this quantile of all rows; from below if it is under 0.5.
        drop: One or more encouragements, treatments or segments whose rows are left out.
        merge: One or more labels to read as another, as in `"trial=free"`, or a mapping of them.
        planned: The split that was meant, as in `"mail=1,none=1"`, to check the log against.
        accept: One or more checks that are still reported, but no longer hold back the verdict.
        minimize: Whether a lower outcome is better.
        delta: The accepted chance of ever naming a wrong winner, however often one looks.
        tolerance: Accept a winner that is within this much of the best, so that ties end.
        horizon: The most users there will ever be. It narrows the intervals.
        final: The experiment is over and this is its only look: give `1 − delta` intervals.
        rarest: Name no winner until a group of users this rare would have been met.
        burn_in: In place of `rarest`, the users that each needed encouragement must have.
        next: Split this many further users among the encouragements.
        min_share: The least share of those for each. By default, a fifth of an even share.
        costs: What each encouragement costs for one user, as in `"mail=0.5,none=0"`. The next split
            is then the cheapest, and the roll-out's gain is set beside its cost.
        history: Also work out the evidence as it stood after each period.
        html: Write one page to this file. It implies `history`.
        encoding, decimal, sheet: As for `cpet_gym.files.read_log`.
        force: Let the page replace a file that cpet-gym did not write. It never replaces the log.

    Raises:
        NotIdentifiedError: The log cannot tell the treatments apart. The error's `analysis` still
            compares the encouragements. If some segment can, the analysis is returned instead.
        InputError: An argument or the log is at fault.

    >>> found = analyze(
    ...     encouragement=["mail", "mail", "none", "none"], treatment=["pro", "free"] * 2,
    ...     outcome=[1, 0, 1, 0], count=[700, 300, 200, 800], next=100)
    >>> found.leader, found.verdict, sum(found.next.values())
    ('pro', 'winner', 100)
    """
    given = locals()
    flags = LogFlags(**{name: given[name] for name in FLAG_NAMES})
    settings = Settings(minimize, delta, tolerance, burn_in, rarest, horizon, final, min_share)
    more = None if next is None else arguments.integer("next", next, 0, MAX_NEXT)
    if settings.final and (more is not None or horizon is not None):
        other = "horizon" if more is None else "next"
        raise InputError(f"final says that the experiment is over, so leave out {other}")
    history = arguments.flag("history", history) or html is not None
    outputs = disk.Outputs(force, disk.files_among(log))
    if html is not None:
        outputs.check(disk.as_file(html))

    loaded = load(log, flags)
    settings.check_horizon(loaded.rows.log.rows)
    settings = settings.with_costs(costs, loaded.rows.encouragement.labels)
    analysis = conclude(Comparison(loaded.rows, settings), loaded, more, history=history)
    analysis = replace(analysis, inputs=outputs.inputs)
    if html is not None:
        analysis.write_html(html, force=force)
    some_segment_is = any(found["differences"] for found in analysis.segments.values())
    if analysis.verdict == "not-identified" and not some_segment_is:
        raise UnidentifiedLogError(wording.unidentified(loaded.rows), analysis)
    return analysis


def conclude(
    comparison: Comparison, loaded: Loaded, more: int | None, *, history: bool
) -> Analysis:
    """Reach the verdict, split the next users, and gather all that was found.

    Args:
        more: The size of the next batch, or None for no batch.
        history: Whether to work out the evidence after each period too.
    """
    decision = decide(comparison, loaded.flaws, loaded.accepted)
    needed = users_needed(comparison) if decision.verdict == "continue" else None
    batch = NextBatch({}, {}, None)
    if more is not None:
        batch = next_batch(comparison, decision.standing, more, bool(decision.blocking))
    findings = gather(
        comparison,
        decision,
        loaded,
        batch=batch,
        needed=needed,
        notes=list(notes(comparison, more, loaded.planned)),
        with_history=history,
    )
    return Analysis(**vars(findings))
