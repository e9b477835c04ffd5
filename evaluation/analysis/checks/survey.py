"""What several checks need to know: is the split as meant, and which columns came before it?

A column that differs by encouragement may have come first, as the week of a ramp did, and then the
analysis must adjust for it. Or it came later, as a count of orders did, and then it must not. A
later column nearly always follows what users took, so `Signs` looks at that.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpet_gym.files.messages import listed
from cpet_gym.stats.grouping import Factor
from cpet_gym.support.arrays import Floats, ratio
from cpet_gym.support.errors import InputError
from evaluation.analysis.checks.assignment import (
    ALARM,
    BINS,
    Balance,
    Imbalance,
    binned,
    clumping,
    is_sorted,
    mean_scores,
    pearson,
    pooled,
    tabulated,
)
from evaluation.analysis.checks.labels import rare
from evaluation.analysis.fit.regression import p_value
from evaluation.analysis.log import hints
from evaluation.analysis.log.cleaning import spelling
from evaluation.analysis.log.rows import ORDER, Rows
from evaluation.analysis.log.spares import MOST_BANDS, MOST_LABELS, in_bands
from evaluation.analysis.log.timeline import holds_dates, is_ordered

UNEVEN = 0.005
"""A split is not even if its p-value is below this. It is higher than a usual alarm, since a few
percent of lost users are enough for a wrong winner."""

STEERED = 0.02
"""The split was changed on purpose if it differs between the strata in use at this p-value."""

BALANCED = 0.01
"""A column along which the split is alike, at this p-value, was not moved by the encouragement."""

FOLLOWS = 0.005
FOLLOWS_SHARE = 0.1
"""A column follows what users took at that p-value, if its χ² is also this share of the one for the
encouragements. Uptake differs a little between real strata too, which a large log would show."""

PERSISTS = 0.05
MOVES_OUTCOME = 0.01
"""The p-values for the other two `Signs`."""

RESTATES = 0.98
"""A column only restates another if it tells so much of that one's variance."""

CLUMPED = 1.3
"""Neighbouring rows that are this many times more alike than others belong to the same users."""


def title(name: str) -> str:
    """What a message calls a column."""
    return "the order of the rows" if name == ORDER else repr(name)


class Signs(NamedTuple):
    """What a column that differs by encouragement has to do with the rest of the log.

    Attributes:
        follows_uptake: Under one encouragement, it differs with what users took.
        persists: Among users who took the same, it still differs by encouragement.
        moves_outcome: Under one encouragement, the outcome differs with it.
        restates: It only tells the encouragement, the treatment, or whether the outcome is zero.
    """

    follows_uptake: bool
    persists: bool
    moves_outcome: bool
    restates: bool

    @property
    def look_earlier(self) -> bool:
        """Whether the treatment cannot be why the column differs by encouragement."""
        return self.persists and not (self.follows_uptake or self.restates)


class Survey:
    """A log's split, and how it differs along each column. Each part is worked out once, if needed.

    Args:
        planned: The split that was meant, if it is known.
    """

    def __init__(self, rows: Rows, planned: Mapping[str, float] | None) -> None:
        self.rows, self.planned = rows, planned

    @cached_property
    def clumping(self) -> float:
        """See `assignment.clumping`."""
        return clumping(self.rows)

    def clumping_along(self, name: str) -> float:
        """The same for one column. Along the rows' order, alike neighbours add to it."""
        if name != ORDER or self.rows.sorting < CLUMPED:
            return self.clumping
        return max(self.clumping, 2 * self.rows.sorting - 1)  # That of runs of random length.

    @cached_property
    def assigned(self) -> Counter[str]:
        """Users under each encouragement, dropped ones included. Labels that were kept come first."""
        log = self.rows.log
        users = Counter(dict(zip(log.encouragements, log.counts.sum(axis=1), strict=True)))
        for lacking in self.rows.missing.values():
            users.update({name: count for name, count in lacking.items() if name})
        return users

    @cached_property
    def against_plan(self) -> dict[str, tuple[float, float]]:
        """Each encouragement's users, and as many as the plan gives it. With none, it is even."""
        stray = rare(self.rows, self.rows.encouragement)
        plan = self.planned or {name: 1.0 for name in self.assigned if name not in stray}
        spellings, known = {*map(spelling, plan)}, self.rows.encouragement.labels
        if absent := [n for n in known if spelling(n) not in spellings and n not in stray]:
            raise InputError(
                f"planned gives no share to {listed(absent)}. The log's encouragements are "
                f"{listed(known)}."
            )
        users = {spelling(name): float(count) for name, count in self.assigned.items()}
        seen = {name: users.get(spelling(name), 0.0) for name in plan}
        per_share = sum(seen.values()) / sum(plan.values())
        return {name: (seen[name], per_share * plan[name]) for name in plan}

    @cached_property
    def chance_if_meant(self) -> float:
        """The p-value of the pooled split's being as planned, or with no plan, even."""
        seen, expected = np.array([*self.against_plan.values()]).T
        return pearson(seen, expected, len(seen) - 1, self.clumping)

    @property
    def is_meant(self) -> bool:
        """Whether the pooled split is as planned or even, and so needs no explanation."""
        return self.chance_if_meant >= (UNEVEN if self.planned is None else ALARM)

    def example_plan(self) -> str:
        """The pooled split in whole percents, as `--planned` takes it."""
        seen = {name: users for name, (users, _) in self.against_plan.items()}
        total = sum(seen.values())
        return ",".join(f"{name}={100 * users / total:.2g}" for name, users in seen.items())

    @cached_property
    def balance(self) -> Balance:
        """The tests within the strata in use."""
        return Balance(self.rows, self.clumping)

    @cached_property
    def is_steered(self) -> bool:
        """Whether the strata in use have different splits, which explains an uneven pooled one."""
        return self.balance.between_strata() < STEERED

    @cached_property
    def columns(self) -> dict[str, Factor]:
        """The spare columns that could part the users, and the rows' order where it could too."""
        rows = self.rows
        columns = {name: column for name, column in rows.spares.items() if name not in rows.units}
        has_order = rows.place is not None and "count" not in rows.names and not is_sorted(rows)
        if has_order and ORDER not in (rows.name("period"), *rows.strata):
            assert rows.place is not None
            columns[ORDER] = in_bands(rows.place, 4 * MOST_BANDS)
        return {name: column for name, column in columns.items() if len(column.labels) > 1}

    @cached_property
    def imbalances(self) -> dict[str, Imbalance]:
        """How the split differs along each of those."""
        return {name: self.along(name, self.balance) for name in self.columns}

    def along(self, name: str, balance: Balance) -> Imbalance:
        """How it differs along one, within the strata of `balance`."""
        return balance.along(self.columns[name], self.clumping_along(name))

    def is_named_earlier(self, name: str) -> bool:
        """Whether a spare column's name says that it came first, and its content allows that."""
        column = self.columns[name]
        if hints.is_place(name) or (hints.is_period(name) and is_ordered(column)):
            return True
        is_start = hints.is_start(name) and not hints.is_later(name)
        return is_start and (name in self.rows.clocks or holds_dates(column))

    def came_first(self, name: str) -> bool:
        """Whether nothing suggests that a spare column was set after the encouragement."""
        imbalance = self.imbalances[name]
        if self.is_named_earlier(name):
            return True
        signs = self.signs(self.columns[name], imbalance)
        is_alike = imbalance.chance >= BALANCED and not signs.restates
        return is_alike or (self.rows.has_uptake and signs.look_earlier and not self.is_meant)

    def signs(self, column: Factor, imbalance: Imbalance) -> Signs:
        """The signs of when a column was set.

        Each value gets a score: how many more of its users than expected have the encouragement
        whose share differs most. That is the direction in which the column would bias a comparison.
        """
        rows, bins = self.rows, imbalance.bins
        if bins[-1] >= MOST_LABELS:
            bins = binned(imbalance.seen.sum(axis=1), BINS[0])
        seen, expected = pooled(imbalance.seen, bins), pooled(imbalance.expected, bins)
        surplus = (seen - expected) / seen.sum(axis=1, keepdims=True)
        scores = surplus[:, (seen.sum(axis=1) @ surplus**2).argmax()]

        codes = bins.astype(np.int32)[column.codes]
        shape = len(seen), len(rows.treatment.labels), len(rows.encouragement.labels)
        cells = codes * shape[1] + rows.treatment.codes
        users, sums = (each.reshape(shape) for each in tabulated(rows, cells, shape[0] * shape[1]))
        values, taken, arms = where = np.nonzero(users)
        by_arm = mean_scores(scores[values], users[where], arms, np.zeros_like(arms))[0]
        by_uptake, freedom = mean_scores(scores[values], users[where], taken, arms)
        among_takers = mean_scores(scores[values], users[where], arms, taken)
        follows = p_value(by_uptake / self.clumping, freedom) < FOLLOWS

        zeros = np.bincount(codes, rows.counts() * (rows.outcome == 0), len(seen))
        told = seen, users.sum(axis=2), np.column_stack([zeros, seen.sum(axis=1) - zeros])
        return Signs(
            follows_uptake=follows and by_uptake > FOLLOWS_SHARE * by_arm,
            persists=p_value(among_takers[0] / self.clumping, among_takers[1]) < PERSISTS,
            moves_outcome=self._chance_if_level(scores, seen, sums.sum(axis=1)) < MOVES_OUTCOME,
            restates=max(map(_share_told, told)) > RESTATES,
        )

    def _chance_if_level(self, scores: Floats, users: Floats, sums: Floats) -> float:
        """The p-value of the outcome's having no slope on `(V,)` scores, within encouragements."""
        apart = scores[:, None] - (scores @ users) / users.sum(axis=0)
        noise = self.rows.batch.scatter[:, -1, -1] / self.rows.batch.counts
        variance = self.clumping * (users * apart**2).sum(axis=0) @ noise
        return p_value(float(ratio((apart * sums).sum() ** 2, variance)), 1)


def _share_told(table: Floats) -> float:
    """How much of the variance of a table's columns its rows tell: Goodman and Kruskal's τ."""
    total = table.sum()
    by_chance = (table.sum(axis=0) ** 2).sum() / total
    given_row = ((table**2).sum(axis=1) / table.sum(axis=1)).sum()
    return float(ratio(given_row - by_chance, total - by_chance))
