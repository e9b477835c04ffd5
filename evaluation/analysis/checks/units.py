"""Checks of rows that have an id: whether each is one user, or one of a user's several events."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from cpet_gym.files.labels import folded
from cpet_gym.files.messages import flag
from cpet_gym.support.arrays import ratio
from evaluation.analysis.checks.assignment import ALARM, differs_by_arm, pearson
from evaluation.analysis.checks.flaw import Finding, Flaw, NotRun, always, never
from evaluation.analysis.checks.identity import GROUP_ROWS
from evaluation.analysis.fit.regression import strata_of
from evaluation.analysis.log import hints
from evaluation.analysis.log.labels import only_offers
from evaluation.analysis.log.rows import Rows
from evaluation.analysis.log.users import MISSING, Users, has_repeats

UNEQUAL_ROWS_ALARM = 0.01
"""The chance that `rows-per-user` fails on a sound log. It is higher than other checks', since a
small change in the number of orders can outweigh a clear change in their size."""

CROSSED_SHARE = 1 / 3
MIXED_SHARE = 0.9
FEW_ROWS = 5
"""If fewer than the first share of people are under two encouragements, that is an accident. If
more than the second share of any units are, it is the design, as in matched pairs. So it is where
the usual unit has more than a few rows, as a village does."""

MOST_GROUPS = 200
"""So few values with more than a few rows each are groups, whose sizes are no effect."""

FEWEST_PAIRS = 50
ALIKE_SCORE = 3
"""With that many pairs of rows that share an id, a lower z-score shows that they are not alike."""


def count_column(rows: Rows, found_count: bool) -> Iterator[Flaw]:
    """A column named `count` was taken to count users, though each row has a user's id."""
    if not (found_count and "count" in rows.names and rows.count is not None):
        return
    for name, ids in rows.ids.items():
        if rows.count.max() > 1 and (ids != MISSING).any():
            column = rows.name("count")
            yield Flaw(
                "count-column",
                f"{column!r} was read as the number of users in each row, which turns "
                f"{len(rows):,} rows into {rows.log.rows:,} users. But each row has a {name!r}, so "
                f"it may be a fact about one user. If so, pass {flag('count', '')}. If it does "
                f"count users, pass {flag('count', column)}.",
            )
            return


def shared_ids(rows: Rows) -> Iterator[Finding]:
    """The checks of rows that share an id or a cluster."""
    columns = {name: ids for name, ids in rows.ids.items() if has_repeats(ids)} | {**rows.units}
    if rows.cluster is not None:
        columns[rows.name("cluster")] = rows.cluster
    if not (columns or rows.ids or rows.keys or {"sum_by", "first_by"} & {*rows.names}):
        for check in "repeated-users", "rows-per-user", "two-arms":
            yield NotRun(check, "no column tells users apart")
    found: dict[str, Flaw] = {}
    for name, ids in columns.items():
        users = Users(rows, name, ids)
        flaws = [*_unclustered(users)]
        if name in rows.units:
            yield from flaws  # Users may be repeated, and their villages assigned whole too.
            flaws = []
        if rows.count is None:
            # A second encouragement brings a second row, so one of these checks says enough.
            by_user = [*_two_arms(users)]
            usual = FEW_ROWS if len(users.sizes) <= MOST_GROUPS else GROUP_ROWS
            are_groups = name in rows.units and np.median(users.sizes) > usual
            if not (by_user or are_groups):
                by_user = [*_rows_per_user(users)]
            flaws += [] if by_user and _is_assigned_by_row(users) else by_user
        for flaw in flaws:
            found.setdefault(flaw.name, flaw)
    yield from found.values()


def _unclustered(users: Users) -> Iterator[Flaw]:
    rows, name = users.rows, users.name
    if users.ids is rows.cluster:
        return
    if rows.cluster is not None and not users.varies(rows.cluster).any():
        return
    # Where its rows are not alike, clustering on a column would change a result only by chance.
    are_alike = max(_likeness(users)) >= ALIKE_SCORE
    if not (are_alike or hints.is_id(name) or name in rows.units):
        return
    advice = f"For the effect on a row, pass {flag('cluster', name)}."
    if rows.count is None:
        advice = f"{_one_row_advice(users, users.sizes > 1)} {advice}"
    is_whole = not hints.is_id(name) and users.in_two_arms.mean() < CROSSED_SHARE
    if is_whole and np.median(users.sizes) > FEW_ROWS:
        advice = (
            "Each value keeps to one encouragement, so it seems to be a user or a group that was "
            f"assigned whole. If so, pass {flag('cluster', name)}. If it was set after the "
            "encouragement, pass --accept repeated-users."
        )
    if name in rows.clocks and users.varies(rows.clocks[name]).any():
        advice = "Those are days. If each was assigned whole, add a column of days for --cluster."
    shared = rows.log.rows if "count" not in rows.names else len(rows)
    yield Flaw(
        "repeated-users",
        f"{shared:,} rows share {len(users.sizes):,} values of {name!r}. They were taken as "
        f"independent users, which overstates the evidence. {advice}",
        repaired=partial(replace, rows, cluster=users.ids) if are_alike else None,
        erases=never,
    )


def _is_assigned_by_row(users: Users) -> bool:
    """Whether one id's rows have their own outcomes, and arms that agree just as by chance."""
    return abs(_likeness(users)[0]) < ALIKE_SCORE and not users.has_copies(users.sizes > 1)


def _likeness(users: Users) -> tuple[float, float]:
    """z-scores of how much more alike one id's rows are than any others: in arm, and in outcome.

    They are infinite where that cannot be told.
    """
    rows, sizes = users.rows, users.sizes.astype(np.float64)
    pairs = sizes @ (sizes - 1) / 2
    if rows.count is not None or pairs < FEWEST_PAIRS:
        return np.inf, np.inf

    def score(values: np.ndarray) -> float:
        apart = values - values.mean()
        products = (np.square(users.total(apart)).sum() - apart @ apart) / 2
        return float(ratio(products, apart.var() * np.sqrt(pairs)))

    largest = rows.users(rows.encouragement).argmax()
    return score(rows.encouragement.codes == largest), score(rows.outcome)


def _one_row_advice(users: Users, among: np.ndarray) -> str:
    """How to get one row for each user, judging by the rows of some of them."""
    if users.has_copies(among):
        return (
            "The later rows repeat the first one's outcome. To keep only the first, pass "
            f"{flag('first-by', users.name)}."
        )
    return (
        "To add up each user's outcomes under the first encouragement, pass "
        f"{flag('sum-by', users.name)}."
    )


def _two_arms(users: Users) -> Iterator[Flaw]:
    """Some users are under two encouragements, and not because each row was assigned by itself."""
    crossed = users.in_two_arms
    if not crossed.any() or crossed.mean() > MIXED_SHARE:
        return
    is_person = hints.is_id(users.name) and "household" not in folded(users.name)
    is_accident = is_person and crossed.mean() < CROSSED_SHARE
    if not (is_accident or (np.median(users.sizes) <= FEW_ROWS and _later_rows_differ(users))):
        return
    reduce = Users.first_rows if users.has_copies(crossed) else Users.summed
    yield Flaw(
        "two-arms",
        f"{crossed.sum():,} of the {len(crossed):,} values of {users.name!r} are under more than "
        "one encouragement. Those who got a second one may not be like the rest. "
        f"{_one_row_advice(users, crossed)} If each row was assigned at random by itself, pass "
        "--accept two-arms.",
        partial(reduce, users),
        readings=_orders(users, reduce),
    )


def _orders(users: Users, reduce: Callable[[Users], Rows]) -> tuple[Callable[[], Rows], ...]:
    """One row for each user, with each encouragement in turn first, if no time says which was."""

    def starting_with(arm: int) -> Rows:
        return reduce(users.starting_with(arm))

    doubtful = users.rows.encouragement.codes[users.for_each_row(users.unordered)]
    return tuple(partial(starting_with, arm) for arm in np.unique(doubtful).tolist())


def _unknown_order(users: Users, reduce: Callable[[Users], Rows]) -> Iterator[Flaw]:
    if users.unordered.any():
        yield Flaw(
            "two-arms",
            f"For {users.unordered.sum():,} of the users, no column of times says which of their "
            "encouragements came first, so the order of the rows was used. Add such a column. If "
            "the rows are in the order of time, oldest first, pass --accept two-arms.",
            readings=_orders(users, reduce),
        )


def _later_rows_differ(users: Users) -> bool:
    """Whether later rows' encouragements depend on the first one's, or have another split."""
    arms = users.rows.encouragement
    size = len(arms.labels)
    pairs = size * users.for_each_row(arms.codes[users.first]).astype(np.intp) + arms.codes
    seen = np.bincount(np.delete(pairs, users.first), minlength=size**2).reshape(size, size)
    expected = np.outer(seen.sum(axis=1), users.rows.users(arms) / len(pairs))
    return pearson(seen.astype(np.float64), expected, size * (size - 1), 1.0) < ALARM


def _rows_per_user(users: Users) -> Iterator[Flaw]:
    """The encouragement changes how many rows a user has, so a row's effect is not a user's."""
    if users.in_two_arms.mean() > CROSSED_SHARE or not np.ptp(users.sizes):
        return
    rows, sizes = users.rows, users.sizes.astype(np.float64)
    arms, strata = rows.encouragement.codes[users.first], strata_of(rows)[0][users.first]
    if differs_by_arm(sizes, np.ones(len(sizes)), arms, strata) >= UNEQUAL_ROWS_ALARM:
        return
    present = np.unique(arms)
    means = np.bincount(arms, sizes)[present] / np.bincount(arms)[present]
    most, fewest = (rows.encouragement.labels[present[i]] for i in (means.argmax(), means.argmin()))
    several = users.sizes > 1
    yield Flaw(
        "rows-per-user",
        f"A value of {users.name!r} has {means.max():.3g} rows on average under {most!r}, but "
        f"{means.min():.3g} under {fewest!r}. So the effect on a row, such as an order, is not the "
        f"effect on a user. {_one_row_advice(users, several)} To compare rows regardless, pass "
        "--accept rows-per-user.",
        users.first_rows if users.has_copies(several) else users.summed,
    )


def first_rows(users: Users) -> Iterator[Flaw]:
    """What makes it doubtful to keep each user's first row."""
    yield from _unknown_order(users, Users.first_rows)
    several = users.sizes > 1
    if users.varies(users.rows.outcome).any() and not users.has_copies(several):
        yield Flaw(
            "rows-per-user",
            "Users' later rows have outcomes of their own, which were left out. "
            f"{_one_row_advice(users, several)} If only the first row counts, pass --accept "
            "rows-per-user.",
            users.summed,
        )


def only_buyers(rows: Rows) -> Iterator[Flaw]:
    """A table of orders lacks the users who bought nothing. `rows` has each user's sum."""
    seen = rows.users(rows.encouragement)
    even = np.full(len(seen), seen.mean())
    if (rows.outcome == 0).any() or pearson(seen, even, len(seen) - 1, 1.0) >= ALARM:
        return
    labels = rows.encouragement.labels
    yield Flaw(
        "planned-split",
        f"No user's total is zero, and {labels[seen.argmax()]!r} has {seen.max():,.0f} users but "
        f"{labels[seen.argmin()]!r} has {seen.min():,.0f}. If the log lacks the users who did "
        "nothing, add a row with an outcome of 0 for each. If it has everyone, give the split "
        "that was meant with --planned, or pass --accept planned-split.",
        erases=always,
    )


def summed_rows(users: Users) -> Iterator[Flaw]:
    """What makes it doubtful to add up each user's rows. A repair gives one row for each user."""
    rows, crossed = users.rows, users.in_two_arms
    if users.has_copies(crossed):
        yield Flaw(
            "two-arms",
            f"For {crossed.sum():,} of the users, the rows are under more than one encouragement, "
            "and adding them up counts one outcome several times. "
            f"{_one_row_advice(users, crossed)} If each row is a part of the outcome, pass "
            "--accept two-arms.",
            users.first_rows,
            readings=_orders(users, Users.first_rows),
        )
    else:
        yield from _unknown_order(users, Users.summed)
    repeated = (users.sizes > 1) & ~crossed
    if users.has_copies(repeated):
        yield Flaw(
            "rows-per-user",
            "Adding up a user's rows may count one outcome several times. "
            f"{_one_row_advice(users, repeated)} If each row is a part of the outcome, pass "
            "--accept rows-per-user.",
            users.first_rows,
        )
    changed = users.varies(rows.treatment.codes if rows.dose is None else rows.dose)
    if rows.has_uptake and changed.any():

        def by_last_treatment() -> Rows:
            last = rows.where(users.last)
            return replace(users.summed(), treatment=last.treatment, dose=last.dose)

        yield Flaw(
            "two-treatments",
            f"For {changed.sum():,} of the users, the rows have more than one "
            f"{rows.name('treatment')!r}, and the first was taken. Give each user one in the log. "
            f"{only_offers(rows)} To go on regardless, pass --accept two-treatments.",
            by_last_treatment,
        )
