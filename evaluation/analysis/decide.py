"""Who leads, whether that is settled, and the verdict.

`Comparison` applies the stopping rule to the treatments, and `Rollout` to the encouragements.
`decide` then holds back a verdict that a failed check could change.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from agents.inference import Evidence, Model, over_identification
from agents.inference.intervals import student_levels
from agents.inference.rare import burn_in_pulls
from cpet_gym import Problem
from cpet_gym.stats.rows import Rows
from cpet_gym.stats.strength import rank_test
from cpet_gym.support.arrays import Floats, Ints
from cpet_gym.support.limits import MAX_SAMPLES
from evaluation.analysis.checks import Flaw
from evaluation.analysis.fit.estimates import Estimates
from evaluation.analysis.settings import Settings

Verdict: TypeAlias = Literal[
    "winner", "continue", "weak-instruments", "check-data", "inconclusive", "not-identified"
]

DOUBTFUL = 0.01
"""An over-identification p-value below this earns a note, and raises the bar for a winner."""


class Comparison:
    """The intervals of a log's treatments, and the stopping rule applied to them.

    A log that needs no adjustment is judged by `track-iv`'s own `Evidence`. Any other gets the same
    threshold, test and burn-in, with the regression's robust variances.

    Attributes:
        level: The squared z-score that counts as evidence now.
        bounds: `(m, 2)` intervals for `estimates.treatments`.
        leader: The best treatment's label; None if the outcome is constant or nothing identified.
        separated: Whether no rival's interval leaves it more than the tolerance ahead.
        owed: `(K,)` users that the burn-in still needs, once the leader is separated.
        disputed: Whether the lead is no larger than the encouragements' own disagreement.
    """

    def __init__(self, rows: Rows, settings: Settings) -> None:
        self.rows, self.settings, self.log = rows, settings, rows.log
        self.estimates = found = Estimates(rows, settings.sign)
        self.level = settings.level(self.log.rows, len(self.log.treatments))
        self.strength, misfit = found.strength, found.misfit
        leads = found.identified and not found.constant
        self.leader = self.log.treatments[found.ranking[0]] if leads else None
        evidence = self._evidence() if found.identified and not self.adjusted else None
        if evidence is None:
            self.bounds = found.bounds(self.level)
        else:
            self.bounds = evidence.bounds(settings.sign * found.treatments.directions)
            self.bounds[found.treatments.unknown] = -np.inf, np.inf
            self.strength = rank_test(evidence.batch)
            if evidence.fit is not None:
                misfit = over_identification(evidence.model, evidence.batch, evidence.fit)
        self.agreement = _test(*misfit)

        self.separated = leads and bool((self.margins > 0).all())
        if evidence is not None:
            # The rule's estimate weights spare encouragements by precision. A winner leads in both.
            self.separated &= evidence.leader == int(found.ranking[0])
        self.owed = np.zeros(len(self.log.encouragements), dtype=np.int64)
        if self.separated and evidence is not None and not settings.final:
            self.owed = evidence.owed
        elif self.separated:
            self.owed = np.maximum(self.burn_in(found.influence(), self.scores), self._takers())
        self.disputed = False
        if self.separated and self.agreement and self.agreement["p_value"] < DOUBTFUL:
            score = self.scores.min() if evidence is None else evidence.score
            self.disputed = bool(score**2 <= self.level * misfit[0] / misfit[1])

    @property
    def adjusted(self) -> bool:
        """Whether there are strata, covariates, clusters or weights."""
        rows = self.rows
        if self.estimates.fit.level_free or rows.covariates:
            return True
        return rows.cluster is not None or rows.weight is not None

    @property
    def too_few(self) -> bool:
        """Whether some lead rests on too few users or clusters to tell its noise."""
        return bool(self.estimates.treatments.unknown[self.estimates.leads].any())

    @property
    def won(self) -> bool:
        """The stopping rule."""
        return self.separated and not self.owed.any() and not self.disputed

    @property
    def gaps(self) -> Floats:
        """`(d − 1,)` the leader's lead over each rival in the ranking, plus the tolerance."""
        found = self.estimates
        return np.abs(found.treatments.estimate[found.leads]) + self.settings.tolerance

    @property
    def errors(self) -> Floats:
        """`(d − 1,)` the cautious standard errors of those."""
        return np.sqrt(np.maximum(self.estimates.treatments.variance[self.estimates.leads], 1e-200))

    @property
    def scores(self) -> Floats:
        """`(d − 1,)` their z-scores."""
        return self.gaps / self.errors

    @property
    def margins(self) -> Floats:
        """`(d − 1,)` the least of each gap that its interval allows."""
        bounds = self.settings.sign * self.bounds[self.estimates.leads]
        return bounds.min(axis=1) + self.settings.tolerance

    def burn_in(self, influence: Floats, scores: Floats) -> Ints:
        """`(K,)` users still needed before no rare group of users could overturn some leads.

        Such a group may not have been met yet, or so seldom that the mean is skewed. A finished
        experiment waits for nobody, unless `burn_in` says so.

        Args:
            influence: `(m, K)` weight of each encouragement's mean outcome in each lead.
            scores: `(m,)` the leads' z-scores.
        """
        chosen, users = self.settings, self.log.counts.sum(axis=1)
        if chosen.final and chosen.burn_in is None:
            return np.zeros_like(users)
        weights = np.abs(influence)
        sway = np.minimum(2 * weights / weights.sum(axis=1, keepdims=True), 1).max(axis=0)
        each = chosen.burn_in or burn_in_pulls(
            len(self.log.treatments), chosen.delta, chosen.rarest
        )
        owed = np.maximum((each * sway).round() - users, 0)
        if not (owed.any() or chosen.final):
            shares = weights**2 / users
            shares /= shares.sum(axis=1, keepdims=True)
            wanted = student_levels(self.level, shares**2 @ (1 / chosen.rarest / users))
            if (short := (wanted / scores**2).max()) > 1:
                owed = np.ceil(users * sway * min(max(short - 1, 0.1), 1))
        return owed.astype(np.int64)

    def _takers(self) -> Ints:
        """`(K,)` more users, since a group may be rare among a treatment's few takers."""
        chosen, counts = self.settings, self.log.counts
        users, owed = counts.sum(axis=1), np.zeros(len(counts))
        if chosen.burn_in is None and not chosen.final:
            lacking = np.maximum(math.log(1 / chosen.delta) / chosen.rarest - counts.sum(axis=0), 0)
            sources = (counts / np.sqrt(users)[:, None]).argmax(axis=0)
            uptake = counts[sources, np.arange(len(sources))] / users[sources]
            np.maximum.at(owed, sources, np.ceil(np.minimum(lacking / uptake, MAX_SAMPLES)))
        return owed.astype(np.int64)

    def _evidence(self) -> Evidence:
        (size, d), chosen = self.log.counts.shape, self.settings
        return Evidence(
            Model(Problem(np.eye(size), np.eye(d), one_hot=True)),
            self.log.batch(centred=True).rescaled(chosen.sign),
            chosen.delta,
            chosen.tolerance,
            chosen.burn_in,
            rarest=chosen.rarest,
            level=self.level,
        )


def _test(statistic: float, df: int) -> dict[str, Any] | None:
    from scipy.special import chdtrc

    if not df:
        return None
    return {"statistic": statistic, "df": df, "p_value": float(chdtrc(df, statistic))}


class Rollout:
    """Intent to treat, judged by the same bar and burn-in as the treatments.

    Attributes:
        best: The best encouragement's label; None if there is nothing to compare.
        leads: Where `estimates.arms` holds its lead over each other one.
        bounds: Intervals for `estimates.arms`.
        gaps, margins: Those leads, and the least that their intervals allow.
    """

    def __init__(self, comparison: Comparison) -> None:
        found, settings, log = comparison.estimates, comparison.settings, comparison.log
        size = len(found.arm_ranking)
        compared = size > 1 and not found.constant
        self.best = log.encouragements[found.arm_ranking[0]] if compared else None
        self.leads = slice(size, None)
        self.bounds = found.arm_bounds(replace(settings, tolerance=0).level(log.rows, size))
        self.gaps = np.abs(found.arms.estimate[self.leads])
        self.margins = (settings.sign * self.bounds[self.leads]).min(axis=1)
        self.decided = False
        if log.counts.shape == (2, 2) and comparison.won and not settings.tolerance:
            self.decided = compared  # With two of each, the two questions are one.
        elif compared and size == len(log.encouragements) and (self.margins > 0).all():
            scores = self.gaps / np.sqrt(found.arms.variance[self.leads])
            self.decided = not comparison.burn_in(found.arms.directions[self.leads], scores).any()


def stakes(flaw: Flaw, comparison: Comparison, choice: Rollout) -> tuple[bool, bool]:
    """Whether a flaw could change the winning treatment, and the encouragement to roll out.

    It could if its repair changes who leads or whether that is settled, or if its worst case does.
    """
    if flaw.repaired is not None:
        other = Comparison(flaw.repaired(), comparison.settings)
        again = Rollout(other)
        return (
            (other.leader, other.won) != (comparison.leader, comparison.won),
            (again.best, again.decided) != (choice.best, choice.decided),
        )
    if flaw.unseen is None:
        return True, True
    # The unseen users' outcomes could be anything in the range of those seen, or zero.
    outcome, found = comparison.rows.outcome, comparison.estimates
    shifts = flaw.unseen * (max(outcome.max(), 0) - min(outcome.min(), 0))
    room = comparison.margins if comparison.won else comparison.gaps
    arm_room = choice.margins if choice.decided else choice.gaps
    return (
        comparison.leader is not None and bool((np.abs(found.influence()) @ shifts >= room).any()),
        bool((np.abs(found.arms.directions[choice.leads]) @ shifts >= arm_room).any()),
    )


@dataclass(frozen=True)
class Decision:
    """The verdict on a comparison, once the failed checks are weighed.

    Attributes:
        choice: The encouragement to roll out.
        standing: The failed checks that the user has not accepted.
        blocking: Those of them that could change the winning treatment.
        doubted: Whether any of them could change that, or the encouragement to roll out.
    """

    verdict: Verdict
    choice: Rollout
    standing: list[Flaw]
    blocking: list[Flaw]
    doubted: bool


def decide(comparison: Comparison, flaws: list[Flaw], accepted: list[str]) -> Decision:
    """Weigh a comparison against the failed checks, apart from those whose names are `accepted`."""
    choice = Rollout(comparison)
    standing = [flaw for flaw in flaws if flaw.name not in accepted]
    blocking, doubted = [], False
    for flaw in standing:
        changes_winner, changes_rollout = stakes(flaw, comparison, choice)
        if changes_winner:
            blocking.append(flaw)
        doubted = doubted or changes_winner or changes_rollout
    return Decision(_verdict(comparison, bool(blocking)), choice, standing, blocking, doubted)


def _verdict(comparison: Comparison, blocked: bool) -> Verdict:
    if blocked:
        return "check-data"
    if not comparison.estimates.identified:
        return "not-identified"
    if comparison.won:
        return "winner"
    if comparison.strength.weak and not (comparison.disputed or comparison.too_few):
        return "weak-instruments"
    return "continue" if comparison.settings.remaining(comparison.log.rows) else "inconclusive"
