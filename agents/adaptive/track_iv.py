"""Track-and-stop on the IV estimate.

    pull each core instrument a few times
    repeat:
        estimate θ and each instrument's noise from all data
        stop if every claim of the answer is established, and no rare group could overturn one
        grow the data by a batch, towards the design that attains ρ* for the estimates

`agents.inference` holds each of these steps. A `Tracker` takes them for a stack of trials, and
`TrackIV` is the agent: the options, and a stack of one.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import ClassVar

import numpy as np

from agents.adaptive.base import GrowingAgent
from agents.adaptive.tracker import SegmentSteering, Steering, Tracker
from agents.inference.evidence import Evidence, Look
from agents.inference.model import Model
from agents.inference.rare_users import RAREST
from agents.inference.thresholds import Schedule
from agents.inference.within import WithinBatches
from agents.interface.lockstep import is_built_in
from cpet_gym.model.goals import ALL_KINDS, KINDS, Answer
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Bools, Floats, Ints, stack_rows, take_rows
from cpet_gym.support.errors import InputError, NotApplicableError

DOUBLING_GROWTH = 0.1
"""From this `growth` on, a batch may double the samples while the answer is far off. A smaller one
asks for small batches, so that allowance falls with its square, down to `growth` itself."""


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
        steer: False splits the pulls evenly, and keeps all else. It shows what steering saves.
    """

    burn_in: int | None = None
    _: KW_ONLY
    rarest: float = RAREST
    horizon: int | None = None
    batches: int | None = None
    steer: bool = True

    name = "track-iv"
    revision = 4
    guarantee = "asymptotic"
    goals: ClassVar[tuple[str, ...]] = ALL_KINDS
    handles_segments = True
    _steering: ClassVar[type[Steering]] = Steering

    def __init_subclass__(cls) -> None:
        # A subclass's own methods may expect no axis of segments, so it must say that it has one.
        if "handles_segments" not in vars(cls) and TrackIV in cls.__bases__:
            cls.handles_segments = False
        if cls.goals is ALL_KINDS and not cls.handles_segments:
            cls.goals = KINDS

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("rarest", self.rarest, 1e-9, 1)
        if not checks.flag("steer", self.steer) and self._steering is not Steering:
            raise InputError(f"{self._title} is a way to steer. Use track-iv(steer=False)")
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
        self._segment_models: Model | None = None
        if self.problem.segments is not None:
            self._start_segments()
        self._alone: Tracker | None = None
        self._tracked = self.seen

    def _start_segments(self) -> None:
        """Give the model and the running sums an axis of segments."""
        if getattr(self.allocate, "__func__", None) is not TrackIV.allocate:
            raise NotApplicableError(
                f"{self._title} has its own allocate(), which knows of no segments. Set "
                "handles_segments = False, to give it the pooled problem"
            )
        models = [Model(problem, self.handles_drift) for problem in self.problem.each_segment()]
        self._segment_models = stack_rows(models)
        if self.handles_drift:
            self._within = stack_rows([WithinBatches(model) for model in models])

    @property
    def _models(self) -> Model:
        """The problem's model, or each segment's."""
        return self._segment_models or self.model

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
        options = tuple(getattr(self, option.name) for option in fields(self))
        settings = (problem.goal, problem.delta, problem.budget, self._schedule)
        features = None if model.features is None else model.features.shape
        shapes = (problem.counts_shape, model.targets.shape, len(model.core), features)
        kinds = model.known_arms is None, model.prices is None, model.one_hot
        level = None if self._within is None else self._within.has_level
        return type(self), options, settings, shapes, kinds, level

    def stack(self, agents: Sequence[TrackIV]) -> Tracker:
        """The trials of these agents, in lockstep."""
        steering = self._steering if self.problem.segments is None else SegmentSteering
        return Tracker(agents, steering(agents))

    @property
    def exhausted(self) -> bool:
        """Whether the horizon or the last batch has been reached."""
        return bool(self._trial.exhausted[0])

    def plan(self) -> Ints:
        return self._trial.plan()[0]

    def allocate(self, evidence: Evidence, samples: int) -> Ints:
        """The sampling rule."""
        return self._trial.steering.allocate(evidence.look, np.array([samples]))[0]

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
        if self.problem.segments is not None:
            raise NotApplicableError(
                "with segments there is no one `evidence`. Use `estimates` and `intervals`, which "
                "are for everyone"
            )
        return Evidence.of(self._look)

    @property
    def _look(self) -> Look:
        """The look at all the data. With segments, it is at the mean over them."""
        trial, pending = self._trial, self.pending
        look = trial.look if pending is None else trial.look_with(Batch.stack([pending]))
        return trial.for_everyone(look)

    @property
    def _trial(self) -> Tracker:
        """This agent's own trial. It is made on first use, since a trial in lockstep needs none."""
        if self._alone is None:
            self._alone = self.stack([self])
            self._alone.steering = _OwnSteering(self, self._alone.steering)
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
        data = self._look.data
        return data.estimates(data.targets)[0] if data.identified[0] else None

    def _bounds(self, directions: Floats) -> Floats:
        look = self._look
        extra = look.data.targets.shape[-1] - directions.shape[1]
        return look.bounds(np.pad(directions, [(0, 0), (0, extra)]))


class _OwnSteering(Steering):
    """A trial that runs alone asks its agent's methods, so a subclass has its own called."""

    def __init__(self, agent: TrackIV, built_in: Steering) -> None:
        self.agent, self._built_in = agent, built_in

    def allocate(self, look: Look, samples: Ints) -> Ints:
        return self._built_in.allocate(look, samples)

    def batch_sizes(self, samples: Ints, score: Floats, needed: Floats) -> Ints:
        return np.array([self.agent.batch_size(score.item(), needed.item())])

    def split(self, look: Look, samples: Ints, is_free: Bools) -> Ints:
        # An `Evidence` has no axis of segments.
        if self.agent.problem.segments is not None or not is_free.item():
            return self.allocate(look, samples)
        return np.array(self.agent.allocate(Evidence.of(look), samples.item()))[None]
