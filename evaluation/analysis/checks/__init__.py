"""Checks that catch a broken experiment. docs/reference/checks.md gives each one's rule."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from cpet_gym.stats.rows import Rows
from evaluation.analysis.checks import assignment, values
from evaluation.analysis.checks.flaw import Flaw
from evaluation.analysis.comparison import Comparison
from evaluation.analysis.rollout import Rollout

__all__ = ["NAMES", "Flaw", "find_flaws", "stakes"]

NAMES = (
    "split-changes",
    "repeated-users",
    "missing-by-arm",
    "planned-split",
    "outlier",
    "rare-label",
    "count-column",
)


def find_flaws(rows: Rows, planned: Mapping[str, float] | None, found_count: bool) -> list[Flaw]:
    """Every check that fails. `found_count` says that the user did not name the count's column."""
    clumping = assignment.clumping(rows) if rows.suspects or rows.missing or planned else 1.0
    return [
        *values.rare_labels(rows),
        *values.count_column(rows, found_count),
        *values.repeated_users(rows),
        *assignment.split_changes(rows, clumping),
        *assignment.missing_by_arm(rows, clumping),
        *assignment.planned_split(rows, planned, clumping),
        *values.outliers(rows),
    ]


def stakes(flaw: Flaw, comparison: Comparison, choice: Rollout) -> tuple[bool, bool]:
    """Whether a flaw could change the winning treatment, and the encouragement to roll out.

    It could if its repair changes who leads or whether that is settled, or if its worst case does.
    """
    if flaw.repaired is not None:
        other = Comparison(flaw.repaired(), comparison.settings)
        again = Rollout(other)
        return (
            (other.leader, other.won) != (comparison.leader, comparison.won),
            (again.best, again.decided) != (choice.best, choice.decided),
        )
    if flaw.unseen is None:
        return True, True
    # The unseen users' outcomes could be anything in the range of those seen, or zero.
    outcome, found = comparison.rows.outcome, comparison.estimates
    shifts = flaw.unseen * (max(outcome.max(), 0) - min(outcome.min(), 0))
    room = comparison.margins if comparison.won else comparison.gaps
    arm_room = choice.margins if choice.decided else choice.gaps
    return (
        comparison.leader is not None and bool((np.abs(found.influence()) @ shifts >= room).any()),
        bool((np.abs(found.arms.directions[choice.leads]) @ shifts >= arm_room).any()),
    )
