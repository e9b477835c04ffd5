"""Checks of what a row stands for: one user, a whole group, or one of a user's several events."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cpet_gym.files.columns import keys, roles
from cpet_gym.files.columns.header import folded
from cpet_gym.stats.rows import Factor, Rows, combine
from cpet_gym.support.arrays import Floats
from evaluation.analysis.checks.assignment import ALARM, differs_by_arm, pearson
from evaluation.analysis.checks.flaw import Flaw, flag
from evaluation.analysis.fit.regression import strata_of
from evaluation.analysis.users import Users, has_repeats

GROUP_USERS = 5
GROUP_SHARE = 0.9
FEWEST_GROUPS = 12
"""A table that counts the users with each outcome has few values, or else rare ones. So rows are
groups if that share of them have so many users, most outcomes are distinct, and there are this many
rows."""

UNEQUAL_ROWS_ALARM = 0.01
"""The chance that `rows-per-user` fails on a sound log. It is higher than other checks', since a
small change in the number of orders can outweigh a clear change in their size."""

CROSSED_SHARE = 1 / 3
MIXED_SHARE = 0.9
FEW_ROWS = 5
"""If fewer than the first share of people are under two encouragements, that is an accident. If
more than the second share of any units are, it is the design, as in matched pairs. So it is where
the usual unit has more than a few rows, as a village does."""

_SPREAD = re.compile(r"(.+ )?(sd|std|stdev|stddev|std dev|standard deviation)( .+)?")


def grouped_rows(rows: Rows) -> Iterator[Flaw]:
    """Each row holds a group's total or mean, but would be read as the outcome of all its users."""
    outcome, counts = rows.outcome, rows.count
    if counts is None or "count" not in rows.names or rows.ids or _is_yes_no(outcome):
        return
    if np.median(counts) < 2 or not (_one_outcome_each(rows) or _all_large_and_distinct(rows)):
        return
    are_totals = _grow_with(outcome, counts)
    # With a group to a cluster, the errors come from the differences between groups' means.
    if rows.cluster is not None and not are_totals:
        return
    yield Flaw(
        "grouped-rows",
        f"Each row seems to hold a whole group's {'total' if are_totals else 'mean'} of "
        f"{rows.name('outcome')!r}, so the noise between its users is unknown. "
        f"{_group_advice(rows, counts, are_totals)} If all of a row's users had exactly its "
        "outcome, pass --accept grouped-rows.",
    )


def uncounted_groups(rows: Rows, found_count: bool) -> Iterator[Flaw]:
    """The same, where the groups' sizes are in a column that nobody named."""
    sizes = [name for name in rows.unused if roles.names_a_count(folded(name))]
    if not (found_count and sizes) or "count" in rows.names or rows.ids:
        return
    if _is_yes_no(rows.outcome) or not _one_outcome_each(rows):
        return
    yield Flaw(
        "grouped-rows",
        f"Each row was taken as one user, but seems to be a whole group. If {sizes[0]!r} counts "
        f"its users, pass {flag('count', sizes[0])}. If a row is one user, pass "
        f"{flag('count', '')}.",
    )


def _group_advice(rows: Rows, counts: Floats, are_totals: bool) -> str:
    spreads = [name for name in rows.unused if _SPREAD.fullmatch(folded(name))]
    sd = flag("sd", spreads[0]) if spreads else "--sd COL"
    export = "pass" if spreads else "add a column with each group's standard deviation, and pass"
    outcome = rows.outcome
    if ((outcome >= 0) & (outcome <= counts) & (outcome == np.floor(outcome))).all():
        return (
            f"If it counts the users who said yes, pass --totals. If it is a mean, {export} {sd}."
        )
    if are_totals:
        return f"If so, {export} --totals {sd}."
    if ((outcome >= 0) & (outcome <= 1)).all():
        return (
            f"If so, {export} {sd}. For a rate, you may instead export the number of users who "
            "said yes, and pass --totals."
        )
    return f"If so, {export} {sd}."


def _is_yes_no(outcome: Floats) -> bool:
    return bool(((outcome == 0) | (outcome == 1)).all())


def _one_outcome_each(rows: Rows) -> bool:
    """Whether rows that agree in every column that could group them agree in the outcome too."""
    treatment = rows.treatment.codes if rows.dose is None else rows.dose
    others: list[Factor | np.ndarray | None] = [rows.period, rows.cluster]
    for named in rows.strata, rows.suspects, rows.covariates, rows.spares, rows.clocks:
        others += named.values()
    coded = [_coded(column) for column in others if column is not None]
    # A column whose values do not repeat is another figure of the group, or a row's number.
    coded = [(codes, size) for codes, size in coded if 2 * size <= len(rows)]
    groups, size = combine([_coded(rows.encouragement), _coded(treatment), *coded])
    outcomes = _coded(rows.outcome)
    if combine([(groups, size), outcomes])[1] > size:
        return False
    # An outcome that the treatment alone fixes, such as a plan's price, is no group's figure.
    taken = _coded(treatment)
    return size == taken[1] or combine([taken, outcomes])[1] > taken[1]


def _coded(column: Factor | np.ndarray) -> tuple[np.ndarray, int]:
    if isinstance(column, Factor):
        return column.codes, len(column.labels)
    values, codes = np.unique(column, return_inverse=True)
    return codes, len(values)


def _all_large_and_distinct(rows: Rows) -> bool:
    """Whether the rows look like groups, though the columns that made them may be missing."""
    counts = rows.count
    assert counts is not None
    if len(rows) < FEWEST_GROUPS or not np.ptp(counts):
        return False
    is_large = np.mean(counts >= GROUP_USERS) >= GROUP_SHARE
    return bool(is_large and 2 * len(np.unique(rows.outcome)) > len(rows))


def _grow_with(outcome: Floats, counts: Floats) -> bool:
    """Whether the outcomes vary less, for their size, once they are divided by the counts."""
    each = outcome / counts
    return bool(each.std() * np.abs(outcome).mean() < outcome.std() * np.abs(each).mean())


def count_column(rows: Rows, found_count: bool) -> Iterator[Flaw]:
    """A column named `count` was taken to count users, though each row has a user's id."""
    if not (found_count and "count" in rows.names and rows.count is not None):
        return
    for name, ids in rows.ids.items():
        if rows.count.max() > 1 and (ids != keys.MISSING).any():
            column = rows.name("count")
            yield Flaw(
                "count-column",
                f"{column!r} was read as the number of users in each row, which turns "
                f"{len(rows):,} rows into {rows.log.rows:,} users. But each row has a {name!r}, so "
                f"it may be a fact about one user. If so, pass {flag('count', '')}. If it does "
                f"count users, pass {flag('count', column)}.",
            )
            return


def shared_ids(rows: Rows) -> Iterator[Flaw]:
    """The checks of rows that share an id or a cluster. Each is reported for one column at most."""
    columns = {name: ids for name, ids in rows.ids.items() if has_repeats(ids)}
    if rows.cluster is not None:
        columns[rows.name("cluster")] = rows.cluster
    found: dict[str, Flaw] = {}
    for name, ids in columns.items():
        users = Users(rows, name, ids)
        flaws = [*_unclustered(users)]
        if rows.count is None:
            # A second encouragement brings a second row, so one of these checks says enough.
            flaws += [*_two_arms(users)] or [*_rows_per_user(users)]
        for flaw in flaws:
            found.setdefault(flaw.name, flaw)
    yield from found.values()


def repeated_users(rows: Rows) -> Iterator[Flaw]:
    """A user has several rows, which are taken to be independent."""
    return (flaw for flaw in shared_ids(rows) if flaw.name == "repeated-users")


def _unclustered(users: Users) -> Iterator[Flaw]:
    rows, name = users.rows, users.name
    if users.ids is rows.cluster:
        return
    if rows.cluster is not None and not users.varies(rows.cluster).any():
        return
    advice = f"For the effect on a row, pass {flag('cluster', name)}."
    if rows.count is None:
        advice = f"{_one_row_advice(users, users.sizes > 1)} {advice}"
    yield Flaw(
        "repeated-users",
        f"{len(rows):,} rows share {len(users.sizes):,} values of {name!r}. They were taken as "
        f"independent users, which overstates the evidence. {advice}",
        lambda: replace(rows, cluster=users.ids),
    )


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
    name = folded(users.name)
    is_person = roles.names_an_id(name) and "household" not in name
    is_accident = is_person and crossed.mean() < CROSSED_SHARE
    if not (is_accident or (np.median(users.sizes) <= FEW_ROWS and _later_rows_differ(users))):
        return
    yield Flaw(
        "two-arms",
        f"{crossed.sum():,} of the {len(crossed):,} values of {users.name!r} are under more than "
        "one encouragement. Those who got a second one may not be like the rest. "
        f"{_one_row_advice(users, crossed)} If each row was assigned at random by itself, pass "
        "--accept two-arms.",
        users.first_rows if users.has_copies(crossed) else users.summed,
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


def summed_rows(users: Users) -> Iterator[Flaw]:
    """What makes it doubtful to add up each user's rows. A repair gives one row for each user."""
    rows, crossed = users.rows, users.in_two_arms
    if users.has_copies(crossed):
        yield Flaw(
            "two-arms",
            f"{crossed.sum():,} users are under more than one encouragement, and adding up their "
            f"rows counts one outcome several times. {_one_row_advice(users, crossed)} If each "
            "row is a part of the outcome, pass --accept two-arms.",
            users.first_rows,
        )
    changed = users.varies(rows.treatment.codes if rows.dose is None else rows.dose)
    if rows.has_uptake and changed.any():

        def by_last_treatment() -> Rows:
            last = rows.where(users.last)
            return replace(users.summed(), treatment=last.treatment, dose=last.dose)

        yield Flaw(
            "two-treatments",
            f"{changed.sum():,} users have more than one {rows.name('treatment')!r}, and each was "
            "taken to have the first. Give each user one in the log, or to compare only the "
            f"encouragements, pass {flag('treatment', '')}. To go on regardless, pass --accept "
            "two-treatments.",
            by_last_treatment,
        )
