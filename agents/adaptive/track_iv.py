"""Track-and-stop on the IV estimate.

    pull each core instrument a few times
    repeat:
        estimate θ and each instrument's noise from all data
        stop if the leader is separated from every rival, and no rare cell is outstanding
        grow the data by a batch, towards the design that attains ρ* for the estimates

`agents.inference` holds each of these steps.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from agents.adaptive.base import GrowingAgent
from agents.inference import Evidence
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats, Ints


@dataclass(eq=False)
class TrackIV(GrowingAgent):
    """Needs no bounds and no tuning, uses Γ if it is given, and comes close to the floor.

    Args:
        burn_in: Pulls of each needed instrument before it may stop. With Γ hidden this is the only
            defence against a rare cell with extreme outcomes; by default it is set from δ.
    """

    burn_in: int | None = None

    name = "track-iv"
    guarantee = "asymptotic"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.burn_in is not None:
            self.burn_in = checks.integer("burn_in", self.burn_in, 2, 10**10)

    def start(self) -> None:
        super().start()
        self._evidence = self._weigh(self.seen)

    def plan(self) -> Ints:
        evidence = self._evidence
        if evidence.separated or not self.seen.total:
            return evidence.owed
        size = self.batch_size(evidence.score, math.sqrt(evidence.level))
        return self.allocate(evidence, max(size, int(evidence.owed.sum())))

    def allocate(self, evidence: Evidence, samples: int) -> Ints:
        """The sampling rule."""
        return evidence.next_batch(samples)

    def learn(self, batch: Batch) -> None:
        self.seen += batch
        self._evidence = self._weigh(self.seen)
        self.done = self._evidence.decided

    def recommend(self) -> int:
        evidence = self.evidence
        return self.guess if evidence.fit is None else evidence.leader

    @property
    def evidence(self) -> Evidence:
        """What all the data say, a partly delivered batch included."""
        return self._evidence if self.pending is None else self._weigh(self.seen + self.pending)

    def _weigh(self, batch: Batch) -> Evidence:
        return Evidence(
            self.model, batch, self.problem.delta, self.tolerance, self.burn_in, self.growth
        )

    def _values(self) -> Floats | None:
        fit = self.evidence.fit
        return None if fit is None else fit.value(self.problem.targets)

    def _bounds(self, directions: Floats) -> Floats:
        return self.evidence.bounds(directions)
