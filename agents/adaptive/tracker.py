"""The steps of `track-iv` and of the rivals that share its rule, for a stack of trials."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from agents.inference import allocation, stopping
from agents.inference.allocation import after_minimum
from agents.inference.evidence import FIRST_PULLS, Data, Evidence, Look, look_at
from agents.inference.segments import Everyone
from agents.inference.stopping import Rule
from agents.inference.thresholds import AnyTime, Boundary, Part, Schedule, batch_size
from agents.interface.lockstep import is_built_in
from cpet_gym.model.goals import Answer
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import (
    Bools,
    Floats,
    Ints,
    along,
    apportion,
    by_trial,
    pick,
    ratio,
    stack_rows,
    take_rows,
)
from cpet_gym.support.limits import MAX_SAMPLES

BUDGET_GROWTH = 0.3
"""Under a budget, a batch adds at most this share, so that the design can follow the data."""

FIRST_BUDGET_SHARE = 0.25
"""The first pulls take at most this share of a budget, so that most of it follows a design."""

HARMLESS_HIDDEN = 3
"""With few batches, an instrument's burn-in is served early if this many times its variance could
hide. With less, the batches that follow are likely to pass the guard as they are."""

MOST_WIDENING = 3
"""A weakly moved segment can widen the interval of a claim that looks easy by its z-score. The
design takes that claim to be as much harder, up to this factor: the interval may be infinite."""


class Tracker:
    """`n` trials of one agent, as `agents.interface.lockstep.Stack` describes.

    Attributes:
        agent: The first trial's `TrackIV`. Its options and its problem's settings hold for all.
        rngs: Each trial's generator.
        look: What the latest look found.
    """

    def __init__(self, agents: Sequence[Any]) -> None:
        self.agent = agent = agents[0]
        problem = agent.problem
        self.rngs = [each.rng for each in agents]
        self._guesses = np.array([each.guess for each in agents])
        self._looks = np.zeros(len(agents), dtype=np.int64)

        self._schedule = agent._schedule
        core = np.count_nonzero(agent._models.in_core)
        affordable = FIRST_BUDGET_SHARE * (problem.budget or MAX_SAMPLES) / core
        self._first_pulls = min(FIRST_PULLS, max(int(affordable), 2))  # A variance needs two.
        self.look = self._look_at(self._no_data(agents))

    @property
    def done(self) -> Bools:
        """`(n,)` whether the stopping rule has fired."""
        return _in_all(self.look.stop)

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
        return np.where(along(self.exhausted, planned), 0, planned)

    def allocate(self, look: Look, samples: Ints) -> Ints:
        """The sampling rule: how to split `(n,)` more `samples`. What is owed comes first."""
        if not self.agent.steer:
            return look.next_batch(samples, np.ones(look.owed.shape))
        return look.next_batch(samples, look.shares(self.agent.problem.budget is not None))

    def learn(self, batch: Batch) -> None:
        """Take a whole batch, and look."""
        self._looks = np.where(by_trial(batch.counts) > 0, self._looks + 1, self._looks)
        self.look = self.look_with(batch)

    def look_with(self, pending: Batch) -> Look:
        """The look that also counts these pulls. It changes no state."""
        return self._look_at(self.look.data.plus(pending))

    def recommend(self, pending: Batch | None = None) -> list[Answer]:
        """The answers that look right. While there is no estimate, each is a random guess."""
        goal, size = self.agent.problem.goal, self.agent.problem.n_targets
        data = self.look.data if pending is None else self.look.data.plus(pending)
        chosen = self.look.chosen if pending is None else goal.chosen(data.values())
        if not data.identified.all():
            guesses = along(self._guesses, chosen)
            guessed = goal.chosen(-((np.arange(size) - guesses) % size))
            chosen = np.where(data.identified[..., None], chosen, guessed)
        return goal.answers(chosen)

    def keep(self, rows: Ints) -> None:
        """Go on with only these trials."""
        self.rngs = [self.rngs[row] for row in rows]
        self._guesses, self._looks = self._guesses[rows], self._looks[rows]
        self.look = take_rows(self.look, rows)

    def count_as_seen(self, seen: Batch) -> None:
        """Take these pulls as all that there have been, and look."""
        data = self.look.data
        self.look = self._look_at(data.with_pulls(seen, data.within))

    @property
    def _rule(self) -> Rule:
        agent, problem = self.agent, self.agent.problem
        return Rule(problem.goal, problem.delta, agent.tolerance, agent.rarest, agent.burn_in)

    @property
    def _claim_delta(self) -> float:
        return self.agent.problem.delta / self.agent.model.candidates(self.agent.tolerance)

    @property
    def _samples(self) -> Ints:
        return by_trial(self.look.data.seen.counts)

    def _no_data(self, agents: Sequence[Any]) -> Data:
        model = stack_rows([each._models for each in agents])
        *leading, size = model.in_core.shape
        nothing = Batch.empty(size, self.agent.problem.dimension, tuple(leading))
        return Data.of(model, nothing, stack_rows([each._within for each in agents]))

    def _look_at(self, data: Data) -> Look:
        return look_at(data, self._rule, self._boundary(data), self._first_pulls)

    def _boundary(self, data: Data) -> Boundary:
        """This look's thresholds. Time is counted in all of a trial's users."""

        def for_each_answer(values: Ints) -> Ints:
            return np.broadcast_to(along(values, data.identified), data.identified.shape)

        agent, samples = self.agent, for_each_answer(by_trial(data.seen.counts))
        if self._schedule is None:
            return AnyTime(samples, agent.growth, float(agent.horizon or math.inf))
        looks = for_each_answer(np.maximum(self._looks, 1))
        return self._schedule.boundary(looks, samples, self._claim_delta)

    def _users_for(self, owed: Ints) -> Ints:
        """`(n,)` the batch that has room for what is `owed`."""
        return owed.sum(axis=-1)

    def _of_weakest(self, values: Floats) -> Floats:
        """`(n,)` a figure of the look, for the part of the answer that is furthest from settled."""
        return values

    def _in_parts(self, samples: Ints) -> Ints:
        """`(n,)` samples, as `Look.next_batch` takes them."""
        return samples

    def _growing(self) -> Ints:
        """Pay what is owed at the start and to the guard. Otherwise grow by the sampling rule."""
        look, samples, agent = self.look, self._samples, self.agent
        owed = self._users_for(look.owed)
        left = np.maximum(min(agent.horizon or math.inf, 2 * MAX_SAMPLES) - samples, 0)

        size = self._batch_sizes()
        if agent.problem.budget is not None:
            most = np.ceil(samples * max(agent.growth, BUDGET_GROWTH)).astype(np.int64)
            size = np.minimum(size, most)
        size = np.minimum(np.maximum(size, owed), left)
        if agent.problem.budget is not None:
            unspent = agent.problem.budget - samples
            size = np.where(unspent > 0, np.minimum(size, unspent), size)

        guarded = _in_all(look.separated) & (owed > 0)
        # Under drift, the pulls that the guard asks for need as many others to be compared with.
        debt = np.where(guarded & agent.handles_drift, 2 * owed, owed)
        paying = guarded | (samples == 0)
        size = np.where(paying, np.minimum(debt, np.minimum(left, MAX_SAMPLES)), size)
        planned = self._split(size, steered=~paying)
        if look.data.model.prices is None:
            return planned
        return self._no_dearer(planned, size, owed)

    def _no_dearer(self, planned: Ints, size: Ints, owed: Ints) -> Ints:
        """The batch, made smaller if its users would cost more on average than those so far.

        It then adds the same share to the bill that it would have added to the samples. Otherwise a
        design that turns to a dear instrument could multiply the bill between two looks.
        """
        model, seen = self.look.data.model, self.look.data.seen.counts
        allowed = size * ratio(by_trial(model.in_money(seen)), self._samples)
        share = ratio(allowed, by_trial(model.in_money(planned)), 1.0)
        share = np.where(owed > 0, 1.0, np.minimum(share, 1.0))
        return np.ceil(planned * along(share, planned)).astype(np.int64)

    def _scheduled(self, schedule: Schedule) -> Ints:
        """With few batches, the burn-in cannot wait until the answer is separated."""
        look, samples = self.look, self._samples
        left = np.maximum(min(schedule.horizon, 2 * MAX_SAMPLES) - samples, 0)
        score, owed = self._of_weakest(look.score), self._users_for(look.owed)
        wanted = schedule.total(self._looks + 1, samples, score, self._claim_delta) - samples
        size = np.minimum(np.maximum(wanted, np.maximum(owed, 1)), left)
        planned = self._split(size, steered=~self.exhausted)

        is_open = look.data.identified & ~look.separated
        if is_open.any():
            data = take_rows(look.data, is_open)
            guard, shape = stopping.guard_of(look.rule, data.sample()), data.batch.counts.shape
            hidden, needed = guard.hidden.reshape(shape), guard.needed.reshape(shape)
            short = data.model.in_core & (hidden > HARMLESS_HIDDEN * data.fit.variances)
            owed = np.zeros_like(planned)
            owed[is_open] = np.where(short, np.maximum(needed - data.batch.counts, 0), 0)
            # At least half of the batch still follows the design.
            size = np.minimum(np.maximum(size, 2 * self._users_for(owed)), left)
            shares, parts = planned.astype(np.float64), self._in_parts(size)
            with_owed = after_minimum(np.zeros_like(owed), owed, shares, parts)
            planned = np.where(along(_in_all(~is_open), planned), planned, with_owed)
        return planned

    def _batch_sizes(self) -> Ints:
        agent, look = self.agent, self.look
        # A budget ends most runs, so there a batch that passes the verdict wastes nothing.
        score = look.unbiased_score() if agent.problem.budget is None else look.score
        score, needed = self._of_weakest(score), np.sqrt(self._of_weakest(look.threshold))
        if is_built_in(agent):
            return batch_size(self._samples, score, needed, agent.growth, agent.most_growth())
        return np.array([agent.batch_size(score.item(), needed.item())])

    def _split(self, samples: Ints, steered: Bools) -> Ints:
        """Split `samples`. A user's own sampling rule is asked only where it is free to steer."""
        if is_built_in(self.agent) or self.agent.problem.segments is not None or not steered.item():
            return self.allocate(self.look, samples)
        return np.array(self.agent.allocate(Evidence.of(self.look), samples.item()))[None]


class SegmentTracker(Tracker):
    """The same where users arrive from `S` segments. A batch is `(n, S, K)`.

    The data have an axis of segments. For the goal `each`, so has the look, and a trial stops once
    all its segments would. For any other goal, the look is at the mean over the segments.

    For `each`, every segment may spend all of δ. Its users keep coming, so a wrong leader that has
    passed soon falls back, and only the last segment to pass can make the answer wrong. There are
    two exceptions:

    - With a tolerance, all segments can be wrong at the same look. They split δ evenly.
    - With costs, a segment that has passed gets cheap instruments that tell little, so a wrong
      leader can last. They split δ as the targets of a set do.
    """

    def __init__(self, agents: Sequence[Any]) -> None:
        self._sizes = np.array([each.problem.segments for each in agents])
        self._is_each = agents[0].problem.goal.kind == "each"
        has_costs = agents[0].problem.costs is not None
        self._splits_by_cost = self._is_each and has_costs and not agents[0].tolerance
        self._parts_of_delta = stopping.parts_of_delta(np.ones(self._sizes.shape))
        super().__init__(agents)

    def allocate(self, look: Look, samples: Ints) -> Ints:
        model = look.data.model
        shares = np.ones(look.owed.shape)
        if self.agent.steer:
            directions = look.over_gaps() * np.clip(look.widening, 1, MOST_WIDENING)[..., None]
            if not self._is_each:
                directions = directions[:, None]
            prices = None if model.prices is None else model.prices[:, 0]
            design = look.standard_arms(), directions, self._sizes, prices, not self._is_each
            shares = look.or_even(allocation.segment_shares(*design)[0])
        return look.next_batch(self._in_parts(samples), shares)

    def learn(self, batch: Batch) -> None:
        if self._splits_by_cost:
            # The parts follow from the look before, so that no segment's luck raises its own.
            costs = stopping.claim_costs(np.maximum(self.look.score, 1.0))
            self._parts_of_delta = stopping.parts_of_delta(costs)
        super().learn(batch)

    def keep(self, rows: Ints) -> None:
        super().keep(rows)
        self._sizes, self._parts_of_delta = self._sizes[rows], self._parts_of_delta[rows]

    def for_everyone(self, look: Look) -> Look:
        """The look at the mean over the segments, whatever the goal."""
        if not self._is_each:
            return look
        data = Everyone(**vars(look.data), shares=self._sizes)
        rule = super()._rule
        return look_at(data, replace(rule, goal=rule.goal.in_a_segment), super()._boundary(data))

    @property
    def _rule(self) -> Rule:
        rule = super()._rule
        if not self._is_each:
            return rule
        delta = rule.delta / self._sizes.shape[-1] if rule.tolerance else rule.delta
        return replace(rule, goal=rule.goal.in_a_segment, delta=delta)

    def _no_data(self, agents: Sequence[Any]) -> Data:
        data = super()._no_data(agents)
        return data if self._is_each else Everyone(**vars(data), shares=self._sizes)

    def _boundary(self, data: Data) -> Boundary:
        boundary = super()._boundary(data)
        if self._is_each and self._schedule is None and self.agent.horizon is None:
            # Each segment has a test of its own. With no common end, it keeps its own time too.
            boundary = AnyTime(data.seen.totals, self.agent.growth)
        return Part(boundary, self._parts_of_delta) if self._splits_by_cost else boundary

    def _users_for(self, owed: Ints) -> Ints:
        users = np.ceil(owed.sum(axis=-1) / self._sizes).max(axis=-1)
        return np.minimum(users, MAX_SAMPLES).astype(np.int64)

    def _of_weakest(self, values: Floats) -> Floats:
        if not self._is_each:
            return values
        progress = ratio(self.look.score, np.sqrt(self.look.threshold), np.inf)
        return pick(values, progress.argmin(axis=-1, keepdims=True))[:, 0]

    def _in_parts(self, samples: Ints) -> Ints:
        return apportion(self._sizes, samples)


def _in_all(values: Bools) -> Bools:
    """`(n,)` whether something holds in all of a trial's segments, if it has any."""
    return values if values.ndim == 1 else np.asarray(values.all(axis=-1))
