"""Robust variances of a regression's estimates, from one pass over its independent units.

A unit `u` is a cluster, or else a user. User `i` has the weight `w`, the whitened instruments `z`
and covariates `c`, a stratum `g` of total weight `W[g]`, and a residual `e`. An estimate is
`Σ w·a·y`, where `a = mix·z`. Over the users of one unit:

    score[u]     = Σ w·a·e
    leverage[u]  = (|Σ w·a·z|² + |Σ w·a·c|² + Σ_g (Σ_{i in g} w·a)² / W[g]) / Σ w·a²
    apart[u]     = Σ (w·a)²    the score's variance over the noise's, if the users are independent
    together[u]  = (Σ w·a)²    the same if they are copies

The term in `g` is there only if strata have effects. For one user, the leverage is the usual
`w·(|z|² + |c|² + 1/W[g])`. Over all units:

    plain        = Σ score²                     HC0, or CR0 with clusters
    corrected    = Σ score² / (1 − leverage)    as in HC2
    meat         = Σ (Σ w·z·e)(Σ w·z·e)ᵀ        so that plain = mix·meat·mixᵀ
    1 / freedom  = Σ v² / (1 − leverage) / (Σ v)²,  where v = (1 − ρ)·apart + ρ·together

The last is Satterthwaite's rule. As Imbens and Kolesár propose, `ρ` is the correlation within a
cluster that explains the variance seen.

Shapes: `m` mixes, `r` instruments, `q` treatments, `K` encouragements, `n` rows and `U` units.
An axis of 2 is for the *outcome's residuals*: that of intent to treat, and then that of 2SLS.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cpet_gym.stats.grouping import BLOCK_ROWS, blocks
from cpet_gym.support.arrays import Floats, Ints
from evaluation.analysis.fit.regression import BLOCK_ENTRIES, Index, Regression
from evaluation.analysis.log.rows import Keys, runs

ITT, TSLS = 0, 1
"""The places of the outcome's two residuals."""

_LEAST_FREEDOM = 1e-3
"""A unit that the fit follows exactly says nothing of the variance: it counts as almost nothing."""

_TINY = 1e-300
_TINY_ROOT = 1e-100
"""Floors under a divisor, and under one that is then squared, so that 0 / 0 is 0."""


class _Rows(NamedTuple):
    """Some rows, as the regression leaves them.

    Attributes:
        first: `(q + 1, n)` what the instruments leave of each treatment, and of `y − xᵀθ̂`.
        outcomes: `(2, n)` the outcome's residuals.
        z, c: `(r, n)` and `(p, n)` the whitened instruments and covariates.
        w, users: `(n,)` the weight of each of a row's users, and their number.
        spread: `(n,)` the squared deviations of a merged row's outcomes from their mean, summed.
    """

    first: Floats
    outcomes: Floats
    z: Floats
    c: Floats
    w: Floats
    users: Floats
    spread: Floats | float


class Sandwich:
    """The module's sums, for `(m, r)` mixes of instruments.

    Args:
        joint: How many mixes, from the first, also need `moments`.
        weakest: `(q,)` the mix of treatments whose first stage is to be tested.

    Attributes:
        plain, corrected: `(m, 2)` the variances.
        moments: `(joint, q + 1, q + 1)` like `corrected`, for products of the `first` residuals.
        meats: `(2, r, r)` the meat of each of the outcome's residuals.
        weakest_meat: `(r, r)` that of the residual of the weakest first stage.
        noise, pooled: `(K, 2)` the weighted mean of `e²` under each encouragement, `(2,)` overall.
        units: The number of clusters, or else of users.
    """

    def __init__(self, fit: Regression, mixes: Floats, joint: int, weakest: Floats) -> None:
        self._fit, self._mixes, self._joint = fit, mixes, joint
        (m, r), q = mixes.shape, fit.first_stage.shape[1]
        self._weakest = np.append(weakest, np.zeros(q + 1 - len(weakest)))
        self._map = np.vstack([fit.residuals, fit.instruments, fit.controls])
        self._splits = np.cumsum([q + 1, 2, r])
        self.plain, self.corrected = np.zeros((2, m, 2))
        self.moments = np.zeros((joint, q + 1, q + 1))
        self.meats, self.weakest_meat = np.zeros((2, r, r)), np.zeros((r, r))
        self.units = 0
        # With s = (apart, together): Σ s, and Σ s·sᵀ / (1 − leverage).
        self._shares, self._products = np.zeros((m, 2)), np.zeros((m, 2, 2))
        # Under each encouragement: Σ w·e², and Σ w.
        arms = len(fit.rows.encouragement.labels)
        self._squares, self._masses = np.zeros((2, arms)), np.zeros(arms)

        # Blocks are sized so that no array of one has much over `BLOCK_ENTRIES`.
        if fit.rows.cluster is None:
            widest = max(m, fit.width, (q + 1) ** 2)
            for block in blocks(len(fit.rows), min(BLOCK_ROWS // 4, BLOCK_ENTRIES // widest)):
                self._add_users(block)
        else:
            step = max(BLOCK_ENTRIES // 4 // (len(self._map) + r), 64)
            for index, starts in _clusters(
                fit.rows.cluster, step, max(4 * step // max(m, r, 1), 8)
            ):
                self._add_clusters(index, starts, step)
        self.noise = (self._squares / self._masses).T
        self.pooled = self._squares.sum(axis=1) / self._masses.sum()

    def scarcities(self, residual: int) -> Floats:
        """`(m,)` one over the degrees of freedom of `corrected[:, residual]`."""
        apart, together = self._shares.T
        seen = self.corrected[:, residual] / max(self.pooled[residual], _TINY)
        # seen = (1 − ρ)·apart + ρ·together, solved for ρ.
        gain = np.where(together > apart, together - apart, np.inf)
        correlation = np.clip((seen - apart) / gain, 0, 1)
        blend = np.column_stack([1 - correlation, correlation])  # v = blend·s
        total = (blend * self._shares).sum(axis=1, keepdims=True)  # Σ v
        blend /= np.maximum(total, _TINY_ROOT)
        return np.einsum("mi,mij,mj->m", blend, self._products, blend)

    def _rows(self, index: Index) -> _Rows:
        """Some rows' terms. Their `noise` is counted here, so each row is asked for once."""
        log, (w, mass) = self._fit.rows, self._fit.weights(index)
        first, outcomes, z, c = np.split(self._map @ self._fit.columns(index), self._splits)
        spread = 0.0 if log.squares is None else log.squares[index]
        arms, size = log.encouragement.codes[index].astype(np.intp), len(self._masses)
        for total, squares in zip(self._squares, outcomes**2 * mass + spread * w, strict=True):
            total += np.bincount(arms, squares, size)
        self._masses += np.bincount(arms, mass, size)
        return _Rows(first, outcomes, z, c, w, mass / w, spread)

    def _add_users(self, block: slice) -> None:
        """Take in rows whose users are each a unit. Those of one row differ only in `y`."""
        fit = self._fit
        first, outcomes, z, c, w, users, spread = self._rows(block)
        lengths = (z**2).sum(axis=0) + (c**2).sum(axis=0)
        if fit.level_free:
            lengths += 1 / fit.masses[fit.strata[block]]
        leverage = w * lengths
        apart = (self._mixes @ z * w) ** 2  # (m, n). For one user, it is `together` too.
        raised = apart / np.maximum(1 - leverage, _LEAST_FREEDOM)

        # Over a row's users: Σ e², and Σ e·eᵀ of the first residuals, of which the last has `y`.
        squares = outcomes**2 * users + spread  # (2, n)
        products = first[:, None] * (first * users)  # (q + 1, q + 1, n)
        products[-1, -1] += spread
        weakest = (self._weakest @ first) ** 2 * users

        self.plain += apart @ squares.T
        self.corrected += raised @ squares.T
        self.moments += np.tensordot(raised[: self._joint], products, axes=(1, 2))
        self._shares += (apart @ users)[:, None]
        self._products += ((apart * raised) @ users)[:, None, None]
        for meat, terms in zip((*self.meats, self.weakest_meat), (*squares, weakest), strict=True):
            meat += z * (terms * w**2) @ z.T
        self.units += round(users.sum())

    def _add_clusters(self, index: Ints, starts: Ints, step: int) -> None:
        """Take in whole clusters: the rows `index`, of which each of `starts` begins one."""
        mixes, (q_end, outcomes_end, z_end), c_end = self._mixes, self._splits, len(self._map)
        sums, strata_term = self._cluster_sums(index, starts, step)  # Σ w·z·(each term)
        mixed = np.tensordot(mixes, sums, 1)  # Σ w·a·(each term), as (m, U, terms)
        first, scores, with_z, with_c, with_wz, alone = np.split(
            mixed, [q_end, outcomes_end, z_end, c_end, -1], axis=2
        )
        sizes = np.einsum("mur,mr->mu", with_z, mixes)  # Σ w·a²
        followed = _squared_lengths(with_z) + _squared_lengths(with_c) + strata_term
        leverage = followed / np.maximum(sizes, _TINY)
        kept = np.maximum(1 - leverage, _LEAST_FREEDOM)  # (m, U)
        apart = np.einsum("mur,mr->mu", with_wz, mixes)
        together = alone[..., 0] ** 2
        shares = np.stack([apart, together], axis=1)  # (m, 2, U)

        self.plain += np.einsum("mui,mui->mi", scores, scores)
        self.corrected += np.einsum("mui,mui->mi", scores, scores / kept[..., None])
        first = first[: self._joint]
        self.moments += first.mT @ (first / kept[: self._joint, :, None])
        self._shares += shares.sum(axis=2)
        self._products += shares / kept[:, None] @ shares.mT
        outcomes = np.moveaxis(sums[..., q_end:outcomes_end], 2, 0).copy()  # (2, r, U)
        self.meats += outcomes @ outcomes.mT
        weakest = sums[..., :q_end] @ self._weakest  # (r, U)
        self.weakest_meat += weakest @ weakest.T
        self.units += len(starts)

    def _cluster_sums(self, index: Ints, starts: Ints, step: int) -> tuple[Floats, Floats | float]:
        """The sums over each cluster's rows, `step` rows at a time, since one may be very large.

        Returns:
            `(r, U, terms)` `Σ w·z·t`, for each term `t` of `first`, `outcomes`, `z`, `c`, `w·z` and
            1. `(m, U)` the leverage's term in `g`.
        """
        from scipy.sparse import csr_array

        fit, r, units, strata = self._fit, self._mixes.shape[1], len(starts), len(self._fit.masses)
        # A cell is the users of one cluster in one stratum.
        owners = np.arange(units).repeat(np.diff(starts, append=len(index)))
        cells, cell_of_row = np.unique(owners * strata + fit.strata[index], return_inverse=True)
        sums = np.zeros((r, units, len(self._map) + r + 1))
        cell_sums = np.zeros((r, len(cells)))  # Σ w·z
        for part in blocks(len(index), step):
            first, outcomes, z, c, w, users, _ = self._rows(index[part])
            terms = np.vstack([first, outcomes, z, c, w * z, np.ones(len(w))]).T.copy()
            ends = np.clip(np.append(starts, len(index)), part.start, part.stop) - part.start
            for j, weighted in enumerate(z * (w * users)):
                # A sparse (U, n) matrix, with each cluster's own rows' weights, adds them up.
                sums[j] += csr_array((weighted, np.arange(len(w)), ends)) @ terms
                np.add.at(cell_sums[j], cell_of_row[part], weighted)
        if not fit.level_free:
            return sums, 0.0
        owner, stratum = np.divmod(cells, strata)
        by_cell = (self._mixes @ cell_sums) ** 2 / fit.masses[stratum]
        return sums, np.add.reduceat(by_cell, owner.searchsorted(np.arange(units)), axis=1)


def _squared_lengths(vectors: Floats) -> Floats:
    return np.einsum("mui,mui->mu", vectors, vectors)


def _clusters(keys: Keys, step: int, most: int) -> Iterator[tuple[Ints, Ints]]:
    """The rows of whole clusters, about `step` of up to `most` clusters, and where each starts."""
    order, starts = runs(keys)
    ends, first = np.append(starts, len(keys)), 0
    while first < len(starts):
        last = max(int(ends.searchsorted(ends[first] + step, "right")) - 1, first + 1)
        last = min(last, first + most)
        yield order[ends[first] : ends[last]], starts[first:last] - ends[first]
        first = last
