"""A log's figures: 2SLS and intent to treat, with their errors and intervals, and the two tests."""

from __future__ import annotations

import itertools
import math
import re
from typing import NamedTuple

import numpy as np

from agents.inference.fit import QUIET_PULLS
from agents.inference.intervals import anderson_rubin
from cpet_gym.stats.rows import Rows
from cpet_gym.stats.strength import RankTest
from cpet_gym.support.arrays import Bools, Floats, Ints
from evaluation.analysis.fit.regression import Regression
from evaluation.analysis.fit.sandwich import Sandwich

MOST_PAIRED = 30
"""With more treatments than this, only the leader's differences are listed."""

_CONTROL = re.compile(
    r"control|ctrl|none.*|neither|no|nothing|holdout|baseline|placebo|false", re.I
)


class Figures(NamedTuple):
    """Estimates of `directions @ values`, for the treatments or for the encouragements.

    Attributes:
        std_error: HC0, or CR0 with clusters.
        variance, scarcity: The cautious variance that intervals use, and one over its degrees of
            freedom.
    """

    directions: Floats
    estimate: Floats
    std_error: Floats
    variance: Floats
    scarcity: Floats

    @property
    def unknown(self) -> Bools:
        """Where too few users or clusters tell the variance."""
        return self.scarcity > 1 + 1e-9


class Estimates:
    """Every figure is of `outcome − offset`, so that differences do not round.

    Attributes:
        offset: What to add to a value: the outcomes' own offset, or zero where the level is free.
        constant: Whether every user has the same outcome.
        ranking, arm_ranking: The treatments, and the encouragements that can be compared, best
            first. The former is empty if the treatments are not identified.
        baseline, arm_baseline: What values are relative to, where the level is free.
        pairs: `(m, 2)` the treatments that are compared. The first `d − 1` pairs are the leader's.
        treatments: Each treatment's value, and then each pair's difference.
        arms: Each ranked encouragement's mean, and then the first one's lead over each other one.
        strength: The joint test of the first stage.
        misfit: Hansen's J statistic, and its degrees of freedom.
    """

    def __init__(self, rows: Rows, sign: float) -> None:
        self.fit = fit = Regression(rows)
        log = rows.log
        self.offset = 0.0 if fit.level_free else rows.offset
        self.constant = not (log.squares.any() or np.ptp(log.means[log.counts > 0]))
        size, d = log.counts.shape
        self.identified = d > 1 and fit.solution is not None

        self.baseline = _control(log.treatments) if fit.level_free else None
        self.ranking = np.argsort(-sign * fit.values, kind="stable")[: d * self.identified]
        pairs = itertools.combinations(self.ranking, 2)
        pairs = itertools.islice(pairs, d - 1 if d > MOST_PAIRED else None)  # type: ignore[assignment]
        self.pairs = np.array(list(pairs), dtype=np.int64).reshape(-1, 2)
        each = np.eye(d)
        values = _relative(d, self.baseline)[: len(self.ranking)]
        directions = np.vstack([values, each[self.pairs[:, 0]] - each[self.pairs[:, 1]]])

        self.arm_baseline, self.arm_ranking = self._rank_arms(sign)
        means = _relative(size, self.arm_baseline)[self.arm_ranking]
        contrasts = np.vstack([means, means[:1] - means[1:]])

        m, r = len(directions), len(fit.basis)
        self._mixes = fit.for_treatments(directions) if m else np.zeros((0, r))
        axes = self._canonical_axes()
        mixes = np.vstack([self._mixes, contrasts @ fit.basis.T])
        self.sandwich = Sandwich(fit, mixes, m, axes[:, 0] if m else np.zeros(0))
        self.treatments = self._figures(directions, fit.values, slice(m), 1)
        self.arms = self._figures(contrasts, fit.itt, slice(m, None), 0)
        self.strength, self.misfit = RankTest(0.0, 1), (0.0, 0)
        if self.identified:
            self.strength, self.misfit = self._strength(axes), self._misfit()

    @property
    def leads(self) -> slice:
        """Where `treatments` holds the leader's differences."""
        return slice(d := len(self.ranking), max(2 * d - 1, 0))

    def influence(self) -> Floats:
        """`(d − 1, K)` weight of each encouragement's mean outcome in the leader's leads."""
        return self.fit.influence(self._mixes[self.leads])

    def arm_bounds(self, level: float) -> Floats:
        """`(m, 2)` Student intervals for `arms`, at a squared z-score of `level`."""
        widths = np.sqrt(_student(level, self.arms.scarcity) * self.arms.variance)
        return self._ends(self.arms, 0.0, widths)

    def bounds(self, level: float) -> Floats:
        """`(m, 2)` Anderson-Rubin intervals for `treatments`, infinite if instruments are weak."""
        solution, figures, moments = self.fit.solution, self.treatments, self.sandwich.moments
        if solution is None or not self.identified:
            return np.zeros((0, 2))
        # The kernel's covariance gives the shape, and each direction's robust variance the size.
        whitened = self._mixes @ solution.rotation
        lengths = np.maximum(np.linalg.norm(whitened, axis=1, keepdims=True), 1e-100)
        errors = np.sqrt(np.maximum(figures.variance, 1e-200))[:, None]
        shifts, widths = anderson_rubin(
            whitened * errors / lengths,
            moments[:, -1, :-1] @ solution.root / (errors * lengths),
            solution.root.T @ moments[:, :-1, :-1] @ solution.root / lengths[..., None] ** 2,
            _student(level, figures.scarcity),
            *self.misfit,
        )
        return self._ends(figures, shifts, widths)

    def _ends(self, figures: Figures, shifts: Floats | float, widths: Floats) -> Floats:
        widths = np.where(figures.unknown | self.constant, np.inf, widths)
        widths[~figures.directions.any(axis=1)] = 0
        centres = figures.estimate + shifts
        return np.column_stack([centres - widths, centres + widths])

    def _figures(self, directions: Floats, values: Floats, part: slice, residual: int) -> Figures:
        sums = self.sandwich
        scarcity = sums.scarcities(residual)[part]
        # Users who look quiet may only have missed their rare events so far.
        quiet = np.minimum(0.5, QUIET_PULLS * scarcity) * sums.pooled[residual]
        # Rounding error does not average out. Without it, a noiseless tie would have a winner.
        rounding = 1e-11 * np.abs(self.fit.rows.log.means).max() * np.abs(directions).sum(axis=1)
        variance = np.maximum(sums.corrected[part, residual], quiet * sums.independent[part])
        errors = np.sqrt(sums.plain[part, residual])
        return Figures(directions, directions @ values, errors, variance + rounding**2, scarcity)

    def _rank_arms(self, sign: float) -> tuple[int | None, Ints]:
        """The baseline that the most encouragements can be compared with, and those, best first."""
        fit, labels = self.fit, self.fit.rows.encouragement.labels
        choices = [_control(labels), *range(len(labels))] if fit.level_free else [None]
        comparable = {choice: fit.compares(_relative(len(labels), choice)) for choice in choices}
        baseline = max(comparable, key=lambda choice: int(comparable[choice].sum()))
        order = np.argsort(-sign * fit.itt, kind="stable")
        return baseline, order[comparable[baseline][order]]

    def _canonical_axes(self) -> Floats:
        """`(q, q)` mixes of treatments, from the one that the instruments explain least."""
        if not self.identified or self.fit.solution is None:
            return np.zeros((0, 0))
        root = self.fit.solution.root
        return root @ np.linalg.eigh(root.T @ self.fit.treatment_gram @ root)[1][:, ::-1]

    def _strength(self, axes: Floats) -> RankTest:
        """Cragg and Donald's statistic, with a robust variance for the weakest first stage."""
        rest = _complement(self.fit.first_stage @ axes[:, 1:])
        noise = np.trace(rest.T @ self.sandwich.meats[0] @ rest) / rest.shape[1]
        # Each axis is scaled so that the instruments explain one unit of it.
        return RankTest(1 / float(noise) if noise > 1e-24 else math.inf, rest.shape[1])

    def _misfit(self) -> tuple[float, int]:
        rest = _complement(self.fit.first_stage)
        if not rest.size or self.constant:
            return 0.0, 0
        moments, meat = self.fit.response @ rest, rest.T @ self.sandwich.meats[1] @ rest
        return float(moments @ np.linalg.pinv(meat, hermitian=True) @ moments), rest.shape[1]


def _control(labels: tuple[str, ...]) -> int:
    """The label that names a control, or else the first."""
    return next((i for i, text in enumerate(labels) if _CONTROL.fullmatch(text)), 0)


def _relative(size: int, baseline: int | None) -> Floats:
    each = np.eye(size)
    return each if baseline is None else each - each[baseline]


def _complement(columns: Floats) -> Floats:
    """Orthonormal columns that span what these independent ones do not."""
    return np.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] :]


def _student(level: float, scarcity: Floats) -> Floats:
    """The squared t-scores that are as rare as a squared z-score of `level`."""
    from scipy.special import ndtr, stdtrit

    scores = stdtrit(1 / np.clip(scarcity, 1e-9, 1), ndtr(-math.sqrt(level)))
    return np.fmin(np.abs(scores), 1e20) ** 2


def naive_means(rows: Rows, axis: int) -> Floats:
    """The plain mean outcome, less the offset, of each treatment (0) or encouragement (1)."""
    log = rows.log
    return (log.counts * log.means).sum(axis=axis) / log.counts.sum(axis=axis)
