"""Rows that share an id: who has several, which came first, and one row for each user."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from cpet_gym.files.columns.keys import MISSING
from cpet_gym.files.columns.times import DAY
from cpet_gym.stats.rows import Keys, Rows
from cpet_gym.support.arrays import Bools, Floats, Ints
from evaluation.analysis.fit.sandwich import runs
from evaluation.analysis.timeline import ordered_times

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
        return self._pick(self._earliest, np.minimum)

    @cached_property
    def last(self) -> Ints:
        """Each user's latest row."""
        return self._pick(self._at_end(np.maximum), np.maximum)

    @cached_property
    def unordered(self) -> Bools:
        """Whether the log's times leave open which encouragement each user had first."""
        arms = self.rows.encouragement.codes
        differs = arms != self.for_each_row(arms[self.first])
        return self.total(differs & self._earliest) > 0

    def starting_with(self, arm: int) -> Users:
        """The same users, where this encouragement came first whenever the times allow it."""
        other = copy(self)
        wanted = self._earliest & (self.rows.encouragement.codes == arm)
        picked = self._pick(wanted, np.minimum)
        other.first = np.where(self.total(wanted) > 0, picked, self.first)
        return other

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

    @cached_property
    def _earliest(self) -> Bools:
        return self._at_end(np.minimum)

    def _at_end(self, end: np.ufunc) -> Bools:
        """The rows that could be their user's first or last, for `np.minimum` or `np.maximum`."""
        possible = np.ones(len(self.ids), dtype=bool)
        beyond = np.inf if end is np.minimum else -np.inf
        for name, column in ordered_times(self.rows):
            when = DAY * column.codes.astype(np.float64) + self.rows.clocks.get(name, 0.0)
            when[~possible] = beyond
            possible &= when == self.for_each_row(end.reduceat(when[self._order], self._starts))
        return possible

    def _pick(self, possible: Bools, end: np.ufunc) -> Ints:
        """Of each user's `possible` rows, the one at that end of the log."""
        beyond = len(possible) if end is np.minimum else -1
        return end.reduceat(np.where(possible[self._order], self._order, beyond), self._starts)
