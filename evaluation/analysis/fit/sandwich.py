"""Robust variances of a regression's estimates, from one pass over its independent units.

A unit is a cluster, or else a user. Each estimate is the moment of `y` with one mix of instruments,
so its variance is the sum over units of (mix × residual)². The plain sum is HC0 or CR0. For
intervals, each unit's term is also divided by one less its leverage, as in HC2, and Satterthwaite's
degrees of freedom say how well the result is known.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cpet_gym.stats.rows import BLOCK_ROWS, Keys, blocks
from cpet_gym.support.arrays import Floats, Ints
from evaluation.analysis.fit.regression import BLOCK_ENTRIES, Index, Regression

_LEAST_FREEDOM = 1e-3
"""A unit that the fit follows exactly says nothing of the variance: it counts as almost nothing."""


class Sandwich:
    """Sums over units, for `(m, r)` mixes of instruments and the regression's `s` residuals.

    Args:
        joint: How many mixes, from the first, also need `moments`.
        weakest: `(q,)` the mix of treatments whose first stage is to be tested.

    Attributes:
        plain, corrected: `(m, 2)` variances from the last two residuals, before and after leverage.
        moments: `(joint, q + 1, q + 1)` corrected covariances of the first `q + 1` residuals.
        meats: `(3, r, r)` covariances of the instruments' moments with the weakest first stage's
            residual, and with each of the last two residuals.
        noise: `(K, 2)` the mean square of the last two residuals under each encouragement.
        units: The number of clusters, or else of users.
    """

    def __init__(self, fit: Regression, mixes: Floats, joint: int, weakest: Floats) -> None:
        self._fit, self._mixes, self._joint = fit, mixes, joint
        (m, r), self._s = mixes.shape, len(fit.residuals)
        self._tested = np.zeros((3, self._s))
        self._tested[0, : len(weakest)] = weakest
        self._tested[1:, -2:] = np.eye(2)
        self._map = np.vstack([fit.residuals, fit.instruments, fit.controls])
        self.plain, self.corrected = np.zeros((2, m, 2))
        self.moments = np.zeros((joint, self._s - 2, self._s - 2))
        self.meats = np.zeros((3, r, r))
        # Of each unit's variance if its users are independent, and if they are copies: the sums,
        # and the sums of their products over its freedom.
        self._shares, self._products = np.zeros((m, 2)), np.zeros((m, 2, 2))
        self._arms = np.zeros((3, len(fit.rows.encouragement.labels)))
        self.units = 0
        if fit.rows.cluster is None:
            width = max(m, fit.width, (self._s - 2) ** 2)
            for block in blocks(len(fit.rows), min(BLOCK_ROWS, 4 * BLOCK_ENTRIES // width) // 4):
                self._add_users(block)
        else:
            step = max(BLOCK_ENTRIES // 4 // (len(self._map) + r), 64)
            for index, starts in _clusters(
                fit.rows.cluster, step, max(4 * step // max(m, r, 1), 8)
            ):
                self._add_clusters(index, starts, step)
        self.noise = (self._arms[:2] / self._arms[2]).T
        self.pooled = self._arms[:2].sum(axis=1) / self._arms[2].sum()

    def scarcities(self, residual: int) -> Floats:
        """`(m,)` one over the degrees of freedom of the variances of one of the last two residuals.

        As Imbens and Kolesár propose, the users of a cluster are taken to share the correlation
        that explains the variance seen.
        """
        apart, copies = self._shares.T
        seen = self.corrected[:, residual] / max(self.pooled[residual], 1e-300)
        gain = np.where(copies > apart, copies - apart, np.inf)
        correlation = np.clip((seen - apart) / gain, 0, 1)
        blend = np.column_stack([1 - correlation, correlation])
        blend /= np.maximum((blend * self._shares).sum(axis=1, keepdims=True), 1e-100)
        return np.einsum("mi,mij,mj->m", blend, self._products, blend)

    def _mapped(self, index: Index) -> tuple[Floats, Floats, Floats]:
        """Some rows' residuals, instruments and controls; their weight per user and per row."""
        rows, each, mass = self._fit.rows, *self._fit.weights(index)
        values = self._map @ self._fit.columns(index)
        squares = values[self._s - 2 : self._s] ** 2 * mass
        if rows.squares is not None:
            squares += rows.squares[index] * each
        arms = rows.encouragement.codes[index].astype(np.intp)
        for total, terms in zip(self._arms, (*squares, mass), strict=True):
            total += np.bincount(arms, terms, len(total))
        return values, each, mass

    def _add_users(self, block: slice) -> None:
        fit, s, joint = self._fit, self._s, self._joint
        values, each, mass = self._mapped(block)
        residuals, instruments = values[:s], values[s : s + len(fit.instruments)]
        leverage = (values[s:] ** 2).sum(axis=0)
        if fit.level_free:
            leverage += 1 / fit.masses[fit.strata[block]]
        freedom = np.maximum(1 - each * leverage, _LEAST_FREEDOM)
        users = mass / each
        spread = 0.0 if fit.rows.squares is None else fit.rows.squares[block]
        squares = residuals[-2:] ** 2 * users + spread
        shares = (self._mixes @ instruments * each) ** 2
        raised = shares / freedom
        self.plain += shares @ squares.T
        self.corrected += raised @ squares.T
        products = residuals[: s - 2, None] * (residuals[: s - 2] * users)
        products[-1, -1] += spread
        flat = products.reshape(-1, len(each))
        self.moments += (raised[:joint] @ flat.T).reshape(self.moments.shape)
        self._shares += (shares @ users)[:, None]
        self._products += ((shares * raised) @ users)[:, None, None]
        weak = (self._tested[0] @ residuals) ** 2 * users
        for meat, terms in zip(self.meats, (weak, *squares), strict=True):
            meat += instruments * (terms * each**2) @ instruments.T
        self.units += round(users.sum())

    def _add_clusters(self, index: Ints, starts: Ints, step: int) -> None:
        """Take in whole clusters: the rows `index`, of which each of `starts` begins one."""
        from scipy.sparse import csr_array

        fit, s, mixes = self._fit, self._s, self._mixes
        r, units = len(fit.instruments), len(starts)
        owners = np.arange(units).repeat(np.diff(starts, append=len(index)))
        pairs, paired = np.arange(units), owners
        if fit.level_free:
            pairs, paired = np.unique(owners * len(fit.masses) + fit.strata[index], False, True)
        sums = np.zeros((r, units, len(self._map) + r + 1))
        by_stratum = np.zeros((r, len(pairs)))
        for part in blocks(len(index), step):
            values, each, mass = self._mapped(index[part])
            instruments = values[s : s + r]
            columns = np.vstack([values, instruments * each, np.ones(len(each))]).T.copy()
            ends = np.clip(np.append(starts, len(index)), part.start, part.stop) - part.start
            for j, weights in enumerate(instruments * mass):
                sums[j] += csr_array((weights, np.arange(len(each)), ends)) @ columns
                np.add.at(by_stratum[j], paired[part], weights)

        scores = np.tensordot(mixes, sums, 1)
        sizes = np.einsum("mur,mr->mu", scores[..., s : s + r], mixes)
        fitted = scores[..., s : len(self._map)]
        followed = np.einsum("mui,mui->mu", fitted, fitted)
        if fit.level_free:
            owner, stratum = np.divmod(pairs, len(fit.masses))
            terms = (mixes @ by_stratum) ** 2 / fit.masses[stratum]
            followed += np.add.reduceat(terms, owner.searchsorted(np.arange(units)), axis=1)
        freedom = np.maximum(1 - followed / np.maximum(sizes, 1e-300), _LEAST_FREEDOM)
        squares = scores[..., s - 2 : s] ** 2
        self.plain += np.ones(units) @ squares
        self.corrected += (1 / freedom[:, None] @ squares)[:, 0]
        joint = scores[: self._joint, :, : s - 2]
        self.moments += joint.mT @ (joint / freedom[: self._joint, :, None])
        apart = np.einsum("mur,mr->mu", scores[..., -r - 1 : -1], mixes)
        shares = np.stack([apart, scores[..., -1] ** 2], axis=1)
        self._shares += shares.sum(axis=2)
        self._products += shares / freedom[:, None] @ shares.mT
        tested = np.moveaxis(sums[..., :s] @ self._tested.T, 2, 0)
        self.meats += tested @ tested.mT
        self.units += units


def runs(keys: Keys) -> tuple[Ints, Ints]:
    """The order that brings equal keys together, and where each run of them starts in it."""
    order = np.argsort(keys)
    starts = [np.zeros(1, dtype=np.int64)]
    for block in blocks(len(keys) - 1):
        ordered = keys[order[block.start : block.stop + 1]]
        starts.append(np.flatnonzero(ordered[1:] != ordered[:-1]) + block.start + 1)
    return order, np.concatenate(starts)


def _clusters(keys: Keys, step: int, most: int) -> Iterator[tuple[Ints, Ints]]:
    """The rows of whole clusters, about `step` of up to `most` clusters, and where each starts."""
    order, starts = runs(keys)
    ends, first = np.append(starts, len(keys)), 0
    while first < len(starts):
        last = max(int(ends.searchsorted(ends[first] + step, "right")) - 1, first + 1)
        last = min(last, first + most)
        yield order[ends[first] : ends[last]], starts[first:last] - ends[first]
        first = last
