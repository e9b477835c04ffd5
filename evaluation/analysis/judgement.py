"""Weigh a comparison against the failed checks, and gather all that was found."""

from __future__ import annotations

from typing import Any

from cpet_gym.stats.rows import Rows
from evaluation.analysis import advice, checks, tables, wording
from evaluation.analysis.comparison import Comparison
from evaluation.analysis.findings import Verdict
from evaluation.analysis.notes import notes
from evaluation.analysis.result import Analysis
from evaluation.analysis.rollout import Rollout


def judge(
    comparison: Comparison,
    flaws: list[checks.Flaw],
    accepted: list[str],
    more: int | None,
    *,
    history: bool,
    planned: bool,
) -> Analysis:
    """The analysis, with a split of `more` users. `planned` says that a planned split was given."""
    rows, log, settings = comparison.rows, comparison.log, comparison.settings
    found, strength = comparison.estimates, comparison.strength
    standing = [flaw for flaw in flaws if flaw.name not in accepted]
    choice = Rollout(comparison)
    stakes = [checks.stakes(flaw, comparison, choice) for flaw in standing]
    blocking = [flaw for flaw, (winner, _) in zip(standing, stakes, strict=True) if winner]
    verdict = _verdict(comparison, bool(blocking))
    needed = advice.users_needed(comparison) if verdict == "continue" else None

    differences = tables.differences(comparison)
    lead = None if comparison.leader is None else differences[0]
    naive = (settings.sign * tables.naive_means(rows, 0)).argmax()
    return Analysis(
        rows=log.rows,
        dropped=log.dropped,
        leader=comparison.leader,
        verdict=verdict,
        reason=wording.reason(verdict, comparison, blocking, needed),
        next={} if more is None else _next(comparison, standing, more, bool(blocking)),
        treatments=tables.treatments(comparison),
        encouragements=tables.encouragements(comparison),
        differences=differences,
        strength={**vars(strength), "p_value": strength.p_value, "weak": strength.weak},
        over_identification=comparison.agreement,
        naive_leader=None if found.constant else log.treatments[naive],
        itt_leader=choice.best,
        notes=list(notes(comparison, more, planned)),
        delta=settings.delta,
        tolerance=settings.tolerance,
        minimize=settings.minimize,
        checks=[{"name": flaw.name, "message": flaw.message} for flaw in flaws],
        effect=wording.effect(comparison, lead),
        rollout=_rollout(comparison, choice, doubted=any(map(any, stakes))),
        users_needed=needed,
        relative_to=None if found.baseline is None else log.treatments[found.baseline],
        itt_relative_to=None
        if found.arm_baseline is None
        else log.encouragements[found.arm_baseline],
        columns=_columns(rows),
        strata=len(found.fit.masses),
        clusters=None if rows.cluster is None else found.sandwich.units,
        horizon=settings.horizon,
        final=settings.final,
        history=tables.history(comparison, lead["first"], lead["second"])
        if history and lead
        else [],
    )


def _verdict(comparison: Comparison, blocked: bool) -> Verdict:
    if blocked:
        return "check-data"
    if not comparison.estimates.identified:
        return "not-identified"
    if comparison.won:
        return "winner"
    if comparison.strength.weak and not (comparison.disputed or comparison.too_few):
        return "weak-instruments"
    return "continue" if comparison.settings.remaining(comparison.log.rows) else "inconclusive"


def _rollout(comparison: Comparison, choice: Rollout, doubted: bool) -> dict[str, Any] | None:
    if choice.best is None:
        return None
    leads = tables.rollout(comparison, choice)
    return {
        "encouragement": choice.best,
        "decided": choice.decided and not doubted,
        "differences": leads,
        "advice": wording.rollout(comparison, leads[0], choice.decided, doubted),
    }


def _next(
    comparison: Comparison, flaws: list[checks.Flaw], users: int, doubtful: bool
) -> dict[str, int]:
    """The next batch, in which a label that looks like a slip has no part.

    While the data are `doubtful`, so is any design that rests on them, and the split is even.
    """
    users = int(min(users, comparison.settings.remaining(comparison.log.rows)))
    nobody = dict.fromkeys(comparison.log.encouragements, 0)
    for flaw in flaws:
        if flaw.name == "rare-label" and flaw.repaired is not None:
            comparison = Comparison(flaw.repaired(), comparison.settings)
    return nobody | advice.next_split(comparison, users, even=doubtful)


def _columns(rows: Rows) -> dict[str, Any]:
    main = {role: rows.name(role) for role in ("encouragement", "treatment", "outcome")}
    others = {role: rows.names.get(role) for role in ("count", "period", "cluster", "weight")}
    return {**main, **others, "strata": list(rows.strata), "covariate": list(rows.covariates)}
