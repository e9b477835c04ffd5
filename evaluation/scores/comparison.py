"""Compare two agents trial by trial, so that the luck of the instance drawn cancels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cpet_gym.support.arrays import Floats
from evaluation.scores.result import Result
from evaluation.scores.statistics import geometric_mean, paired_difference, paired_ratio


def compare(
    first: Sequence[Result], second: Sequence[Result], level: float = 0.95
) -> dict[str, Any] | None:
    """One agent's results against another's, on cases of one form. See `Results.compare`.

    None if they have no finished trial in common.
    """
    others = {result.case: result for result in second}
    # Results that were gathered by hand may hold one environment under several settings.
    twins = {(result.case, result.settings): result for result in second}
    shared = [(a, twins.get((a.case, a.settings), b)) for a in first if (b := others.get(a.case))]
    form = first[0].settings.form
    if form == "confidence":
        # As on a board, a case without a floor has no score. If none has one, samples will do.
        shared = [(a, b) for a, b in shared if a.floor_ratios() and b.floor_ratios()] or shared
    if not (groups := [pairs for a, b in shared if (pairs := _pairs(a, b)).size]):
        return None
    difference: float | None
    if form == "confidence":
        scores = [geometric_mean([group[side] for group in groups])[0] for side in (0, 1)]
        ends = paired_ratio(groups, level)
        difference = scores[0] / scores[1] - 1 if scores[1] else None
        interval = ends and (ends[0] - 1, ends[1] - 1)
    else:
        each = min(group.shape[1] for group in groups)
        groups = [group[:, :each] for group in groups]
        pooled = np.hstack(groups)
        scores = pooled.mean(axis=1).tolist()
        difference = float((pooled[0] - pooled[1]).mean())
        interval = paired_difference(pooled[0] - pooled[1], level)
    better = None
    if interval and not interval[0] <= 0 <= interval[1]:
        better = (first if (interval[0] > 0) != (form == "confidence") else second)[0].agent
    return {
        "form": form,
        "a": first[0].agent,
        "b": second[0].agent,
        "score_a": scores[0],
        "score_b": scores[1],
        "difference": difference,
        "interval": interval and list(interval),
        "better": better,
        "cases": len(groups),
        "pairs": sum(group.shape[1] for group in groups),
    }


def _pairs(a: Result, b: Result) -> Floats:
    """`(2, n)` scores of the trials that both finished."""
    values: list[Sequence[float]] = [a.scores(), b.scores()]
    if not all(values):
        values = [[trial.samples for trial in result.trials] for result in (a, b)]
    numbers = [np.array([trial.number for trial in result.trials]) for result in (a, b)]
    _, here, there = np.intersect1d(numbers[0], numbers[1], return_indices=True)
    return np.array([np.array(values[0])[here], np.array(values[1])[there]], dtype=np.float64)
