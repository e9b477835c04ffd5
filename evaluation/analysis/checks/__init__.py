"""Checks that catch a broken experiment. docs/reference/checks.md gives each one's rule."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from cpet_gym.stats.rows import Rows
from evaluation.analysis.checks import assignment, values
from evaluation.analysis.checks.flaw import Flaw
from evaluation.analysis.comparison import Comparison

__all__ = ["NAMES", "Flaw", "could_change_winner", "find_flaws"]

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


def could_change_winner(flaw: Flaw, comparison: Comparison) -> bool:
    """Whether the flaw's repair changes the leader or the verdict, or its worst case could."""
    if flaw.repaired is not None:
        other = Comparison(flaw.repaired(), comparison.settings)
        return (other.leader, other.won) != (comparison.leader, comparison.won)
    if flaw.unseen is None:
        return True
    if comparison.leader is None:
        return False
    # The unseen users' outcomes could be anything in the range of those seen, or zero.
    outcome = comparison.rows.outcome
    reach = max(outcome.max(), 0) - min(outcome.min(), 0)
    shifts = np.abs(comparison.estimates.influence()) @ flaw.unseen * reach
    return bool((shifts >= (comparison.margins if comparison.won else comparison.gaps)).any())
