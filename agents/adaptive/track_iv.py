"""Track-and-stop on the IV estimate.

    pull each core instrument a few times
    repeat:
        estimate θ and each instrument's noise from all data
        stop if every claim of the answer is established, and no rare group could overturn one
        grow the data by a batch, towards the design that attains ρ* for the estimates

`agents.inference` holds each of these steps.
"""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from agents.adaptive.base import GrowingAgent
from agents.inference import Evidence
from agents.inference.allocation import after_minimum
from agents.inference.looks import Schedule, threshold
from agents.inference.rare import RAREST
from agents.inference.stopping import FIRST_PULLS
from agents.inference.within import WithinBatches
from cpet_gym.model.goals import KINDS, Answer
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats, Ints
from cpet_gym.support.errors import NotApplicableError
from cpet_gym.support.limits import MAX_SAMPLES

BUDGET_GROWTH = 0.3
"""Under a budget, a batch adds at most this share, so that the design can follow the data."""


@dataclass(eq=False)
class TrackIV(GrowingAgent):
    """The default: needs few samples, no bounds and no tuning, and uses Γ if it is given.

    Args:
        burn_in: Pulls after which an instrument is taken to have shown its rare groups. By default
            it follows from `rarest` and δ.
        rarest: The rarest group with extreme outcomes to guard against, as a share of an
            instrument's users or of a treatment's.
        horizon: The most pulls that it will ask for. A horizon lowers the bar for stopping. A run
            that reaches it undecided counts as not stopped.
        batches: The most batches that it will ask for; by default, the problem's limit. This needs
            a horizon or a budget.
    """

    burn_in: int | None = None
    _: KW_ONLY
    rarest: float = RAREST
    horizon: int | None = None
    batches: int | None = None

    name = "track-iv"
    revision = 2
    guarantee = "asymptotic"
    goals: ClassVar[tuple[str, ...]] = KINDS

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("rarest", self.rarest, 1e-9, 1)
        if self.burn_in is not None:
            self.burn_in = checks.integer("burn_in", self.burn_in, 2, 10**10)
        if self.horizon is not None:
            self.horizon = checks.integer("horizon", self.horizon, 1)
        if self.batches is not None:
            self.batches = checks.integer("batches", self.batches, 1)

    def start(self) -> None:
        super().start()
        problem = self.problem
        self._schedule, self._looks = self._planned_looks(), 0
        self._within = WithinBatches(self.model) if self.handles_drift else None
        # A small budget must not all go on the first pulls.
        affordable = (problem.budget or MAX_SAMPLES) // (4 * len(self.model.core))
        self._first_pulls = min(FIRST_PULLS, max(affordable, 2))
        self._evidence = self._weigh(self.seen, self._within)

    def expects_drift(self) -> bool:
        # A wrapper may add a trend that the problem knows nothing of, and the cure costs little.
        problem = self.problem
        sums = problem.targets.sum(axis=1)
        free = bool(problem.one_hot) and problem.goal.kind != "above" and not np.ptp(sums)
        return problem.drifts or (free and not problem.verified)

    @property
    def exhausted(self) -> bool:
        """Whether the horizon or the last batch has been reached."""
        if self._schedule is not None:
            looks, pulls = self._schedule.batches, self._schedule.horizon
            return self._looks >= looks or self.seen.total >= pulls
        return self.horizon is not None and self.seen.total >= self.horizon

    def plan(self) -> Ints:
        evidence, total = self._evidence, self.seen.total
        if self.exhausted:
            return np.zeros_like(self.seen.counts)
        if self._schedule is not None:
            return self._scheduled(self._schedule)
        left, owed = (self.horizon or 2 * MAX_SAMPLES) - total, int(evidence.owed.sum())
        if not total:
            return evidence.next_batch(min(owed, left))
        if evidence.separated:
            # Under drift, the pulls that are owed need as many others to be compared with.
            return evidence.next_batch(min(owed * (1 + self.handles_drift), left, MAX_SAMPLES))
        size = self.batch_size(evidence.score, math.sqrt(evidence.level))
        if self.problem.budget is not None:
            size = min(size, math.ceil(total * max(self.growth, BUDGET_GROWTH)))
            left = min(left, max(self.problem.budget - total, 0) or left)
        return self.allocate(evidence, min(max(size, owed), left))

    def allocate(self, evidence: Evidence, samples: int) -> Ints:
        """The sampling rule."""
        return evidence.next_batch(samples, evidence.shares(self.problem.budget is not None))

    def learn(self, batch: Batch) -> None:
        self._within = self._pooled(batch)
        self.seen += batch
        self._looks += bool(batch.total)
        self._evidence = self._weigh(self.seen, self._within)
        self.done = self._evidence.decided

    def recommend(self) -> Answer:
        if (evidence := self.evidence).fit is not None:
            return evidence.answer
        size, goal = self.problem.n_targets, self.problem.goal
        return goal.answer(-((np.arange(size) - self.guess) % size).astype(np.float64))

    @property
    def evidence(self) -> Evidence:
        """What all the data say, a partly delivered batch included."""
        if self.pending is None:
            return self._evidence
        return self._weigh(self.seen + self.pending, self._pooled(self.pending))

    def _planned_looks(self) -> Schedule | None:
        problem = self.problem
        if (batches := min(filter(None, (self.batches, problem.batches)), default=None)) is None:
            return None
        if (horizon := min(filter(None, (self.horizon, problem.budget)), default=None)) is None:
            raise NotApplicableError(
                f"{self._title} needs a horizon or a budget to plan {batches} batches, as in "
                f"{self._title}(batches={batches}, horizon=100000)"
            )
        return Schedule(batches, horizon)

    def _scheduled(self, schedule: Schedule) -> Ints:
        """With few batches, the burn-in cannot wait until the answer is separated."""
        evidence, counts, total = self._evidence, self.seen.counts, self.seen.total
        wanted = schedule.total(self._looks + 1, total, evidence.score, self._share)
        size = min(max(wanted - total, int(evidence.owed.sum()), 1), schedule.horizon - total)
        planned = self.allocate(evidence, size)
        if evidence.fit is None or evidence.separated:
            return planned
        guard, core = evidence.guard, np.isin(np.arange(len(counts)), self.model.core)
        short = core & (guard.hidden > 3 * evidence.fit.variances)
        owed = np.maximum(short * guard.needed - counts, 0)
        size = min(max(size, 2 * int(owed.sum())), schedule.horizon - total)
        return after_minimum(np.zeros_like(counts), owed, planned / planned.sum(), size)

    @property
    def _share(self) -> float:
        return self.problem.delta / self.model.candidates(self.tolerance)

    def _pooled(self, batch: Batch) -> WithinBatches | None:
        if self._within is None:
            return None
        fit = self._evidence.fit
        return self._within.plus(batch, None if fit is None else fit.variances)

    def _weigh(self, batch: Batch, within: WithinBatches | None) -> Evidence:
        level = None
        if (schedule := self._schedule) is not None:
            level = schedule.level(max(self._looks, 1), self._share)
            # With many batches, a bar for looks at any time is the lower one.
            anytime = threshold(schedule.horizon, self._share, 0.0, schedule.horizon)
            if schedule.level(2, self._share) > anytime:
                level = threshold(batch.total, self._share, 0.0, schedule.horizon)
        return Evidence(
            *(self.model, batch, self.problem.delta, self.tolerance, self.burn_in, self.growth),
            rarest=self.rarest,
            horizon=self.horizon,
            level=level,
            within=within,
            first_pulls=self._first_pulls,
        )

    def _values(self) -> Floats | None:
        evidence = self.evidence
        return None if evidence.fit is None else evidence.fit.value(evidence.model.targets)

    def _bounds(self, directions: Floats) -> Floats:
        evidence = self.evidence
        extra = evidence.model.targets.shape[1] - directions.shape[1]
        return evidence.bounds(np.pad(directions, [(0, 0), (0, extra)]))
