"""Checks of who ended up under which label: χ² tests of the split, and labels that are rare."""

from __future__ import annotations

import difflib
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from cpet_gym.files.messages import flag, listed
from cpet_gym.files.table import LABEL_ROLES
from cpet_gym.stats.grouping import BLOCK_ROWS, Codes, Factor, blocks, combine
from cpet_gym.support.arrays import Floats, Ints, ratio
from cpet_gym.support.errors import InputError
from evaluation.analysis.checks.flaw import Flaw
from evaluation.analysis.fit.regression import MAX_MEANS, p_value, strata_of
from evaluation.analysis.log.cleaning import spelling, without
from evaluation.analysis.log.labels import are_numbers, blank_advice
from evaluation.analysis.log.rows import Rows
from evaluation.analysis.log.timeline import is_time
from evaluation.analysis.log.users import Users, has_repeats

ALARM = 0.001
"""The chance that each of these tests fails on a sound log."""

LEVEL_ALARM = 0.004
"""The same for a split that follows the outcome's level. It is higher, since a bias that this test
only just sees is nearly enough for a winner."""

FEW_USERS = 5
RARITY = 20
"""A label is rare with that few users, if a usual label has this many times as many."""

_LEAST_EXPECTED = 5
"""The usual least count of a cell for which a χ² law holds."""

_BINS = 32
"""A column with more values is also tested in this many bins."""

_ROUNDING = 1e-12
"""A variance below this share of the values' squares is rounding error."""


def clumping(rows: Rows) -> float:
    """How much noisier the users' counts are for whole clusters having been assigned together."""
    keys = rows.cluster
    if keys is None:
        keys = next(filter(has_repeats, rows.ids.values()), None)
    if keys is None:
        return 1.0
    users = Users(rows, "", keys)
    whole = ~users.in_two_arms
    sizes = users.sizes.astype(np.float64) if rows.count is None else users.total(rows.count)
    return float((sizes**2 @ whole + sizes @ ~whole) / sizes.sum())


def split_changes(rows: Rows, clumping: float) -> Iterator[Flaw]:
    """The split differs along a column that looks like a period or a stratum, and is not used."""
    timed = [name for name, column in rows.suspects.items() if is_time(name, column)]
    for name, column in rows.suspects.items():
        seen, expected = _by_value(rows, column)
        # A slow ramp shows best in a few bins, and one odd day or site in the values themselves.
        views = [
            np.arange(len(seen)),
            *(binned(seen.sum(axis=1), n) for n in (_BINS, 4) if len(seen) > n),
        ]
        tables = [(_pooled(seen, bins), _pooled(expected, bins)) for bins in views]
        p = min(
            pearson(*table, (len(table[0]) - 1) * (seen.shape[1] - 1), clumping) for table in tables
        )
        is_changing = p * len(views) * len(rows.suspects) < ALARM
        if not is_changing and name in timed:
            is_changing = _level_along(rows, column, clumping) * len(timed) < LEVEL_ALARM
        if not is_changing:
            continue
        fine = len(seen) <= max(seen.sum() / 10, _BINS)
        bins, table = views[not fine], tables[not fine][0]
        shares = table / table.sum(axis=1, keepdims=True)
        big = np.flatnonzero(table.sum(axis=1) >= np.median(table.sum(axis=1)) / 10)
        arm = int(np.ptp(shares[big], axis=0).argmax())
        ends = sorted(big[[shares[big, arm].argmin(), shares[big, arm].argmax()]])
        first, second = (
            f"{shares[end, arm]:.0%} of users at {column.labels[bins.searchsorted(end)]!r}"
            for end in ends
        )
        role = "period" if name in timed and rows.period is None else "strata"
        yield Flaw(
            "split-changes",
            f"The split changes with {name!r}: {rows.encouragement.labels[arm]!r} has {first}, and "
            f"{second}. Whatever else changes with it would pass for an effect. If it was set "
            f"before the encouragement, pass {flag(role, name)}.",
            partial(_stratified, rows, name, bins),
        )


def split_along(rows: Rows, column: Factor, clumping: float) -> float:
    """The p-value of the split's being the same along a column, within the strata in use."""
    seen, expected = _by_value(rows, column)
    return pearson(seen, expected, (len(seen) - 1) * (seen.shape[1] - 1), clumping)


def _level_along(rows: Rows, column: Factor, clumping: float) -> float:
    """`follows_level` for the values of a column, within the strata that are in use."""
    strata, size = strata_of(rows)
    bins, size = combine([(strata, size), (column.codes, len(column.labels))])
    if size * len(rows.encouragement.labels) > MAX_MEANS:
        return 1.0
    owners = np.zeros(size, dtype=np.int64)
    owners[bins] = strata
    return follows_level(*tabulated(rows, bins, size), owners, clumping)


def tabulated(rows: Rows, codes: Codes, size: int) -> tuple[Floats, Floats]:
    """`(size, K)` the users with each code and encouragement, and the sum of their outcomes.

    The outcomes are less `rows.offset`.
    """
    arms = len(rows.encouragement.labels)
    users, sums = np.zeros((2, size * arms))
    for block in blocks(len(rows), max(BLOCK_ROWS, len(users))):
        cells = arms * codes[block].astype(np.intp) + rows.encouragement.codes[block]
        counts = rows.counts(block)
        users += np.bincount(cells, counts, len(users))
        sums += np.bincount(cells, counts * rows.centred(block), len(users))
    return users.reshape(size, arms), sums.reshape(size, arms)


def follows_level(users: Floats, sums: Floats, strata: Ints, clumping: float) -> float:
    """The p-value of an encouragement's having more users at times when the outcome is high.

    That is just the kind of change in the split that biases a comparison, so this sees one that is
    too small for a test of the split alone.

    Args:
        users, sums: `(B, K)` as `tabulated` gives them, for bins of time.
        strata: `(B,)` the stratum that holds each bin. The split may differ between strata.
    """
    stratum_sums, stratum_users = np.zeros((2, strata.max() + 1, users.shape[1]))
    np.add.at(stratum_sums, strata, sums)
    np.add.at(stratum_users, strata, users)
    # A bin's level is its mean outcome, less what its encouragements and its stratum explain.
    explained = users * ratio(stratum_sums, stratum_users)[strata]
    levels = (sums - explained).sum(axis=1) / users.sum(axis=1)
    bins, arms = np.nonzero(users)
    return differs_by_arm(levels[bins], users[bins, arms], arms, strata[bins], clumping)


def differs_by_arm(
    values: Floats, users: Floats, arms: Codes, strata: Codes, clumping: float = 1.0
) -> float:
    """The p-value of the encouragements' means of `values` being equal, within strata.

    This is the test of Cochran, Mantel and Haenszel for mean scores. Its variance is that of
    shuffling the encouragements within each stratum.

    Args:
        values, users, arms, strata: For each row, its value, its users, and their codes.
    """
    table = np.zeros((strata.max() + 1, arms.max() + 1))
    np.add.at(table, (strata, arms), users)
    sizes = table.sum(axis=1)
    apart = values - ratio(np.bincount(strata, users * values), sizes)[strata]
    spread = ratio(np.bincount(strata, users * apart**2), sizes - 1)
    covariance = np.diag(spread @ table) - (table.T * ratio(spread, sizes)) @ table
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > _ROUNDING * (users @ values**2)
    scores = np.bincount(arms, users * apart) @ axes[:, kept]
    statistic = (scores**2 / variances[kept]).sum() / clumping
    return p_value(statistic, int(kept.sum()))


def missing_by_arm(rows: Rows, clumping: float) -> Iterator[Flaw]:
    """Values are blank more often under some encouragements."""
    assigned = _assigned(rows)
    total = np.array([*assigned.values()], dtype=np.float64)
    kept = np.zeros(len(total))
    kept[: len(rows.encouragement.labels)] = rows.log.counts.sum(axis=1)
    seen = np.column_stack([kept, total - kept])
    expected = np.outer(total, seen.sum(axis=0) / total.sum())
    if pearson(seen, expected, len(total) - 1, clumping) >= ALARM:
        return
    rates, names = 1 - kept / total, list(assigned)
    big = np.flatnonzero(total >= min(20, total.max()))
    low, high = (int(big[pick(rates[big])]) for pick in (np.argmin, np.argmax))
    role = max(rows.missing, key=lambda r: sum(n for z, n in rows.missing[r].items() if z))
    remedy = {
        "outcome": "If a blank means zero, pass --blank-outcome 0. ",
        "treatment": f"{blank_advice(rows)} ",
    }
    kept_rates = rates[: len(rows.encouragement.labels)]
    yield Flaw(
        "missing-by-arm",
        f"Rows with a blank {role} were dropped: {rates[high]:.1%} of users under {names[high]!r}, "
        f"but {rates[low]:.1%} under {names[low]!r}. The users who remain may not be alike. "
        f"{remedy.get(role, '')}To go on regardless, pass --accept missing-by-arm.",
        unseen=(kept_rates - kept_rates.min()) / (1 - kept_rates.min()),
    )


def planned_split(
    rows: Rows, planned: Mapping[str, float] | None, clumping: float
) -> Iterator[Flaw]:
    """The users are not split as planned, so some were lost or assigned wrongly."""
    if planned is None:
        return
    shares = {spelling(name): share for name, share in planned.items()}
    assigned, stray = _assigned(rows), _rare(rows, rows.encouragement)
    known = rows.encouragement.labels
    if absent := [name for name in known if spelling(name) not in shares and name not in stray]:
        raise InputError(
            f"planned gives no share to {listed(absent)}. The log's encouragements are "
            f"{listed(known)}."
        )
    users = Counter({spelling(name): count for name, count in assigned.items()})
    seen = np.array([users[key] for key in shares], dtype=np.float64)
    expected = seen.sum() * np.array([*shares.values()])
    if pearson(seen, expected, len(seen) - 1, clumping) >= ALARM:
        return
    lacking = dict(zip(shares, 1 - seen / expected / (seen / expected).max(), strict=True))
    worst = np.argsort(-np.abs(seen - expected), kind="stable")[:3]
    counts = (f"{[*planned][i]!r} has {seen[i]:,.0f} for {expected[i]:,.0f}" for i in sorted(worst))
    yield Flaw(
        "planned-split",
        f"The users are not split as --planned says: {', '.join(counts)}. Users were probably lost "
        "on the way to the log, and those who remain may not be alike. Find the cause, or correct "
        "--planned. To go on regardless, pass --accept planned-split.",
        unseen=np.array([lacking.get(spelling(name), 0.0) for name in known]),
    )


def _assigned(rows: Rows) -> Counter[str]:
    """Users under each encouragement, dropped ones included. Labels that were kept come first."""
    assigned = Counter(dict(zip(rows.log.encouragements, rows.log.counts.sum(axis=1), strict=True)))
    for users in rows.missing.values():
        assigned.update({name: count for name, count in users.items() if name})
    return assigned


def _by_value(rows: Rows, column: Factor) -> tuple[Floats, Floats]:
    """`(V, K)` the users at each value, and as many as the strata in use would have put there."""
    from scipy.sparse import coo_array

    (strata, size), values = strata_of(rows), len(column.labels)
    splits = tabulated(rows, strata, size)[0]
    splits /= splits.sum(axis=1, keepdims=True)
    expected = np.zeros((values, splits.shape[1]))
    for block in blocks(len(rows), 1 << 20):
        places = column.codes[block], strata[block]
        expected += coo_array((rows.counts(block), places), (values, size)) @ splits
    return tabulated(rows, column.codes, values)[0], expected


def binned(users: Floats, bins: int) -> Ints:
    """For each value in order, its bin among about so many with equal numbers of `users`."""
    return np.unique((users.cumsum() - users / 2) * bins // users.sum(), return_inverse=True)[1]


def _pooled(table: Floats, bins: Ints) -> Floats:
    return np.add.reduceat(table, np.flatnonzero(np.diff(bins, prepend=-1)))


def _stratified(rows: Rows, name: str, bins: Ints) -> Rows:
    column = rows.suspects[name].recoded(bins, [str(i) for i in range(bins[-1] + 1)])
    return replace(rows, strata={**rows.strata, name: column})


def pearson(seen: Floats, expected: Floats, df: int, clumping: float) -> float:
    """Pearson's test. Cells that expect few units count for less, as χ² would overrate them."""
    statistic = ((seen - expected) ** 2 / np.maximum(expected, _LEAST_EXPECTED * clumping)).sum()
    return p_value(statistic / clumping, df)


def rare_labels(rows: Rows) -> Iterator[Flaw]:
    """An encouragement or a treatment has so few users that it is probably a slip."""
    found, sentences, flags = [], [], []
    for role in LABEL_ROLES if rows.has_uptake and not _are_amounts(rows) else LABEL_ROLES[:1]:
        factor = getattr(rows, role)
        other = rows.treatment if role == "encouragement" else rows.encouragement
        for text, likely in _rare(rows, factor).items():
            users = int(rows.users(factor)[factor.labels.index(text)])
            hint = f" It may be a slip for {likely!r}." if likely else ""
            sentences.append(
                f"The {role} {text!r} has only {users:,} user{'s' * (users > 1)}.{hint}"
            )
            shared = text in other.labels and rows.has_uptake
            flags.append(flag("drop", f"{role}={text}" if shared else text))
            found.append((role, text))
    if found:
        more = f" {len(found) - 5} more labels are as rare." * (len(found) > 5)
        yield Flaw(
            "rare-label",
            f"{' '.join(sentences[:5])}{more} Correct the log, or pass {' '.join(flags)}. If "
            "the label is real, pass --accept rare-label.",
            lambda: reduce(_less, found, rows),
        )


def _rare(rows: Rows, factor: Factor) -> dict[str, str | None]:
    """Each rare label, with the larger label that it may be a slip for."""
    users = rows.users(factor)
    if len(users) < 3:
        return {}
    order = np.argsort(-users, kind="stable")
    usual = users[order][(users[order].cumsum() >= users.sum() / 2).argmax()]
    # One treatment too many leaves none of them identified.
    surplus = len(users) > len(rows.encouragement.labels)
    found = {}
    for i in order[2:]:
        text = factor.labels[i]
        larger = [factor.labels[j] for j in order if users[j] >= RARITY * users[i]]
        likely = next(iter(difflib.get_close_matches(text, larger, 1, 0.7)), None)
        # Labels such as plan_a and plan_b, or 10% and 20%, are alike on purpose.
        if likely and _stem(likely) == _stem(text):
            likely = None
        slip = likely and users[factor.labels.index(likely)] >= 100 * users[i]
        few = users[i] <= (RARITY if likely or surplus else FEW_USERS)
        if slip or (few and RARITY * users[i] <= usual):
            found[text] = likely
    return found


def _are_amounts(rows: Rows) -> bool:
    """Whether the treatments are numbers, and too many to tell apart even without the rare ones."""
    labels = rows.treatment.labels
    usual = len(labels) - len(_rare(rows, rows.treatment))
    return usual > max(len(rows.encouragement.labels), 2) and are_numbers(labels)


def _less(rows: Rows, label: tuple[str, str]) -> Rows:
    return without(rows, *label) if label[1] in getattr(rows, label[0]).labels else rows


def _stem(text: str) -> str:
    return re.sub(r"\d+|(?<![^\W_])[^\W\d_](?![^\W\d_])", "", text)
