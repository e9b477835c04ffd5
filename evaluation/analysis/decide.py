"""Who leads, whether that is settled, and the verdict.

`Comparison` applies the stopping rule to the treatments, and `Rollout` to the encouragements.
`decide` then holds back a verdict that a failed check could change.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from agents.inference import stopping
from agents.inference.rare_users import disagree
from cpet_gym.support.arrays import Floats
from cpet_gym.support.errors import InputError
from evaluation.analysis.checks import Flaw, Leads, always, never
from evaluation.analysis.fit.estimates import Estimates, Figures
from evaluation.analysis.fit.everyone import estimates_of
from evaluation.analysis.fit.regression import p_value
from evaluation.analysis.log.rows import Rows
from evaluation.analysis.options import Options, several

Verdict: TypeAlias = Literal[
    "winner", "continue", "weak-instruments", "check-data", "inconclusive", "not-identified"
]


def _apply_rule(
    found: Estimates, figures: Figures, leads: slice, options: Options
) -> stopping.Decision:
    """The stopping rule's decision on the claims that one choice leads each of the others."""
    contrasts = found.contrasts(figures, leads, options.sign)
    rivals = len(contrasts.estimates)
    claims = stopping.Claims(*options.rule.goal.pairs(0, rivals + 1), bars=np.zeros(rivals))
    boundary = options.boundary(float(found.fit.rows.log.rows))
    return stopping.decide(options.rule, boundary, claims, contrasts, figures.sample)


def _bounds(found: Estimates, figures: Figures, options: Options, level: float) -> Floats:
    """`(m, 2)` the rule's intervals for all of `figures`, at the squared z-score `level`."""
    size = len(figures.estimate)
    if not size:
        return np.zeros((0, 2))
    contrasts = found.contrasts(figures, slice(None))
    bounds = stopping.bounds(options.rule, contrasts, figures.sample, np.full(size, level))
    bounds[figures.unknown | found.constant] = -np.inf, np.inf
    bounds[~figures.directions.any(axis=1)] = 0.0  # A baseline, less itself.
    return bounds


class Comparison:
    """The intervals of a log's treatments, and `track-iv`'s stopping rule applied to them.

    Attributes:
        level: The squared z-score that counts as evidence now.
        bounds: `(m, 2)` intervals for `estimates.treatments`.
        leader: The best treatment's label; None if the outcome is constant or nothing identified.
        gaps, errors, scores: `(d − 1,)` its lead over each rival in the ranking plus the tolerance,
            the cautious standard errors of those, and their z-scores.
        margins: `(d − 1,)` the least of each gap that its interval allows.
        too_few: Whether some lead rests on too few users or clusters to tell its noise.
        separated: Whether no rival's interval leaves it more than the tolerance ahead.
        owed: `(K,)` users that the burn-in still needs, once the leader is separated.
        owed_by_segment: `(S, K)` the same, with a row for each segment, or just one row.
        disputed: Whether the lead is no larger than the encouragements' own disagreement.
        won: Whether the rule stops, and the lead is not disputed.
    """

    def __init__(self, rows: Rows, options: Options) -> None:
        self.rows, self.options, self.log = rows, options, rows.log
        self.estimates = found = estimates_of(rows, options.sign)
        self.strength, self.agreement = found.strength, None
        statistic, df = found.misfit
        if df:
            self.agreement = {"statistic": statistic, "df": df, "p_value": p_value(statistic, df)}
        self.level = options.level(self.log.rows, len(self.log.treatments))
        self.gaps = np.abs(found.treatments.estimate[found.leads]) + options.tolerance
        self.errors = np.sqrt(found.treatments.variance[found.leads])
        self.scores = self.gaps / self.errors
        self.too_few = bool(found.treatments.unknown[found.leads].any())
        self.leader: str | None = None
        self.separated = self.disputed = self.won = False
        segments = 1 if rows.segment is None else len(rows.segment.labels)
        self.owed_by_segment = np.zeros((segments, len(self.log.encouragements)), dtype=np.int64)
        if found.identified and not found.constant:
            self.leader = self.log.treatments[found.ranking[0]]
        if self.leader is not None and not self.too_few:
            decision = _apply_rule(found, found.treatments, found.leads, options)
            self.level = float(decision.thresholds.max())
            self.separated = bool(decision.separated)
            self.owed_by_segment = decision.owed.reshape(segments, -1)
            self.disputed = self.separated and self._within_misfit()
            self.won = bool(decision.stop) and not self.disputed
        self.owed = self.owed_by_segment.sum(axis=0)
        self.bounds = _bounds(found, found.treatments, options, self.level)
        self.margins = (options.sign * self.bounds[found.leads]).min(axis=1) + options.tolerance

    def _within_misfit(self) -> bool:
        """The rule takes the model as true, and a log may show that it is not.

        If spare encouragements disagree, a lead must also stand with its variance multiplied by
        Hansen's J over its degrees of freedom.
        """
        if not disagree(self.estimates.treatments.sample):
            return False
        misfit, spare = self.estimates.misfit
        return bool(self.scores.min() ** 2 <= self.level * misfit / spare)


class Rollout:
    """Intent to treat, judged by the same rule as the treatments.

    Attributes:
        best: The best encouragement's label; None if there is nothing to compare.
        leads: Where `estimates.arms` holds its lead over each other one.
        bounds: Intervals for `estimates.arms`.
        gaps, margins: Those leads, and the least that their intervals allow.
    """

    def __init__(self, comparison: Comparison) -> None:
        found, log = comparison.estimates, comparison.log
        options = replace(comparison.options, tolerance=0)  # That is one for the treatments.
        size = len(found.arm_ranking)
        compared = size > 1 and not found.constant
        self.best = log.encouragements[found.arm_ranking[0]] if compared else None
        self.leads = slice(size, None)
        self.decided = False
        level = options.level(log.rows, size)
        if compared and not found.arms.unknown[self.leads].any():
            decision = _apply_rule(found, found.arms, self.leads, options)
            level = float(decision.thresholds.max())
            self.decided = bool(decision.stop) and size == len(log.encouragements)
        is_one_question = log.counts.shape == (2, 2) and comparison.rows.segment is None
        if is_one_question and comparison.won and not comparison.options.tolerance:
            self.decided = compared
        self.bounds = _bounds(found, found.arms, options, level)
        self.gaps = np.abs(found.arms.estimate[self.leads])
        self.margins = (options.sign * self.bounds[self.leads]).min(axis=1)


def stakes(flaw: Flaw, comparison: Comparison, choice: Rollout) -> tuple[bool, bool]:
    """Whether a flaw could change the winning treatment, and the encouragement to roll out.

    It could if its repair changes who leads or whether that is settled, or if its worst case does.
    """

    def changed_by(rows: Callable[[], Rows]) -> tuple[bool, bool]:
        try:
            other = Comparison(rows(), comparison.options)
        except InputError:  # The repair passes a limit, so nothing shows that it would not.
            return True, True
        again = Rollout(other)
        return (
            (other.leader, other.won) != (comparison.leader, comparison.won),
            (again.best, again.decided) != (choice.best, choice.decided),
        )

    has_winner = comparison.won or choice.decided
    changes = [] if flaw.repaired is None else [changed_by(flaw.repaired)]
    for reading in flaw.readings:
        # A reading can only unseat a winner, so without one it need not be fitted.
        winner, rollout = changed_by(reading) if has_winner else (False, False)
        changes.append((comparison.won and winner, choice.decided and rollout))
    if flaw.erases is not None:
        changes.append(_erased(flaw.erases, comparison, choice))
    if flaw.unseen is not None:
        changes.append(_within_worst_case(flaw.unseen, comparison, choice))
    winner, rollout = map(any, zip(*changes or [(True, True)], strict=True))
    if flaw.is_faint:
        winner, rollout = winner and comparison.won, rollout and choice.decided
    return winner, rollout and not flaw.only_treatments


def _erased(
    erases: Callable[[Leads], bool], comparison: Comparison, choice: Rollout
) -> tuple[bool, bool]:
    found, sign, level = comparison.estimates, comparison.options.sign, comparison.level
    of_arms = Leads(sign * found.arms.directions[choice.leads], level, of_arms=True)
    return (
        comparison.won and erases(Leads(sign * found.influence(), level, of_arms=False)),
        choice.decided and erases(of_arms),
    )


def _within_worst_case(
    unseen: Floats, comparison: Comparison, choice: Rollout
) -> tuple[bool, bool]:
    found = comparison.estimates
    # The unseen users' outcomes could be anything in the range of those seen, or zero.
    outcome = comparison.rows.outcome
    shifts = unseen * (max(outcome.max(), 0) - min(outcome.min(), 0))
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
        doubting: Those of them that bear on the encouragement to roll out.
    """

    verdict: Verdict
    choice: Rollout
    standing: list[Flaw]
    blocking: list[Flaw]
    doubting: list[Flaw]

    @property
    def doubted(self) -> bool:
        """Whether no encouragement may be rolled out until a check is settled."""
        return bool(self.doubting)


def decide(comparison: Comparison, flaws: list[Flaw]) -> Decision:
    """Weigh a comparison against the failed checks, apart from those that the user accepts."""
    choice = Rollout(comparison)
    standing = [flaw for flaw in flaws if flaw.name not in several(comparison.options.accept)]
    changes = [stakes(flaw, comparison, choice) for flaw in standing]
    blocking = [flaw for flaw, (winner, _) in zip(standing, changes, strict=True) if winner]
    doubting = [
        flaw
        for flaw, (winner, rollout) in zip(standing, changes, strict=True)
        if rollout or (winner and not flaw.only_treatments)
    ]
    return Decision(_verdict(comparison, bool(blocking)), choice, standing, blocking, doubting)


def decide_segment(whole: Comparison, label: str, flaws: list[Flaw]) -> tuple[Comparison, Decision]:
    """One segment's own comparison and decision. The segments share δ evenly."""
    rows, options = whole.rows, whole.options
    assert rows.segment is not None
    shared = replace(options, delta=options.delta / len(rows.segment.labels))
    own = Comparison(rows.in_segment(label), shared)
    decision = decide(own, [_in_segment(flaw, label) for flaw in flaws])
    is_over = decision.verdict == "continue" and not options.remaining(rows.log.rows)
    return own, replace(decision, verdict="inconclusive") if is_over else decision


def _in_segment(flaw: Flaw, label: str) -> Flaw:
    """The flaw as it bears on one segment. Where no repair can tell, it holds back any winner."""
    held = replace(flaw, repaired=None, readings=(), unseen=None, erases=always)
    if flaw.unseen is not None or flaw.erases not in (None, never):
        return held
    ways = [way() for way in filter(None, (flaw.repaired, *flaw.readings))]
    if not (ways or flaw.erases):
        return held
    if any(rows.segment is None or label not in rows.segment.labels for rows in ways):
        return held
    own = [partial(rows.in_segment, label) for rows in ways]
    repaired = own.pop(0) if flaw.repaired else None
    return replace(flaw, repaired=repaired, readings=tuple(own))


def _verdict(comparison: Comparison, blocked: bool) -> Verdict:
    if blocked:
        return "check-data"
    if not comparison.estimates.identified:
        return "not-identified"
    if comparison.won:
        return "winner"
    if comparison.strength.weak and not (comparison.disputed or comparison.too_few):
        return "weak-instruments"
    return "continue" if comparison.options.remaining(comparison.log.rows) else "inconclusive"
