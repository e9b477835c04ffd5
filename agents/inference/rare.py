"""Guard a verdict against a rare group of users with extreme outcomes.

Such a group does harm in two ways. If none of it has been seen, the variance looks too small. If
few of it have, the mean is skewed. Both are limited by the room that the problem's noise bound
leaves above the variance seen: where there is none, nothing large can be hiding.
"""

from __future__ import annotations

import math

import numpy as np

from agents.inference.fit import Fit
from agents.inference.intervals import scarcities, student_levels
from agents.inference.model import Model
from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch
from cpet_gym.stats.strength import rank_test
from cpet_gym.support.arrays import Floats, Ints, spanning_rows
from cpet_gym.support.limits import MAX_SAMPLES

RAREST = 0.01
"""By default, groups of at least this share of an instrument's or a treatment's users."""


def burn_in_pulls(treatments: int, delta: float, rarest: float = RAREST) -> int:
    """After this many pulls each, one instrument for each treatment has shown a group of share
    `rarest`, but for a chance of `delta / 2` in all.

    >>> burn_in_pulls(2, 0.1)
    369
    """
    return math.ceil(math.log(2 * treatments / delta) / rarest)


class Guard:
    """What may still be hiding under each instrument.

    Args:
        batch: The pulls that `fit` rests on.
        seen: The same pulls as they were drawn, without any centring.
        promised: `(K, d)` the true mean treatments, or None if Γ is hidden.
        burn_in: Pulls of each instrument. If it is given, `rarest` follows from it.

    Attributes:
        needed: `(K,)` the pulls after which a group is taken to have shown itself.
        hidden: `(K,)` variance that may not have shown yet; infinite where nothing bounds it.
    """

    def __init__(
        self,
        model: Model,
        batch: Batch,
        fit: Fit,
        seen: Batch,
        promised: Floats | None,
        delta: float,
        rarest: float,
        burn_in: int | None,
    ) -> None:
        self._fit, self._counts = fit, batch.counts
        counts, bound = batch.counts, model.epsilon_bound
        squares, freedom = batch.residual_squares(fit.centred), np.maximum(counts - 1, 1)
        room = np.full(len(counts), np.inf)
        if bound is not None and not _refutes(batch, squares, bound):
            room = np.maximum(bound - squares / freedom, 0.0)
        elif bound is not None and model.within:
            room[:] = bound  # The excess is the level's, which the bound leaves out.
        else:
            bound = None
        self.needed = np.full(len(counts), burn_in or burn_in_pulls(len(fit.root), delta, rarest))
        if burn_in is not None:
            rarest = min(burn_in_pulls(len(fit.root), delta, 1.0) / burn_in, 1.0)
        elif model.one_hot:
            self._wait_for_takers(seen, math.log(1 / delta) / rarest)
        self.hidden = np.where(waiting := counts < self.needed, room, 0.0)
        # Weak instruments pull θ̂ towards the naive answer, whose residuals say little of the noise.
        if promised is None and waiting.any() and rank_test(batch, model.features).weak:
            self.hidden[waiting] = np.inf
        if model.one_hot and promised is not None:
            lacking, missed = _unseen_cells(seen, promised, fit, bound)
            self.hidden = np.maximum(self.hidden, np.minimum(lacking, room)) + counts * missed**2
        # A group of share q that makes the variance v needs a bound of about v / 4q.
        rarity = np.minimum(4 * room / fit.variances, 1 / rarest)
        self._scarcities = np.maximum(scarcities(batch, fit), rarity / np.maximum(counts, 1))

    def owed(self, directions: Floats, bars: Floats, levels: Floats) -> Ints:
        """`(K,)` pulls to take before `directions @ θ > bars` can be claimed. Zeros if it can now.

        The claims are tested again at the squared z-scores `levels`, with the hidden variance added
        and the skew allowed for.
        """
        fit, counts = self._fit, self._counts
        per_pull = np.maximum(counts, 1) / np.maximum(fit.precisions, 1e-300) * (counts > 0)
        precisions = counts / np.maximum(per_pull + self.hidden, 1e-300)
        solution = iv.solve(iv.weigh(precisions, fit.arms))
        if not solution.identifies(directions).all():
            known = np.where(self.hidden < np.inf, 2.0, np.minimum((counts + 1) / self.needed, 1))
            chosen = np.zeros(len(counts), dtype=bool)
            chosen[spanning_rows(known[:, None] * fit.arms)] = True
            return self._grown(chosen & ((self.hidden == np.inf) | (counts == 0)), np.inf)
        loadings = directions @ solution.root @ solution.rotation.T
        variances = np.maximum((loadings**2).sum(axis=1), 1e-300)
        shares = loadings**2 / variances[:, None]
        gaps = loadings @ (np.sqrt(precisions) * fit.means) + fit.offset * directions.sum(axis=1)
        estimated = per_pull * precisions / np.maximum(counts, 1)
        wanted = student_levels(levels, (shares * estimated) ** 2 @ self._scarcities) * variances
        if not (failing := (gaps <= bars) | ((gaps - bars) ** 2 <= wanted)).any():
            return np.zeros_like(counts)
        blame = shares[failing].max(axis=0) * (1 - estimated + levels.max() * self._scarcities)
        short = np.sqrt(wanted[failing]) / np.maximum((gaps - bars)[failing], 1e-100)
        return self._grown(blame >= 0.25 * blame.max(), min(max(short.max() ** 2, 1.1), 2))

    def _grown(self, chosen: np.ndarray, factor: float) -> Ints:
        """More pulls of the `chosen` instruments: up to the burn-in if that is nearer."""
        counts = self._counts
        further = np.ceil((counts + 1) * min(factor, 2))
        waiting = (counts < self.needed) & (self.hidden > 0)
        reach = np.minimum(self.needed, np.ceil((counts + 1) * factor))
        totals = np.minimum(np.where(waiting, reach, further), MAX_SAMPLES)
        return (chosen * np.maximum(totals - counts, 1)).astype(np.int64)

    def _wait_for_takers(self, seen: Batch, least: float) -> None:
        """A group may be rare among a treatment's takers, who are themselves few."""
        short = least - seen.counts @ seen.x_means
        for treatment in np.flatnonzero(short > 0):
            source = (seen.x_means[:, treatment] * np.minimum(seen.counts, least)).argmax()
            if uptake := seen.x_means[source, treatment]:
                total = min(seen.counts[source] + short[treatment] / uptake, MAX_SAMPLES)
                self.needed[source] = max(self.needed[source], math.ceil(total))


def _refutes(batch: Batch, squares: Floats, bound: float) -> bool:
    """Whether the noise is clearly above `bound` at every θ, given `squares` at the estimate."""
    freedom, within = batch.total - np.count_nonzero(batch.counts), batch.scatter.sum(axis=0)
    rounding = 1e-12 * within[-1, -1] + batch.counts @ (1e-14 * batch.y_means) ** 2
    most = bound * (freedom + 5 * math.sqrt(2 * freedom)) + rounding
    if squares.sum() <= most:
        return False
    slope = iv.solve(within[:-1, :-1]).estimate(within[:-1, -1])
    return bool(batch.residual_squares(slope).sum() > most)


def _unseen_cells(
    seen: Batch, promised: Floats, fit: Fit, bound: float | None
) -> tuple[Floats, Floats]:
    """`(K,)` the variance and the bias that could hide in promised cells that no user has filled.

    Under the bound, a cell of chance q lies within `√(2 · bound · log(1/q))` of the mean. Without
    one, a cell may be anything, unless the cells that were seen imply it. If they do not, the
    control variate also corrects for it by an arbitrary slope, whatever the bound.
    """
    assert fit.unexplained is not None
    assert fit.slope is not None
    chances = np.where(seen.x_means == 0, promised, 0.0).clip(0, 1)
    unimplied = chances.sum(axis=1) * (fit.unexplained > 1e-9)
    missed = unimplied * (np.ptp(fit.slope) + np.ptp(fit.centred))
    if bound is None:
        return np.where(unimplied > 0, np.inf, 0.0), missed
    return -2 * bound * (chances * np.log(np.maximum(chances, 1e-300))).sum(axis=1), missed
