"""What `analyze` finds, gathered from a comparison into plain dicts and lists."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from cpet_gym.stats.rows import Rows
from cpet_gym.support.arrays import Floats
from evaluation.analysis.checks import Flaw
from evaluation.analysis.checks.assignment import is_time
from evaluation.analysis.decide import Comparison, Decision, Rollout, Verdict
from evaluation.analysis.fit.estimates import Figures, naive_means
from evaluation.analysis.present import wording

MOST_LOOKS = 24
"""Points in the history of the evidence."""


@dataclass(frozen=True, repr=False)
class Findings:
    """A log's analysis, in plain dicts and lists.

    docs/reference/analysis.md describes each field. `analysis["leader"]` is `analysis.leader`.
    """

    rows: int
    dropped: int
    leader: str | None
    verdict: Verdict
    reason: str
    next: dict[str, int]
    treatments: dict[str, dict[str, Any]]
    encouragements: dict[str, dict[str, Any]]
    differences: list[dict[str, Any]]
    strength: dict[str, Any]
    over_identification: dict[str, Any] | None
    naive_leader: str | None
    itt_leader: str | None
    notes: list[str]
    delta: float
    tolerance: float
    minimize: bool
    checks: list[dict[str, str]] = field(default_factory=list)
    effect: str = ""
    rollout: dict[str, Any] | None = None
    users_needed: int | None = None
    relative_to: str | None = None
    itt_relative_to: str | None = None
    columns: dict[str, Any] = field(default_factory=dict)
    strata: int = 1
    clusters: int | None = None
    horizon: int | None = None
    final: bool = False
    history: list[dict[str, Any]] = field(default_factory=list)

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]

    def summary(self) -> dict[str, Any]:
        """What `--json` prints. JSON has no infinity, so an unbounded figure becomes None."""
        return {key.name: _finite(self[key.name]) for key in fields(self)}

    def leads(self) -> dict[str, dict[str, Any]]:
        """The leader's value less each other treatment's, by that treatment's label."""
        return {row["second"]: row for row in self.differences if row["first"] == self.leader}


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and math.isinf(value) else value


def gather(
    comparison: Comparison,
    decision: Decision,
    flaws: list[Flaw],
    *,
    batch: dict[str, int],
    needed: int | None,
    notes: list[str],
    with_history: bool,
) -> Findings:
    """All that was found, with the next `batch` and the further users that are `needed`."""
    rows, log, settings = comparison.rows, comparison.log, comparison.settings
    found, strength = comparison.estimates, comparison.strength
    verdict, choice = decision.verdict, decision.choice
    pairs = differences(comparison)
    lead = None if comparison.leader is None else pairs[0]
    naive = (settings.sign * naive_means(rows, 0)).argmax()
    over_time = []
    if with_history and lead:
        over_time = history(comparison, lead["first"], lead["second"])
    return Findings(
        rows=log.rows,
        dropped=log.dropped,
        leader=comparison.leader,
        verdict=verdict,
        reason=wording.reason(verdict, comparison, decision.blocking, needed),
        next=batch,
        treatments=treatments(comparison),
        encouragements=encouragements(comparison),
        differences=pairs,
        strength={**vars(strength), "p_value": strength.p_value, "weak": strength.weak},
        over_identification=comparison.agreement,
        naive_leader=None if found.constant else log.treatments[naive],
        itt_leader=choice.best,
        notes=notes,
        delta=settings.delta,
        tolerance=settings.tolerance,
        minimize=settings.minimize,
        checks=[{"name": flaw.name, "message": flaw.message} for flaw in flaws],
        effect=wording.effect(comparison, lead),
        rollout=_rollout_advice(comparison, choice, decision.doubted),
        users_needed=needed,
        relative_to=None if found.baseline is None else log.treatments[found.baseline],
        itt_relative_to=None
        if found.arm_baseline is None
        else log.encouragements[found.arm_baseline],
        columns=_column_names(rows),
        strata=len(found.fit.masses),
        clusters=None if rows.cluster is None else found.sandwich.units,
        horizon=settings.horizon,
        final=settings.final,
        history=over_time,
    )


def treatments(comparison: Comparison) -> dict[str, dict[str, Any]]:
    """Each treatment's value; empty if they are not identified."""
    found, log = comparison.estimates, comparison.log
    if not (d := len(found.ranking)):
        return {}
    rows = _rows(
        **_columns(found.treatments, comparison.bounds, slice(d), found.offset),
        naive=naive_means(comparison.rows, 0) + log.offset,
        users=log.counts.sum(axis=0),
    )
    return dict(zip(log.treatments, rows, strict=True))


def differences(comparison: Comparison) -> list[dict[str, Any]]:
    """The better of each pair of treatments, less the other."""
    found, labels = comparison.estimates, np.array(comparison.log.treatments, dtype=object)
    columns = _columns(found.treatments, comparison.bounds, slice(len(found.ranking), None))
    return _rows(first=labels[found.pairs[:, 0]], second=labels[found.pairs[:, 1]], **columns)


def encouragements(comparison: Comparison) -> dict[str, dict[str, Any]]:
    """Intent to treat, and who took what. A mean is None where it cannot be compared."""
    found, log = comparison.estimates, comparison.log
    means, errors = np.full((2, len(log.encouragements)), None)
    means[found.arm_ranking] = found.arms.estimate[: len(found.arm_ranking)] + found.offset
    errors[found.arm_ranking] = found.arms.std_error[: len(found.arm_ranking)]
    naive = naive_means(comparison.rows, 1) + log.offset
    rows = _rows(mean=means, std_error=errors, users=log.counts.sum(axis=1), naive=naive)
    for row, takers in zip(rows, log.counts.tolist(), strict=True):
        row["took"] = dict(zip(log.treatments, takers, strict=True))
    return dict(zip(log.encouragements, rows, strict=True))


def rollout(comparison: Comparison, choice: Rollout) -> list[dict[str, Any]]:
    """The best encouragement less each other one."""
    found, labels = comparison.estimates, np.array(comparison.log.encouragements, dtype=object)
    rivals = labels[found.arm_ranking[1:]]
    leads = _columns(found.arms, choice.bounds, choice.leads)
    return _rows(first=np.full(len(rivals), choice.best, dtype=object), second=rivals, **leads)


def history(comparison: Comparison, first: str, second: str) -> list[dict[str, Any]]:
    """`first` less `second` as it stood after each period, or after some of them if there are many.

    The intervals are those for repeated looks. It is empty if the log does not tell the time.
    """
    rows, settings = comparison.rows, replace(comparison.settings, final=False)
    times = [
        rows.period,
        *(column for name, column in rows.suspects.items() if is_time(name, column)),
    ]
    if (time := next(filter(None, times), None)) is None:
        return []
    points = []
    looks = min(len(time.labels), MOST_LOOKS)
    for last in (np.arange(1, looks + 1) * len(time.labels) // looks - 1).tolist():
        so_far = Comparison(rows.where(time.codes <= last), settings)
        for row in differences(so_far):
            if {row["first"], row["second"]} == {first, second}:
                sign = 1 if row["first"] == first else -1
                points.append(
                    {
                        "period": time.labels[last],
                        "users": so_far.log.rows,
                        "estimate": sign * row["estimate"],
                        "std_error": row["std_error"],
                        "interval": sorted(sign * end for end in row["interval"]),
                    }
                )
    return points


def _columns(figures: Figures, bounds: Floats, part: slice, offset: float = 0.0) -> dict[str, Any]:
    return {
        "estimate": figures.estimate[part] + offset,
        "std_error": figures.std_error[part],
        "interval": bounds[part] + offset,
    }


def _rows(**columns: np.ndarray) -> list[dict[str, Any]]:
    values = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in values]


def _rollout_advice(
    comparison: Comparison, choice: Rollout, doubted: bool
) -> dict[str, Any] | None:
    if choice.best is None:
        return None
    leads = rollout(comparison, choice)
    return {
        "encouragement": choice.best,
        "decided": choice.decided and not doubted,
        "differences": leads,
        "advice": wording.rollout(comparison, leads[0], choice.decided, doubted),
    }


def _column_names(rows: Rows) -> dict[str, Any]:
    main = {role: rows.name(role) for role in ("encouragement", "treatment", "outcome")}
    others = {role: rows.names.get(role) for role in ("count", "period", "cluster", "weight")}
    return {**main, **others, "strata": list(rows.strata), "covariate": list(rows.covariates)}
