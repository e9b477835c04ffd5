"""A comparison's figures as the plain dicts and lists of `Findings`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cpet_gym.stats.rows import Rows
from cpet_gym.support.arrays import Floats
from evaluation.analysis.checks.assignment import is_time
from evaluation.analysis.comparison import Comparison
from evaluation.analysis.estimates import Figures
from evaluation.analysis.rollout import Rollout

MOST_LOOKS = 24
"""Points in the history of the evidence."""


def naive_means(rows: Rows, axis: int) -> Floats:
    """The plain mean outcome, less the offset, of each treatment (0) or encouragement (1)."""
    log = rows.log
    return (log.counts * log.means).sum(axis=axis) / log.counts.sum(axis=axis)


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
