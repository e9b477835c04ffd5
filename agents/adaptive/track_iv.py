"""Track-and-stop on the IV estimate.

    pull each core instrument a few times
    repeat:
        estimate θ and each instrument's noise from all data
        stop if every claim of the answer is established, and no rare group could overturn one
        grow the data by a batch, towards the design that attains ρ* for the estimates

`agents.inference` holds each of these steps. `Tracker` takes them for a stack of trials, and
`TrackIV` is the agent: the options, and a stack of one.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from agents.adaptive.base import GrowingAgent
from agents.inference import stopping
from agents.inference.allocation import after_minimum
from agents.inference.evidence import FIRST_PULLS, Data, Evidence, Look, look_at
from agents.inference.rare_users import RAREST
from agents.inference.stopping import Rule
from agents.inference.thresholds import AnyTime, Boundary, Schedule, batch_size
from agents.inference.within import WithinBatches
from agents.interface.lockstep import is_built_in
from cpet_gym.model.goals import KINDS, Answer
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Bools, Floats, Ints, stack_rows, take_rows
from cpet_gym.support.errors import NotApplicableError
from cpet_gym.support.limits import MAX_SAMPLES

DOUBLING_GROWTH = 0.1
"""From this `growth` on, a batch may double the samples while the answer is far off. A smaller one
asks for small batches, so that allowance falls with its square, down to `growth` itself."""

BUDGET_GROWTH = 0.3
"""Under a budget, a batch adds at most this share, so that the design can follow the data."""

FIRST_BUDGET_SHARE = 0.25
"""The first pulls take at most this share of a budget, so that most of it follows a design."""

HARMLESS_HIDDEN = 3
"""With few batches, an instrument's burn-in is served early if this many times its variance could
hide. With less, the batches that follow are likely to pass the guard as they are."""


class Tracker:
    """`n` trials of one agent, as `agents.interface.lockstep.Stack` describes.

    Attributes:
        agent: The first trial's agent. Its options and its problem's settings hold for all.
        rngs: Each trial's generator.
        look: What the latest look found.
    """

    def __init__(self, agents: Sequence[TrackIV]) -> None:
        self.agent = agent = agents[0]
        problem = agent.problem
        self.rngs = [each.rng for each in agents]
        self._guesses = np.array([each.guess for each in agents])
        self._looks = np.zeros(len(agents), dtype=np.int64)

        self._schedule = agent._schedule
        affordable = FIRST_BUDGET_SHARE * (problem.budget or MAX_SAMPLES) / len(agent.model.core)
        self._first_pulls = min(FIRST_PULLS, max(int(affordable), 2))  # A variance needs two.
        nothing = Batch.empty(problem.n_instruments, problem.dimension, (len(agents),))
        model = stack_rows([each.model for each in agents])
        within = stack_rows([each._within for each in agents])
        self.look = self._look_at(Data.of(model, nothing, within))

    @property
    def done(self) -> Bools:
        """`(n,)` whether the stopping rule has fired."""
        return self.look.stop

    @property
    def exhausted(self) -> Bools:
        """`(n,)` whether the horizon or the last batch has been reached."""
        schedule = self._schedule
        if schedule is None:
            return self._samples >= (self.agent.horizon or math.inf)
        return (self._looks >= schedule.batches) | (self._samples >= schedule.horizon)

    def plan(self) -> Ints:
        """`(n, K)` the next batch."""
        schedule = self._schedule
        planned = self._growing() if schedule is None else self._scheduled(schedule)
        return np.where(self.exhausted[:, None], 0, planned)

    def allocate(self, look: Look, samples: Ints) -> Ints:
        """The sampling rule: how to split `(n,)` more `samples`. What is owed comes first."""
        return look.next_batch(samples, look.shares(self.agent.problem.budget is not None))

    def learn(self, batch: Batch) -> None:
        """Take a whole batch, and look."""
        self._looks = np.where(batch.totals > 0, self._looks + 1, self._looks)
        self.look = self.look_with(batch)

    def look_with(self, pending: Batch) -> Look:
        """The look that also counts these pulls. It changes no state."""
        return self._look_at(self.look.data.plus(pending))

    def recommend(self, pending: Batch | None = None) -> list[Answer]:
        """The answers that look right. While there is no estimate, each is a random guess."""
        goal, size = self._rule.goal, self.agent.problem.n_targets
        data = self.look.data if pending is None else self.look.data.plus(pending)
        chosen = self.look.chosen if pending is None else goal.chosen(data.values())
        if not data.fit.identified.all():
            guessed = -((np.arange(size) - self._guesses[:, None]) % size)
            chosen = np.where(data.fit.identified[:, None], chosen, goal.chosen(guessed))
        return goal.answers(chosen)

    def keep(self, rows: Ints) -> None:
        """Go on with only these trials."""
        self.rngs = [self.rngs[row] for row in rows]
        self._guesses, self._looks = self._guesses[rows], self._looks[rows]
        self.look = take_rows(self.look, rows)

    def count_as_seen(self, seen: Batch) -> None:
        """Take these pulls as all that there have been, and look."""
        data = self.look.data
        self.look = self._look_at(Data.of(data.geometry, seen, data.within))

    @property
    def _rule(self) -> Rule:
        agent, problem = self.agent, self.agent.problem
        return Rule(problem.goal, problem.delta, agent.tolerance, agent.rarest, agent.burn_in)

    @property
    def _claim_delta(self) -> float:
        return self.agent.problem.delta / self.agent.model.candidates(self.agent.tolerance)

    @property
    def _samples(self) -> Ints:
        return self.look.data.seen.totals

    def _look_at(self, data: Data) -> Look:
        agent, samples = self.agent, data.seen.totals
        boundary: Boundary = AnyTime(samples, agent.growth, float(agent.horizon or math.inf))
        if self._schedule is not None:
            looks = np.maximum(self._looks, 1)
            boundary = self._schedule.boundary(looks, samples, self._claim_delta)
        return look_at(data, self._rule, boundary, self._first_pulls)

    def _growing(self) -> Ints:
        """Pay what is owed at the start and to the guard. Otherwise grow by the sampling rule."""
        look, samples, agent = self.look, self._samples, self.agent
        owed = look.owed.sum(axis=-1)
        left = np.maximum(min(agent.horizon or math.inf, 2 * MAX_SAMPLES) - samples, 0)

        size = self._batch_sizes()
        if agent.problem.budget is not None:
            most = np.ceil(samples * max(agent.growth, BUDGET_GROWTH)).astype(np.int64)
            size = np.minimum(size, most)
        size = np.minimum(np.maximum(size, owed), left)
        if agent.problem.budget is not None:
            unspent = agent.problem.budget - samples
            size = np.where(unspent > 0, np.minimum(size, unspent), size)

        guarded = look.separated & (owed > 0)
        # Under drift, the pulls that the guard asks for need as many others to be compared with.
        debt = np.where(guarded & agent.handles_drift, 2 * owed, owed)
        paying = guarded | (samples == 0)
        size = np.where(paying, np.minimum(debt, np.minimum(left, MAX_SAMPLES)), size)
        return self._split(size, steered=~paying)

    def _scheduled(self, schedule: Schedule) -> Ints:
        """With few batches, the burn-in cannot wait until the answer is separated."""
        look, samples = self.look, self._samples
        left = np.maximum(min(schedule.horizon, 2 * MAX_SAMPLES) - samples, 0)
        wanted = schedule.total(self._looks + 1, samples, look.score, self._claim_delta) - samples
        size = np.minimum(np.maximum(wanted, np.maximum(look.owed.sum(axis=-1), 1)), left)
        planned = self._split(size, steered=~self.exhausted)

        rows = np.flatnonzero(look.data.fit.identified & ~look.separated)
        if len(rows):
            data = take_rows(look.data, rows)
            guard = stopping.guard_of(look.rule, data.sample())
            short = data.model.in_core & (guard.hidden > HARMLESS_HIDDEN * data.fit.variances)
            owed = np.where(short, np.maximum(guard.needed - data.batch.counts, 0), 0)
            # At least half of the batch still follows the design.
            size = np.minimum(np.maximum(size[rows], 2 * owed.sum(axis=-1)), left[rows])
            shares = planned[rows].astype(np.float64)
            planned[rows] = after_minimum(np.zeros_like(owed), owed, shares, size)
        return planned

    def _batch_sizes(self) -> Ints:
        agent, look = self.agent, self.look
        # A budget ends most runs, so there a batch that passes the verdict wastes nothing.
        score = look.unbiased_score() if agent.problem.budget is None else look.score
        needed = np.sqrt(look.threshold)
        if is_built_in(agent):
            return batch_size(self._samples, score, needed, agent.growth, agent.most_growth())
        return np.array([agent.batch_size(score.item(), needed.item())])

    def _split(self, samples: Ints, steered: Bools) -> Ints:
        """Split `samples`. A user's own sampling rule is asked only where it is free to steer."""
        if is_built_in(self.agent) or not steered.item():
            return self.allocate(self.look, samples)
        return np.array(self.agent.allocate(Evidence.of(self.look), samples.item()))[None]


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
    revision = 4
    guarantee = "asymptotic"
    goals: ClassVar[tuple[str, ...]] = KINDS
    _tracker: ClassVar[type[Tracker]] = Tracker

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
        self._schedule = self._planned_looks()
        self._within = WithinBatches(self.model) if self.handles_drift else None
        self._alone: Tracker | None = None
        self._tracked = self.seen

    def expects_drift(self) -> bool:
        # A wrapper may add a trend that the problem knows nothing of, and the cure costs little.
        problem = self.problem
        sums = problem.targets.sum(axis=1)
        free = bool(problem.one_hot) and problem.goal.kind != "above" and not np.ptp(sums)
        return problem.drifts or (free and not problem.verified)

    def most_growth(self) -> float:
        return min((self.growth / DOUBLING_GROWTH) ** 2, 1.0)

    def stack_key(self) -> Hashable | None:
        """All that a `Tracker` takes from its first trial alone."""
        if not is_built_in(self):
            return None
        problem, model = self.problem, self.model
        options = (self.tolerance, self.growth, self.burn_in, self.rarest, self.horizon)
        settings = (problem.goal, problem.delta, problem.budget, self._schedule)
        features = None if model.features is None else model.features.shape
        shapes = (model.size, model.targets.shape, len(model.core), features)
        level = None if self._within is None else self._within.has_level
        return type(self), options, settings, shapes, model.known_arms is None, model.one_hot, level

    def stack(self, agents: Sequence[TrackIV]) -> Tracker:
        """The trials of these agents, in lockstep."""
        return self._tracker(agents)

    @property
    def exhausted(self) -> bool:
        """Whether the horizon or the last batch has been reached."""
        return bool(self._trial.exhausted[0])

    def plan(self) -> Ints:
        return self._trial.plan()[0]

    def allocate(self, evidence: Evidence, samples: int) -> Ints:
        """The sampling rule."""
        return self._trial.allocate(evidence.look, np.array([samples]))[0]

    def learn(self, batch: Batch) -> None:
        trial = self._trial
        trial.learn(Batch.stack([batch]))
        self.seen = self._tracked = take_rows(trial.look.data.seen, 0)
        self.done = bool(trial.done[0])

    def recommend(self) -> Answer:
        pending = None if self.pending is None else Batch.stack([self.pending])
        return self._trial.recommend(pending)[0]

    @property
    def evidence(self) -> Evidence:
        """What all the data say, a partly delivered batch included."""
        if self.pending is None:
            return Evidence.of(self._trial.look)
        return Evidence.of(self._trial.look_with(Batch.stack([self.pending])))

    @property
    def _trial(self) -> Tracker:
        """This agent's own trial. It is made on first use, since a trial in lockstep needs none."""
        if self._alone is None:
            self._alone = self.stack([self])
        if self.seen is not self._tracked:  # A subclass has brought pulls of its own.
            self._tracked = self.seen
            self._alone.count_as_seen(Batch.stack([self.seen]))
        return self._alone

    def _planned_looks(self) -> Schedule | None:
        problem = self.problem
        batches = min(filter(None, (self.batches, problem.batches)), default=None)
        horizon = min(filter(None, (self.horizon, problem.budget)), default=None)
        if batches is None:
            return None
        if horizon is None:
            raise NotApplicableError(
                f"{self._title} needs a horizon or a budget to plan {batches} batches, as in "
                f"{self._title}(batches={batches}, horizon=100000)"
            )
        return Schedule(batches, horizon)

    def _values(self) -> Floats | None:
        evidence = self.evidence
        return None if evidence.fit is None else evidence.fit.value(evidence.model.targets)

    def _bounds(self, directions: Floats) -> Floats:
        evidence = self.evidence
        extra = evidence.model.targets.shape[1] - directions.shape[1]
        return evidence.bounds(np.pad(directions, [(0, 0), (0, extra)]))
