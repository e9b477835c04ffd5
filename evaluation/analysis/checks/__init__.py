"""Checks that catch a broken experiment. docs/reference/checks.md gives each one's rule."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

from evaluation.analysis.checks import assignment, effects, groups, outcomes, units
from evaluation.analysis.checks.flaw import Finding, Flaw
from evaluation.analysis.log.rows import Rows

NAMES = (
    "split-changes",
    "repeated-users",
    "missing-by-arm",
    "planned-split",
    "outlier",
    "rare-label",
    "count-column",
    "grouped-rows",
    "rows-per-user",
    "two-arms",
    "two-treatments",
    "immature",
    "heavy-cap",
    "effect-differs",
)


def statuses(found: Sequence[Finding]) -> dict[str, str]:
    """Each check's `passed` or `failed`, or why it could not run."""
    not_run = {each.name: each.why for each in found if not isinstance(each, Flaw)}
    failed = {each.name: "failed" for each in found if isinstance(each, Flaw)}
    return dict.fromkeys(NAMES, "passed") | not_run | failed


def find_flaws(rows: Rows, planned: Mapping[str, float] | None, found_count: bool) -> list[Flaw]:
    """Every check that fails. `found_count` says that the user did not name the count's column."""
    clumping = functools.cache(lambda: assignment.clumping(rows))  # It sorts every id.
    noise = clumping() if rows.suspects or rows.missing or planned else 1.0
    return [
        *assignment.rare_labels(rows),
        *units.count_column(rows, found_count),
        *groups.uncounted_groups(rows, found_count),
        *units.shared_ids(rows),
        *assignment.split_changes(rows, noise),
        *assignment.missing_by_arm(rows, noise),
        *assignment.planned_split(rows, planned, noise),
        *outcomes.immature(rows, clumping),
        *outcomes.outliers(rows),
        *effects.effect_differs(rows, clumping),
    ]
