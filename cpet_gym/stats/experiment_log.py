"""An experiment's log, reduced to what every analysis of it needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cpet_gym.stats.batch import Batch
from cpet_gym.stats.grouping import Factor, merge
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

    @classmethod
    def of_rows(
        cls,
        encouragement: Factor,
        treatment: Factor,
        outcome: Floats,
        count: Floats | None = None,
        excess: Floats | None = None,
        squares: Floats | None = None,
    ) -> ExperimentLog:
        """The statistics of rows that each stand for `count` users, or else for one.

        If a row's users differ, `excess` is their mean less its `outcome`, and `squares` the sum of
        their squared deviations from that mean.
        """
        shape = len(encouragement.labels), len(treatment.labels)
        cells = encouragement.codes.astype(np.int16) * shape[1] + treatment.codes
        counts, anchors, excess, squares = merge(
            cells, shape[0] * shape[1], outcome, count, excess, squares
        )
        offset = offset_of(outcome)
        means = np.where(counts > 0, (anchors - offset) + excess, 0.0)
        return cls(
            encouragement.labels,
            treatment.labels,
            counts.astype(np.int64).reshape(shape),
            means.reshape(shape),
            squares.reshape(shape),
            offset,
        )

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


def offset_of(outcome: Floats) -> float:
    """The point of the outcomes' range nearest zero. Taking it out makes no outcome larger."""
    return float(min(max(0.0, outcome.min()), outcome.max()))
