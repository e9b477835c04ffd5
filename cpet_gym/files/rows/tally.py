"""Keep a log's complete rows in little memory, by merging those that no analysis tells apart."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, TypeAlias

import numpy as np

from cpet_gym.files.columns.labels import MAX_LABELS
from cpet_gym.stats.rows import combine, merge
from cpet_gym.support.arrays import Bools

Merging: TypeAlias = Literal["none", "equal", "cells"]
"""Which rows become one: none, equal ones, or those that differ only in their outcome."""

EXTREMES = 11
"""Each chunk's highest and lowest outcomes are never merged, so that outliers can be found."""

Columns: TypeAlias = dict[str, np.ndarray]


class Tally:
    """Columns that grow chunk by chunk, and the users left out.

    Attributes:
        missing: For each role, the users who lack it, by their encouragement's number. The last
            entry counts those who have no encouragement. A user is counted once.
        filled: The users whose blank was replaced, by role.
    """

    def __init__(self, merging: Merging) -> None:
        self.missing: dict[str, np.ndarray] = {}
        self.filled: dict[str, int] = {}
        self._merging = merging
        # A bytearray grows in place. A list of chunks would need twice the memory to be joined.
        self._buffers: dict[str, tuple[np.dtype, bytearray]] = {}

    def add(self, columns: Columns, users: Bools, blanks: Mapping[str, Bools]) -> None:
        """Take in the rows that are `users`, less those that have `blanks`."""
        kept, counts = users.copy(), columns.get("count")
        for role, blank in blanks.items():
            lost = kept & blank
            if lost.any():
                arms = columns["encouragement"][lost].astype(np.intp) % (MAX_LABELS + 1)
                lacking = np.bincount(
                    arms, None if counts is None else counts[lost], MAX_LABELS + 1
                )
                self.missing[role] = self.missing.get(role, 0.0) + lacking
                kept &= ~lost
        for role in ("count", "weight"):
            if role in columns:
                kept &= columns[role] > 0
        if not kept.any():
            return
        if not kept.all():
            columns = {role: values[kept] for role, values in columns.items()}
        if self._merging != "none":
            columns = (merge_equal if self._merging == "equal" else merge_cells)(columns)
        for role, values in columns.items():
            _, buffer = self._buffers.setdefault(role, (values.dtype, bytearray()))
            buffer += np.ascontiguousarray(values).data

    def columns(self) -> Columns:
        """Hand over every column. The tally is then empty."""
        buffers, self._buffers = self._buffers, {}
        return {role: np.frombuffer(buffer, dtype) for role, (dtype, buffer) in buffers.items()}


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
    """One row for each combination of labels, with the mean and the squares of its outcomes.

    Outcomes of zero stay apart from the others, so that the share of users who have one is known.
    """
    outcomes = columns["outcome"]
    labels = {role: c for role, c in columns.items() if role not in ("outcome", "count")}
    parts = [(codes, int(codes.max()) + 1) for codes in labels.values()]
    cells, size = combine([*parts, ((outcomes == 0).astype(np.int8), 2)])
    cells = cells.astype(np.intp)
    extremes = np.arange(len(outcomes))
    if len(outcomes) > 2 * EXTREMES:
        ranked = np.sort(outcomes)
        low, high = ranked[EXTREMES - 1], ranked[-EXTREMES]
        ends = outcomes < low, outcomes == low, outcomes == high, outcomes > high
        extremes = np.unique(np.concatenate([np.flatnonzero(end)[:EXTREMES] for end in ends]))
    cells[extremes] = size + np.arange(len(extremes))
    size += len(extremes)
    counts, anchors, excess, squares = merge(cells, size, outcomes, columns.get("count"))
    examples = np.zeros(size, dtype=np.intp)
    examples[cells] = np.arange(len(cells))
    merged = {role: codes[examples] for role, codes in labels.items()}
    merged |= {"outcome": anchors, "count": counts, "excess": excess, "squares": squares}
    return {role: values[counts > 0] for role, values in merged.items()}
