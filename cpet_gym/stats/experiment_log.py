"""An experiment's log, reduced to what every analysis of it needs."""

from __future__ import annotations

from dataclasses import dataclass

from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class DistinctRows:
    """A log's distinct rows, sorted by encouragement, treatment and outcome, and how often each
    occurs. The labels are given as indices, and the outcomes as they were read."""

    encouragement: Ints
    treatment: Ints
    outcome: Floats
    count: Ints


@dataclass(frozen=True, eq=False)
class ExperimentLog:
    """Statistics of each cell (encouragement, treatment) of an experiment.

    Attributes:
        encouragements: The `K` encouragement labels, sorted.
        treatments: The `d` treatment labels, sorted.
        counts: `(K, d)` users in each cell.
        means: `(K, d)` mean of `outcome − offset` in each cell; zero in an empty one.
        squares: `(K, d)` sum of squared deviations from the cell's mean.
        offset: A value near the outcomes. Taking it out first keeps their differences exact.
        dropped: Users left out because a value was missing.
        distinct: The rows themselves, when the reader was asked to keep them.
        lost: `(role, label)` of each encouragement or treatment whose users were all left out.
    """

    encouragements: tuple[str, ...]
    treatments: tuple[str, ...]
    counts: Ints
    means: Floats
    squares: Floats
    offset: float = 0.0
    dropped: int = 0
    distinct: DistinctRows | None = None
    lost: tuple[tuple[str, str], ...] = ()

    @property
    def rows(self) -> int:
        """The number of users kept."""
        return int(self.counts.sum())

    def losses(self) -> list[str]:
        """A sentence for each label in `lost`."""
        return [
            f"The {role} {label!r} is left out whole: each of its rows lacks a value."
            for role, label in self.lost
        ]

    def batch(self, *, centred: bool = False) -> Batch:
        """The log as a `Batch`: of `outcome − offset` when `centred`, else of the outcome."""
        batch = Batch.from_cells(self.counts, self.means, self.squares)
        return batch if centred else batch.rescaled(offset=self.offset)
