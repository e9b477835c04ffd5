"""Checks of single values in a log: rare labels, and outliers."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterator
from functools import partial, reduce

import numpy as np

from cpet_gym.files.messages import flag
from cpet_gym.files.rows import EXTREMES
from cpet_gym.files.table import LABEL_ROLES
from cpet_gym.stats.grouping import Factor, blocks
from evaluation.analysis.checks.flaw import Flaw
from evaluation.analysis.log.cleaning import advised_cap, without
from evaluation.analysis.log.labels import are_numbers
from evaluation.analysis.log.rows import Rows

FEW_USERS = 5
RARITY = 20
"""A label is rare with that few users, if a usual label has this many times as many."""

OUTLIER_SHARE = 0.5
OUTLIER_GAP = 5
"""Outliers hold that share of the variance, and lie this many times as far out as all the rest."""


def rare(rows: Rows, factor: Factor) -> dict[str, str | None]:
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


def are_amounts(rows: Rows) -> bool:
    """Whether the treatments are numbers, and too many to tell apart even without the rare ones."""
    labels = rows.treatment.labels
    usual = len(labels) - len(rare(rows, rows.treatment))
    return usual > max(len(rows.encouragement.labels), 2) and are_numbers(labels)


def rare_labels(rows: Rows) -> Iterator[Flaw]:
    """An encouragement or a treatment has so few users that it is probably a slip."""
    found, sentences, flags = [], [], []
    for role in LABEL_ROLES if rows.has_uptake and not are_amounts(rows) else LABEL_ROLES[:1]:
        factor = getattr(rows, role)
        other = rows.treatment if role == "encouragement" else rows.encouragement
        for text, likely in rare(rows, factor).items():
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


def outliers(rows: Rows) -> Iterator[Flaw]:
    """A few rows hold most of the outcome's variance, and lie far beyond all others."""
    log = rows.log
    most = min(EXTREMES - 1, log.rows // 50)
    mean = (log.counts * log.means).sum() / log.rows
    total = log.squares.sum() + (log.counts * (log.means - mean) ** 2).sum()
    if not (most and total):
        return
    # Of merged rows only the means are known, but the readers never merge the extremes.
    farthest = [
        block.start
        + np.argpartition(-np.abs(values - mean), min(most, len(values) - 1))[: most + 1]
        for block in blocks(len(rows))
        for values in [rows.centred(block)]
    ]
    top = np.concatenate(farthest)
    top = top[np.argsort(-np.abs(rows.centred(top) - mean), kind="stable")[: most + 1]]
    deviations = rows.centred(top) - mean
    users = np.ones(len(top)) if rows.count is None else rows.count[top]
    for n in range(len(top) - 1, 0, -1):
        left = log.rows - users[:n].sum()
        centre = -(users[:n] @ deviations[:n]) / left
        rest = total - users[:n] @ deviations[:n] ** 2 - left * centre**2
        reach = max(np.abs(deviations[n:] - centre).max(), np.sqrt(max(rest, 0) / left))
        # Where all the rest are alike, these are just the rare events of a yes/no outcome.
        varied = reach > 1e-6 * abs(deviations[n - 1]) or _varies(rows, top[:n])
        if (
            users[:n].sum() <= most
            and rest <= (1 - OUTLIER_SHARE) * total
            and np.abs(deviations[:n] - centre).min() >= OUTLIER_GAP * reach
            and varied
        ):
            kept = np.ones(len(rows), dtype=bool)
            kept[top[:n]] = False
            above = deviations[:n] > centre
            caps = [
                advised_cap(rows, upper, users[:n][above == upper].sum())
                for upper in dict.fromkeys(above.tolist())
            ]
            who = "One row holds" if users[:n].sum() == 1 else f"{users[:n].sum():.0f} rows hold"
            # The message is passed on in the page, so it gives no user's amount.
            ends = " and the ".join("highest" if up else "lowest" for up in sorted(set(above)))
            yield Flaw(
                "outlier",
                f"{who} {min(1 - rest / total, 0.999):.1%} of the variance of "
                f"{rows.name('outcome')!r}: the {ends}. Correct the log, or pass "
                f"{' '.join(flag('cap', share) for share in caps)}. If such values are to count in "
                "full, pass --accept outlier.",
                partial(rows.where, kept),
            )
            return


def _varies(rows: Rows, less: np.ndarray) -> bool:
    return bool(np.ptp(np.delete(rows.outcome, less)) or np.any(rows.squares))


def _less(rows: Rows, label: tuple[str, str]) -> Rows:
    return without(rows, *label) if label[1] in getattr(rows, label[0]).labels else rows


def _stem(text: str) -> str:
    return re.sub(r"\d+|(?<![^\W_])[^\W\d_](?![^\W\d_])", "", text)
