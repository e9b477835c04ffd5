"""One look at the data: the estimate, the answer, whether to stop, and where to pull next.

`look_at` takes those steps in order, for a stack of `n` trials. `Evidence` shows one trial's look.
There are `m` claims, `K` instruments and `T` targets.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from agents.inference import allocation, stopping
from agents.inference.fit import Fit, estimate
from agents.inference.intervals import Contrasts, Sample, few_events
from agents.inference.model import Model
from agents.inference.rare_users import RAREST, Guard
from agents.inference.stopping import Claims, Rule
from agents.inference.summaries import contrasts_of, is_two_valued, sample_of
from agents.inference.thresholds import FIRST_LOOK, AnyTime, Boundary, Given
from agents.inference.within import WithinBatches
from cpet_gym.model.goals import Answer
from cpet_gym.stats.batch import Batch
from cpet_gym.support import moved
from cpet_gym.support.arrays import Bools, Floats, Ints, ratio, stack_rows, take_rows

FIRST_PULLS = FIRST_LOOK
"""Pulls of each core instrument at the start."""

CONSTANT_PULLS = 10**6
"""An outcome that has never varied may only have rare events. After this many pulls it is believed
to be constant."""

LEAST_SCORE_BIAS = 0.5
"""The least of k z-scores that share a leader is about `0.5·log k` too low: 0.40 for two, 0.73 for
four and 1.09 for ten, where the targets' estimates are independent and alike."""

SURE_SCORE = 1e6
"""A z-score is capped here, where no doubt is left, so that its square is always finite."""


@dataclass(frozen=True)
class Data:
    """The pulls of a stack of trials, and their fit.

    Attributes:
        geometry: The problem's own model.
        seen: The pulls as they were drawn.
        within: Under drift, the same pulls centred batch by batch. They are then what is fitted.
    """

    geometry: Model
    seen: Batch
    within: WithinBatches | None
    fit: Fit

    @classmethod
    def of(cls, geometry: Model, seen: Batch, within: WithinBatches | None) -> Data:
        """These pulls, with their fit."""
        fitted = (geometry, seen) if within is None else (within.model, within.batch)
        return cls(geometry, seen, within, estimate(*fitted))

    def plus(self, batch: Batch) -> Data:
        """The data with one more batch."""
        within = self.within
        if within is not None:
            variances = np.where(self.fit.identified[:, None], self.fit.variances, 1.0)
            within = within.plus(batch, variances)
        return Data.of(self.geometry, self.seen + batch, within)

    @property
    def model(self) -> Model:
        """The model that is fitted."""
        return self.geometry if self.within is None else self.within.model

    @property
    def batch(self) -> Batch:
        """The pulls that are fitted."""
        return self.seen if self.within is None else self.within.batch

    def values(self) -> Floats:
        """`(n, T)` the targets' values: less the first one's, if the goal only compares them."""
        targets = self.model.targets
        if self.model.goal.kind == "above":
            return self.fit.value(targets)
        return self.fit.value(targets - targets[:, :1])

    def informative(self) -> Bools:
        """`(n,)` whether there is an estimate, from an outcome that has varied."""
        seen = self.seen
        varied = seen.scatter[..., -1, -1].any(axis=-1) | (seen.totals >= CONSTANT_PULLS)
        if not varied.all():
            highest = np.where(seen.counts > 0, seen.y_means, -np.inf).max(axis=-1)
            lowest = np.where(seen.counts > 0, seen.y_means, np.inf).min(axis=-1)
            varied = varied | (highest > lowest)
        return self.fit.identified & varied

    def summaries(self, directions: Floats) -> tuple[Contrasts, Sample]:
        """What the stopping rule needs to know, about `(n, m, d)` directions."""
        contrasts = contrasts_of(self.model, self.batch, self.fit, directions)
        promised = self.geometry.known_arms
        return contrasts, sample_of(self.model, self.batch, self.fit, self.seen, promised)


@dataclass(frozen=True)
class Look:
    """The state of each trial's comparison.

    Attributes:
        chosen: `(n, T)` the targets that the answer names.
        claims, directions: What that answer claims, and the claims' `(n, m, d)` contrasts.
        gaps, errors: `(n, m)` by how much each claim seems to hold, and the standard errors.
        scores: `(n, m)` the claims' z-scores, counting the tolerance.
        threshold: `(n,)` the squared z-score that counts as evidence now.
        thresholds: `(n, m)` the same for each claim, at its own share of δ and allowing for
            few events.
        score: `(n,)` the weakest claim's z-score, on the scale of `threshold`.
        informative: `(n,)` see `Data.informative`. Elsewhere the figures above mean nothing.
        separated, stop: `(n,)` as in `stopping.Decision`.
        owed: `(n, K)` pulls that must come first, whatever the design.
    """

    rule: Rule
    data: Data
    chosen: Bools
    claims: Claims
    directions: Floats
    gaps: Floats
    errors: Floats
    scores: Floats
    threshold: Floats
    thresholds: Floats
    score: Floats
    informative: Bools
    separated: Bools
    stop: Bools
    owed: Ints

    def unbiased_score(self) -> Floats:
        """`(n,)` `score`, raised by how far the least of several noisy scores lies below the truth.

        Batches are sized by it. The claims count by their cost, since a cheap one is soon settled.
        """
        least_gaps = allocation.LEAST_GAP_ERRORS * self.errors
        costs = stopping.claim_costs(np.maximum(self.gaps + self.rule.tolerance, least_gaps))
        return self.score + LEAST_SCORE_BIAS * np.log(costs.sum(axis=-1))

    def standard_arms(self) -> Floats:
        """`(n, K, d)` the mean treatments, over their noise's standard deviation."""
        return self.data.fit.arms / np.sqrt(self.data.fit.variances)[..., None]

    def shares(self, budgeted: bool = False) -> Floats:
        """`(n, K)` the design that establishes the answer soonest, if the estimates hold.

        If `budgeted`, the one that most raises the chance that it is right.
        """
        arms = self.standard_arms()
        if budgeted:
            shares = allocation.doubt_shares(arms, self.directions, self.scores, self.errors)
        else:
            # A claim with a higher threshold is as hard as one with a smaller gap.
            ease = np.sqrt(ratio(self.threshold[:, None], self.thresholds, 1.0))
            gaps = (self.gaps + self.rule.tolerance) * ease
            directions = allocation.over_gaps(self.directions, gaps, self.errors)
            shares = allocation.hardness_shares(arms, directions)
        return self.or_even(shares)

    def or_even(self, shares: Floats, usable: Bools | bool = True) -> Floats:
        """`(n, K)` `shares` where they are `usable` and rest on an estimate; else the even ones."""
        usable = self.informative & usable
        return np.where(usable[:, None], shares, self.data.model.even_shares())

    def next_batch(self, samples: Ints, shares: Floats) -> Ints:
        """`(n, K)` how to split `(n,)` more pulls: what is owed, then towards `shares`."""
        model, owed = self.data.model, self.owed
        shares = allocation.explored(shares, model.even_shares())
        if not model.within:
            return allocation.after_minimum(self.data.batch.counts, owed, shares, samples)
        # The pulls that the guard asks for need as many others to be compared with.
        most = np.where(self.separated, samples / 2, samples)
        paid = np.minimum(ratio(most, owed.sum(axis=-1)), 1.0)
        return allocation.draw_from(owed * paid[:, None], shares, samples)


def look_at(data: Data, rule: Rule, boundary: Boundary, first_pulls: int = FIRST_PULLS) -> Look:
    """Take one look at each trial of a stack.

    Args:
        first_pulls: What each core instrument is owed at the start. Fewer allow no earlier stop.
    """
    model, fit, counts = data.model, data.fit, data.batch.counts
    chosen = rule.goal.chosen(data.values())
    ahead, behind = rule.goal.pairs_of(chosen)
    directions, bars = rule.goal.claims_of(ahead, behind, model.targets)
    claims = Claims(ahead, behind, bars)

    gaps = fit.value(directions) - bars
    loadings = directions @ fit.root
    errors = np.sqrt(np.vecdot(loadings, loadings))
    leads = gaps + rule.tolerance
    scores = np.where(errors > 0, ratio(leads, errors), np.where(leads > 0, SURE_SCORE, 0.0))
    scores = np.minimum(scores, SURE_SCORE)

    share = np.full((len(counts), 1), rule.even_delta(gaps.shape[-1]))
    if rule.tolerance and isinstance(boundary, AnyTime):
        closest = np.take_along_axis(errors, scores.argmin(axis=-1)[:, None], axis=-1)[:, 0]
        boundary = _ending_ties(boundary, share, closest / rule.tolerance, fit.identified)
    threshold = boundary.at(share)
    deltas = stopping.claim_deltas(rule, gaps, errors)
    thresholds = threshold if (deltas == share).all() else boundary.at(deltas)
    thresholds = np.broadcast_to(thresholds, gaps.shape)
    thresholds = thresholds * _few_events_factor(data, directions, thresholds)
    score = (scores * np.sqrt(ratio(threshold, thresholds, 1.0))).min(axis=-1)
    score = np.where(fit.identified, score, 0.0)
    threshold = threshold[:, 0]

    # The rule never stops unless the plain z-scores pass, so only those trials need all of it.
    informative = data.informative()
    rows = np.flatnonzero(informative & (score**2 > threshold))
    separated, stop = np.zeros((2, len(counts)), dtype=bool)
    owed = np.where(model.in_core, np.maximum(first_pulls - counts, 0), 0)
    if len(rows):
        contrasts, sample = take_rows(data, rows).summaries(directions[rows])
        theirs = take_rows(boundary, rows), take_rows(claims, rows)
        decision = stopping.decide(rule, *theirs, contrasts, sample)
        separated[rows], stop[rows] = decision.separated, decision.stop
        owed[rows] = np.where(decision.separated[:, None], decision.owed, owed[rows])

    return Look(
        rule=rule,
        data=data,
        chosen=chosen,
        claims=claims,
        directions=directions,
        gaps=gaps,
        errors=errors,
        scores=scores,
        threshold=threshold,
        thresholds=thresholds,
        score=score,
        informative=informative,
        separated=separated,
        stop=stop,
        owed=owed,
    )


def _few_events_factor(data: Data, directions: Floats, thresholds: Floats) -> Floats:
    """`(n, m)` how far a yes/no outcome raises each claim's variance in the rule's intervals.

    The design must know, or it would give no pulls to a small arm that holds up the verdict.
    """
    factor = np.ones(thresholds.shape)
    rows = np.flatnonzero(data.fit.identified & is_two_valued(data.model, data.seen))
    if len(rows):
        contrasts, sample = take_rows(data, rows).summaries(directions[rows])
        added = few_events(contrasts, sample, thresholds[rows])[..., 0]
        factor[rows] += ratio(added, contrasts.variances)
    return factor


def _ending_ties(boundary: AnyTime, delta: Floats, errors: Floats, known: Bools) -> AnyTime:
    """The boundary with the horizon that a tolerance implies.

    Even a tie ends once the tolerance is `z` standard errors. That takes `(z·errors)²` times the
    samples so far, if `(n,)` `errors` are the closest claim's, in units of the tolerance.
    """
    samples = np.maximum(boundary.samples, 1).astype(np.float64)
    threshold = replace(boundary, horizon=samples).at(delta)[:, 0]
    implied = samples * np.maximum(threshold * np.minimum(errors, SURE_SCORE**2) ** 2, 1.0)
    return replace(boundary, horizon=np.minimum(boundary.horizon, np.where(known, implied, np.inf)))


class Evidence:
    """The state of one trial's comparison.

    An answer makes claims, such as that the leader is ahead of each other target. The rule stops
    when every claim is established, and no rare group of users could overturn one.

    Args:
        model: The problem's geometry and goal.
        batch: All pulls so far.
        delta: The accepted chance of stopping on a wrong answer.
        tolerance: A claim that fails by no more than this counts as right.
        burn_in: Pulls after which an instrument has shown its rare groups. By default it follows
            from `rarest` and `delta`.
        growth: The least share by which the samples grow between looks; zero for any looks.
        rarest: The rarest group to guard against, as a share of the users.
        horizon: The most pulls that there will ever be.
        level: The squared z-score to pass, for a caller that plans its own looks.
        within: The same pulls, centred batch by batch. They are then fitted in place of `batch`.
        first_pulls: What each core instrument is owed at the start. Fewer allow no earlier stop.

    Attributes:
        fit: The estimate of θ, or None while the data do not identify it.
        leader: The target that looks best; zero while there is no estimate.
        answer: The goal's answer for the estimates.
        level: The squared z-score that counts as evidence now.
        levels: `(m,)` the same for each claim. The rule raises them where several wrong answers
            could each win.
        contrasts: `(m, d)` the claims' directions. For `best`, the leader less each target.
        gaps: `(m,)` by how much each claim seems to hold.
        errors: `(m,)` their standard errors.
        claimed: `(m,)` False only for the leader's row against itself.
        score: The weakest claim's z-score, counting the tolerance, on the scale of `level`.
        separated: Whether no claim's interval lets it fail by more than the tolerance.
        decided: The stopping rule: the answer is separated, and nothing can still overturn it.
        owed: `(K,)` pulls that must come first, whatever the design.
        look: The same state, as a stack of one trial.
    """

    def __init__(
        self,
        model: Model,
        batch: Batch,
        delta: float,
        tolerance: float = 0.0,
        burn_in: int | None = None,
        growth: float = 0.0,
        *,
        rarest: float = RAREST,
        horizon: float | None = None,
        level: float | None = None,
        within: WithinBatches | None = None,
        first_pulls: int = FIRST_PULLS,
    ) -> None:
        data = Data.of(stack_rows([model]), Batch.stack([batch]), stack_rows([within]))
        boundary: Boundary = AnyTime(data.seen.totals, growth, float(horizon or math.inf))
        if level is not None:
            boundary = Given(level, delta / model.candidates(tolerance))
        rule = Rule(model.goal, delta, tolerance, rarest, burn_in)
        self._show(look_at(data, rule, boundary, first_pulls))

    @classmethod
    def of(cls, look: Look) -> Evidence:
        """The evidence of a look at one trial."""
        evidence = cls.__new__(cls)
        evidence._show(look)
        return evidence

    def _show(self, look: Look) -> None:
        self.look, rule = look, look.rule
        data = take_rows(look.data, 0)
        self.model, self.batch = data.model, data.batch
        self.delta, self.tolerance = rule.delta, rule.tolerance
        self.burn_in, self.rarest = rule.burn_in, rule.rarest
        self.level, self.score = float(look.threshold[0]), float(look.score[0])
        self.separated, self.decided = bool(look.separated[0]), bool(look.stop[0])
        self.owed = look.owed[0].copy()
        self.fit: Fit | None = None
        self.leader = 0
        self.answer: Answer = 0
        if not data.fit.identified:
            return
        self.fit = replace(data.fit, offset=float(data.fit.offset))
        self.leader = int(look.data.values()[0].argmax())
        self.answer = rule.goal.answers(look.chosen)[0]
        self.contrasts = self._with_own_row(look.directions[0], 0.0)
        self.gaps = self._with_own_row(look.gaps[0], 0.0)
        self.errors = self._with_own_row(look.errors[0], 0.0)
        self.levels = self._with_own_row(look.thresholds[0], self.level)
        self.claimed = self._with_own_row(np.ones(look.gaps.shape[1], dtype=bool), False)

    def _with_own_row(self, rows: np.ndarray, value: float) -> np.ndarray:
        """For `best`, a row for each target: the claims', and `value` in the leader's place."""
        if self.model.goal.kind != "best":
            return rows
        return np.insert(rows, self.leader, value, axis=0)

    def bounds(self, directions: Floats) -> Floats:
        """`(m, 2)` intervals on `directions @ θ`, infinite where the data cannot bound one."""
        if not self.look.informative[0]:
            return np.tile([-np.inf, np.inf], (len(directions), 1))
        contrasts, sample = self.look.data.summaries(np.asarray(directions)[None])
        thresholds = np.full((1, len(directions)), self.level)
        return stopping.bounds(self.look.rule, contrasts, sample, thresholds)[0]

    @cached_property
    def guard(self) -> Guard:
        """What may still be hiding. It needs an estimate."""
        summaries = self.look.data.summaries(self.look.directions)
        return take_rows(stopping.guard_of(self.look.rule, *summaries), 0)

    def shares(self, budgeted: bool = False) -> Floats:
        """The proportions that establish the answer soonest, if the estimates hold.

        If `budgeted`, those that most raise the chance that it is right.
        """
        return self.look.shares(budgeted)[0]

    def next_batch(self, samples: int, shares: Floats | None = None) -> Ints:
        """How to split the next `samples` pulls: what is owed, then towards `shares`.

        Under drift the batch is drawn from `shares`. Topping up the totals would leave it with
        nothing to compare.
        """
        wanted = self.shares() if shares is None else np.asarray(shares)
        return self.look.next_batch(np.array([samples]), wanted[None])[0]


__getattr__ = moved.forward(__name__)
