"""Merge rows that an analysis cannot tell apart."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from cpet_gym.files.labels import MAX_LABELS
from cpet_gym.stats.rows import combine, merge

EXTREMES = 11
"""Each chunk's highest and lowest outcomes are never merged, so that outliers can be found."""

Columns: TypeAlias = dict[str, np.ndarray]


def merge_equal(columns: Columns) -> Columns:
    """Rows sorted by encouragement, treatment and outcome, with equal ones merged."""
    cells = columns["encouragement"].astype(np.int16) * MAX_LABELS + columns["treatment"]
    # Faster than lexsort: a stable sort of 16-bit keys is a radix sort.
    order = np.argsort(columns["outcome"])
    order = order[np.argsort(cells[order], kind="stable")]
    cells, outcomes = cells[order], columns["outcome"][order]
    changes = (cells[1:] != cells[:-1]) | (outcomes[1:] != outcomes[:-1])
    starts = np.flatnonzero(np.append(True, changes))
    merged = {role: values[order[starts]] for role, values in columns.items()}
    # Adding zero turns −0.0 into 0.0, whichever came first.
    merged["outcome"] += 0.0
    counts = columns["count"][order] if "count" in columns else np.ones(len(order))
    return {**merged, "count": np.add.reduceat(counts, starts)}


def merge_cells(columns: Columns) -> Columns:
    """One row for each combination of labels, with the mean and the squares of its outcomes."""
    outcomes = columns["outcome"]
    labels = {role: c for role, c in columns.items() if role not in ("outcome", "count")}
    cells, size = combine([(codes, int(codes.max()) + 1) for codes in labels.values()])
    cells = cells.astype(np.intp)
    extremes = np.arange(len(outcomes))
    if len(outcomes) > 2 * EXTREMES:
        ranked = np.sort(outcomes)
        low, high = ranked[EXTREMES - 1], ranked[-EXTREMES]
        parts = outcomes < low, outcomes == low, outcomes == high, outcomes > high
        extremes = np.unique(np.concatenate([np.flatnonzero(p)[:EXTREMES] for p in parts]))
    cells[extremes] = size + np.arange(len(extremes))
    size += len(extremes)
    counts, anchors, excess, squares = merge(cells, size, outcomes, columns.get("count"))
    examples = np.zeros(size, dtype=np.intp)
    examples[cells] = np.arange(len(cells))
    merged = {role: codes[examples] for role, codes in labels.items()}
    merged |= {"outcome": anchors, "count": counts, "excess": excess, "squares": squares}
    return {role: values[counts > 0] for role, values in merged.items()}
