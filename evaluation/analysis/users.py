"""Rows that share an id: who has several, which came first, and one row for each user."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from cpet_gym.files.columns.keys import MISSING
from cpet_gym.files.columns.times import DAY
from cpet_gym.stats.rows import Keys, Rows
from cpet_gym.support.arrays import Bools, Floats, Ints
from evaluation.analysis.fit.sandwich import runs
from evaluation.analysis.prepare import time_of

COPIED_SHARE = 0.9
"""Rows are copies of one outcome if this share of the users have the same one in all of theirs."""


def has_repeats(ids: Keys) -> bool:
    """Whether any id occurs twice."""
    ordered = np.sort(ids)
    return bool(((ordered[1:] == ordered[:-1]) & (ordered[1:] != MISSING)).any())


class Users:
    """The rows of each id. A row without an id is a user of its own.

    Attributes:
        name: The column of the ids.
        ids: Each row's id.
        sizes: Each user's number of rows.
    """

    def __init__(self, rows: Rows, name: str, ids: Keys) -> None:
        if (ids == MISSING).any():
            ids = np.where(ids == MISSING, np.arange(1, len(ids) + 1, dtype=np.uint64), ids)
        self.rows, self.name, self.ids = rows, name, ids
        self._order, self._starts = runs(ids)
        self.sizes = np.diff(self._starts, append=len(ids))

    def total(self, values: np.ndarray) -> Floats:
        """Each user's sum of a column."""
        return np.add.reduceat(values[self._order], self._starts, dtype=np.float64)

    def varies(self, values: np.ndarray) -> Bools:
        """Whether each user's rows differ in a column."""
        ordered = values[self._order]
        lowest = np.minimum.reduceat(ordered, self._starts)
        return lowest != np.maximum.reduceat(ordered, self._starts)

    def for_each_row(self, values: np.ndarray) -> np.ndarray:
        """A column of rows, from one of users."""
        spread = np.empty(len(self.ids), dtype=values.dtype)
        spread[self._order] = values.repeat(self.sizes)
        return spread

    @cached_property
    def in_two_arms(self) -> Bools:
        """Whether each user's rows have more than one encouragement."""
        return self.varies(self.rows.encouragement.codes)

    @cached_property
    def first(self) -> Ints:
        """Each user's earliest row. Where the log's times do not tell, its order does."""
        return self._end(np.minimum)

    @cached_property
    def last(self) -> Ints:
        """Each user's latest row."""
        return self._end(np.maximum)

    def has_copies(self, among: Bools) -> bool:
        """Whether the rows of these users repeat one outcome, rather than each holding a part."""
        telling = among & (self.total(np.abs(self.rows.outcome)) > 0)
        same = ~self.varies(self.rows.outcome)
        return bool(telling.any() and same[telling].mean() >= COPIED_SHARE)

    def first_rows(self) -> Rows:
        """Only each user's first row."""
        return replace(self.rows.where(self.first), user=None)

    def summed(self) -> Rows:
        """Each user's first row, with the sum of all that user's outcomes."""
        return replace(self.first_rows(), outcome=self.total(self.rows.outcome))

    def _end(self, pick: np.ufunc) -> Ints:
        candidates = self._order
        time = time_of(self.rows)
        if time is not None:
            name, column = time
            when = DAY * column.codes.astype(np.float64) + self.rows.clocks.get(name, 0.0)
            when = when[self._order]
            is_end = when == pick.reduceat(when, self._starts).repeat(self.sizes)
            never_picked = len(candidates) if pick is np.minimum else -1
            candidates = np.where(is_end, candidates, never_picked)
        return pick.reduceat(candidates, self._starts)
