"""The E-optimal design, by a primal-dual interior-point method for its semidefinite programme."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from agents.design.minimax import check_arms
from agents.design.result import CERTIFIED_GAP, Design, cached
from cpet_gym.support.arrays import Floats, frozen, row_space, spanning_rows
from cpet_gym.support.errors import NotIdentifiedError

MAX_STEPS = 60


def e_optimal(arms: ArrayLike) -> Design:
    """Minimise the largest eigenvalue of `A(λ)⁻¹`. `value` is the paper's `1 / κ₀`.

    >>> round(e_optimal(np.eye(4)).value, 2)
    4.0
    """
    return cached(_solve, check_arms(arms))


def _solve(arms: Floats) -> Design:
    """Solve `min Σλ` subject to `A(λ) ⪰ I`, whose dual is `max tr W` subject to `xᵀWx ≤ 1`."""
    x, scales, _ = row_space(arms)
    size, d = arms.shape
    if len(scales) < d:
        raise NotIdentifiedError(
            f"an E-optimal design needs arms that span all {d} dimensions, but their rank is "
            f"{len(scales)}"
        )
    # In whitened coordinates the identity becomes `floor`, scaled here to a largest entry of one.
    floor = np.diag((scales[-1] / scales) ** 2)
    lam, witness = np.full(size, 2.0), np.eye(d) / 2

    def objective(weights: Floats) -> float:
        root = np.linalg.solve(np.linalg.cholesky((x.T * weights) @ x), np.sqrt(floor))
        return float(np.linalg.norm(root, 2) ** 2 * weights.sum())

    for _ in range(MAX_STEPS):
        gram = x @ witness @ x.T
        value, bound = objective(lam), float(np.trace(floor @ witness) / gram.diagonal().max())
        if value <= bound * (1 + CERTIFIED_GAP / 10):
            break
        try:
            lam, witness = _newton_step(x, (x.T * lam) @ x - floor, lam, witness, gram)
        except np.linalg.LinAlgError:
            break
    sparse = lam * (lam > 1e-3 * lam.max())
    basis = spanning_rows(np.sqrt(lam)[:, None] * x)
    sparse[basis] = lam[basis]
    if objective(sparse) <= bound * (1 + CERTIFIED_GAP):
        lam = sparse
    value, unit = objective(lam), float(scales[-1] ** 2)
    return Design(frozen(lam / lam.sum()), value / unit, min(bound, value) / unit)


def _newton_step(
    x: Floats, surplus: Floats, lam: Floats, witness: Floats, gram: Floats
) -> tuple[Floats, Floats]:
    """One step along the HKM direction, with both points kept strictly feasible."""
    slack = 1 - gram.diagonal()
    inverse = np.linalg.inv(surplus)
    leverage = x @ inverse @ x.T
    target = 0.2 * (np.trace(surplus @ witness) + lam @ slack) / sum(x.shape)
    schur = gram * leverage + np.diag(slack / lam)
    d_lam = np.linalg.solve(schur, target * (leverage.diagonal() + 1 / lam) - 1)
    d_surplus = (x.T * d_lam) @ x
    d_witness = target * inverse - witness - witness @ d_surplus @ inverse
    d_witness = (d_witness + d_witness.T) / 2
    d_slack = -((x @ d_witness) * x).sum(axis=1)
    return (
        lam + _safe_length(surplus, d_surplus, d_lam / lam) * d_lam,
        witness + _safe_length(witness, d_witness, d_slack / slack) * d_witness,
    )


def _safe_length(matrix: Floats, change: Floats, relative_changes: Floats) -> float:
    root = np.linalg.inv(np.linalg.cholesky(matrix))
    steepest = min(np.linalg.eigvalsh(root @ change @ root.T)[0], relative_changes.min())
    return 0.9 / max(-float(steepest), 0.9)
