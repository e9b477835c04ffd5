"""What `analyze` finds."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from typing import Any, Literal, TypeAlias

Verdict: TypeAlias = Literal[
    "winner", "continue", "weak-instruments", "check-data", "inconclusive", "not-identified"
]


@dataclass(frozen=True, repr=False)
class Findings:
    """A log's analysis, in plain dicts and lists.

    docs/reference/analysis.md describes each field. `analysis["leader"]` is `analysis.leader`.
    """

    rows: int
    dropped: int
    leader: str | None
    verdict: Verdict
    reason: str
    next: dict[str, int]
    treatments: dict[str, dict[str, Any]]
    encouragements: dict[str, dict[str, Any]]
    differences: list[dict[str, Any]]
    strength: dict[str, Any]
    over_identification: dict[str, Any] | None
    naive_leader: str | None
    itt_leader: str | None
    notes: list[str]
    delta: float
    tolerance: float
    minimize: bool
    checks: list[dict[str, str]] = field(default_factory=list)
    effect: str = ""
    rollout: dict[str, Any] | None = None
    users_needed: int | None = None
    relative_to: str | None = None
    itt_relative_to: str | None = None
    columns: dict[str, Any] = field(default_factory=dict)
    strata: int = 1
    clusters: int | None = None
    horizon: int | None = None
    final: bool = False
    history: list[dict[str, Any]] = field(default_factory=list)

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]

    def summary(self) -> dict[str, Any]:
        """What `--json` prints. JSON has no infinity, so an unbounded figure becomes None."""
        return {key.name: _finite(self[key.name]) for key in fields(self)}

    def leads(self) -> dict[str, dict[str, Any]]:
        """The leader's value less each other treatment's, by that treatment's label."""
        return {row["second"]: row for row in self.differences if row["first"] == self.leader}


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and math.isinf(value) else value
