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
from cpet_gym.stats.grouping import BLOCK_ROWS, Factor, blocks
from cpet_gym.support.arrays import Floats, Ints, ratio
from cpet_gym.support.errors import InputError
from evaluation.analysis.checks.assignment import (
    BINS,
    Balance,
    Imbalance,
    binned,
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
from evaluation.analysis.log.spares import MOST_LABELS, in_bands
from evaluation.analysis.log.timeline import holds_dates, is_ordered

UNEVEN = 0.005
"""A split is not as meant if its p-value is below this. It is higher than a usual alarm, as a
few percent of lost users are enough for a wrong winner."""

STEERED = 0.02
"""The split was changed on purpose if it differs between the strata in use at this p-value."""

BALANCED = 1e-6
"""Above this p-value, the encouragement has moved a column little or not at all."""

FOLLOWS = 0.005
"""A column differs with what users took at this p-value."""

SLIGHTLY = 0.1
CLEARLY = 0.5
"""Uptake differs a little between real strata too. So a column only looks later if its χ² for
uptake is the first share of that for the encouragements. Against its name, it takes the second."""

PERSISTS = 0.05
MOVES_OUTCOME = 0.01
"""The p-values for the other two `Signs`."""

CONFINED = 0.05
"""That many users are more than the few that a rare value has."""

RESTATES = 0.98
"""A column only restates another if it tells so much of that one's variance."""

ROUND_PERCENTS = (10, 5, 1, 0.1, 0.001)
"""The steps in which a split may have been planned."""

ORDER_BANDS = 1000
"""The order of the rows is cut into at most this many stretches."""

CLUMPED = 1.3
"""Neighbouring rows that are this many times more alike than others belong to the same users."""


def title(name: str) -> str:
    """What a message calls a column."""
    return "the order of the rows" if name == ORDER else repr(name)


class Signs(NamedTuple):
    """What a column that differs by encouragement has to do with the rest of the log.

    Attributes:
        strength: The χ² statistic of that difference.
        follows_uptake: How much it differs with what users took, under one encouragement, as a
            share of `strength`. Zero if chance explains it.
        persists: Among users who took the same, it still differs by encouragement.
        moves_outcome: Under one encouragement, the outcome differs with it.
        is_confined: Many users have a value that some encouragement lacks, as `opened` does.
        restates: It only tells an encouragement, a treatment, or whether the outcome is zero.
    """

    strength: float
    follows_uptake: float
    persists: bool
    moves_outcome: bool
    is_confined: bool
    restates: bool

    @property
    def look_earlier(self) -> bool:
        """Whether the treatment cannot be why the column differs by encouragement."""
        return self.persists and self.follows_uptake < SLIGHTLY and not self.restates


class AgainstPlan(NamedTuple):
    """The encouragements of a plan, their users, and as many as the plan gives each."""

    names: list[str]
    seen: Floats
    expected: Floats


class Survey:
    """A log's split, and how it differs along each column. Each part is worked out once, if needed.

    Args:
        planned: The split that was meant, if it is known.
        clumping: As `assignment.clumping` gives it.
    """

    def __init__(self, rows: Rows, planned: Mapping[str, float] | None, clumping: float) -> None:
        self.rows, self.planned, self.clumping = rows, planned, clumping

    def clumping_along(self, name: str) -> float:
        """The same for one column. Along the rows' order, alike neighbours add to it."""
        if name != ORDER or self.rows.sorting < CLUMPED:
            return self.clumping
        return max(self.clumping, 2 * self.rows.sorting - 1)  # That of runs of random length.

    @cached_property
    def assigned(self) -> Counter[str]:
        """Users under each encouragement, dropped ones included. Kept labels come first."""
        log = self.rows.log
        users = Counter(dict(zip(log.encouragements, log.counts.sum(axis=1), strict=True)))
        for lacking in self.rows.missing.values():
            users.update({name: count for name, count in lacking.items() if name})
        return users

    @cached_property
    def against_plan(self) -> AgainstPlan:
        """The pooled split beside the plan. With no plan, that is an even one."""
        stray = rare(self.rows, self.rows.encouragement)
        plan = self.planned or {name: 1.0 for name in self.assigned if name not in stray}
        spellings, known = {*map(spelling, plan)}, self.rows.encouragement.labels
        if absent := [n for n in known if spelling(n) not in spellings and n not in stray]:
            raise InputError(
                f"planned gives no share to {listed(absent)}. The log's encouragements are "
                f"{listed(known)}."
            )
        users = {spelling(name): float(count) for name, count in self.assigned.items()}
        seen = np.array([users.get(spelling(name), 0.0) for name in plan])
        per_share = seen.sum() / sum(plan.values())
        return AgainstPlan([*plan], seen, per_share * np.array([*plan.values()]))

    @cached_property
    def chance_if_meant(self) -> float:
        """The p-value of the pooled split's being as planned, or with no plan, even."""
        _, seen, expected = self.against_plan
        return pearson(seen, expected, len(seen) - 1, self.clumping)

    @property
    def is_meant(self) -> bool:
        """Whether the pooled split is as planned or even, and so needs no explanation."""
        return self.chance_if_meant >= UNEVEN

    def example_plan(self) -> str:
        """The roundest percents that the pooled split could have come from, for `--planned`."""
        names, seen, _ = self.against_plan
        for step in ROUND_PERCENTS:
            percents = np.maximum(np.round(100 * seen / seen.sum() / step), 1) * step
            expected = seen.sum() * percents / percents.sum()
            if pearson(seen, expected, len(seen) - 1, self.clumping) >= UNEVEN:
                break
        return ",".join(f"{n}={p:g}" for n, p in zip(names, percents, strict=True))

    @cached_property
    def outcome_strength(self) -> float:
        """The χ² statistic of the outcome's difference between the encouragements."""
        batch = self.rows.batch
        apart = batch.y_means - np.average(batch.y_means, weights=batch.counts)
        noise = self.clumping * batch.scatter[:, -1, -1].sum() / batch.counts.sum()
        return float(ratio(batch.counts @ apart**2, noise))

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
        is_order_used = ORDER in (rows.name("period"), *rows.strata)
        if "count" in rows.names:
            # In a table of groups, a column that does not repeat is another figure of each group.
            repeating = (n for n, c in columns.items() if 2 * len(c.labels) <= len(rows))
            columns = {name: columns[name] for name in repeating if name not in rows.banded}
        elif rows.place is not None and not (is_order_used or is_sorted(rows)):
            order = in_bands(rows.place, ORDER_BANDS)
            columns |= {ORDER: order} if _arms_overlap(rows, order) else {}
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

    def sorts_the_rows(self, column: Factor) -> bool:
        """Whether the rows are in the order of a column."""
        if self.rows.place is None:
            return False
        in_order = column.codes[np.argsort(self.rows.place, kind="stable")]
        return bool(np.count_nonzero(np.diff(in_order)) < 2 * len(column.labels))

    def came_first(self, name: str) -> bool:
        """Whether a spare column is balanced, or shows in other ways that it came first."""
        if self.imbalances[name].chance >= BALANCED:
            return True
        signs = self.signs_of(name)
        if self.is_named_earlier(name):
            return signs.follows_uptake < CLEARLY or not self.is_meant
        return self.rows.has_uptake and signs.look_earlier and not self.is_meant

    def signs_of(self, name: str) -> Signs:
        """The `signs` of a spare column."""
        return self.signs(self.columns[name], self.imbalances[name])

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

        users, sums, zeros = by_cell(rows, column, bins)
        values, taken, arms = where = np.nonzero(users)
        by_arm = mean_scores(scores[values], users[where], arms, np.zeros_like(arms))[0]
        by_uptake, freedom = mean_scores(scores[values], users[where], taken, arms)
        among_takers = mean_scores(scores[values], users[where], arms, taken)
        follows = p_value(by_uptake / self.clumping, freedom) < FOLLOWS

        alone = seen[np.count_nonzero(seen, axis=1) < seen.shape[1]]
        told = seen, users.sum(axis=2), np.column_stack([zeros, seen.sum(axis=1) - zeros])
        return Signs(
            strength=by_arm / self.clumping,
            follows_uptake=float(ratio(by_uptake, by_arm, np.inf)) if follows else 0.0,
            persists=p_value(among_takers[0] / self.clumping, among_takers[1]) < PERSISTS,
            moves_outcome=self._chance_if_level(scores, seen, sums.sum(axis=1)) < MOVES_OUTCOME,
            is_confined=bool(alone.sum() > CONFINED * seen.sum()),
            restates=max(shares_told(table).max() for table in told) > RESTATES,
        )

    def _chance_if_level(self, scores: Floats, users: Floats, sums: Floats) -> float:
        """The p-value of the outcome's having no slope on `(V,)` scores, within encouragements."""
        apart = scores[:, None] - (scores @ users) / users.sum(axis=0)
        noise = self.rows.batch.scatter[:, -1, -1] / self.rows.batch.counts
        apart[np.isclose(apart, 0)] = 0  # Rounding must not pass for a difference.
        variance = self.clumping * (users * apart**2).sum(axis=0) @ noise
        return p_value(float(ratio((apart * sums).sum() ** 2, variance)), 1)


def _arms_overlap(rows: Rows, order: Factor) -> bool:
    """Whether all encouragements are linked by running side by side. If not, the rows are sorted.

    Two that meet in only one stretch may just have their border there.
    """
    from scipy.sparse.csgraph import connected_components

    users = tabulated(rows, order.codes, len(order.labels))[0]
    is_present = (pooled(users, binned(users.sum(axis=1), BINS[0])) > 0).astype(int)
    is_present = is_present[:, is_present.sum(axis=0) > 1]
    return connected_components(is_present.T @ is_present > 1)[0] == 1


def by_cell(rows: Rows, column: Factor, bins: Ints) -> tuple[Floats, Floats, Floats]:
    """`(B, d, K)` each cell's users and their sum of outcomes, and `(B,)` the users with zero."""
    shape = int(bins[-1]) + 1, len(rows.treatment.labels), len(rows.encouragement.labels)
    (users, sums), zeros = np.zeros((2, np.prod(shape))), np.zeros(shape[0])
    for block in blocks(len(rows), max(BLOCK_ROWS, len(users))):
        own_bins, counts = bins[column.codes[block]], rows.counts(block)
        places = own_bins, rows.treatment.codes[block], rows.encouragement.codes[block]
        cells = np.ravel_multi_index(places, shape)
        users += np.bincount(cells, counts, len(users))
        sums += np.bincount(cells, counts * rows.centred(block), len(users))
        zeros += np.bincount(own_bins, counts * (rows.outcome[block] == 0), len(zeros))
    return users.reshape(shape), sums.reshape(shape), zeros


def shares_told(table: Floats) -> Floats:
    """For each of a table's columns, how much of the variance of being in it the rows tell."""
    by_chance = table.sum(axis=0) ** 2 / table.sum()
    given_row = (table**2 / table.sum(axis=1, keepdims=True)).sum(axis=0)
    return ratio(given_row - by_chance, table.sum(axis=0) - by_chance)
