"""A primal-dual interior-point method for small minimax designs.

With `f_j(λ) = y_jᵀ A(λ)⁻¹ y_j`, it solves `min Σλ` subject to `1 / f_j(λ) ≥ 1` and `λ ≥ 0`. Each
`1 / f_j` is concave and homogeneous of degree one, so the problem is close to a linear programme,
and Mehrotra's predictor-corrector needs about ten Newton steps. Iterates keep `A(λ)` invertible
even when the optimum does not.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpet_gym.support.arrays import Floats

MAX_STEPS = 80


class Solution(NamedTuple):
    """The best primal point and the best dual point that a solve met."""

    weights: Floats
    value: float
    witness: Floats
    """`H`, such that no design on any arms `x` beats `1 / max xᵀHx`."""


def solve(arms: Floats, directions: Floats, gap: float) -> Solution:
    """Minimise the largest `f_j` to within a relative `gap`. `arms` must have full column rank."""
    n, m = len(arms), len(directions)
    scale = float(((directions @ inverse_root(arms, np.full(n, 1 / n))) ** 2).sum(axis=1).max())
    directions = directions / np.sqrt(scale)
    primal = np.concatenate([np.full(n, 2 / n), np.empty(m)])  # λ, then the constraints' slacks
    dual = np.empty(n + m)
    value, bound = np.inf, 0.0
    for step in range(MAX_STEPS):
        lam = primal[:n]
        root = inverse_root(arms, lam)
        x, y = arms @ root, directions @ root
        variances = np.einsum("ij,ij->i", y, y)
        if step == 0:
            primal[n:] = 1 / variances - 1
            dual[:] = 1 / (primal * (n + m))
        # A constraint that holds takes its true slack, so that linearising errors do not pile up.
        slack = 1 / variances - 1
        primal[n:] = np.where(slack > 0.1 * primal[n:], slack, primal[n:])
        products = y @ x.T
        jacobian = (products / variances[:, None]) ** 2
        multipliers = dual[n:]
        pull = multipliers / variances**2
        gradient = multipliers @ jacobian

        if (current := variances.max() * lam.sum()) < value:
            value, weights = current, lam / lam.sum()
        # Concavity gives 1 / f_j(λ′) ≤ jacobian[j] · λ′, so a feasible λ′ has norm ≤ gradient · λ′.
        norm = multipliers.sum()
        if (current := norm / gradient.max()) > bound:
            bound = current
            witness = root @ ((y.T * pull) @ y) @ root.T / (norm * scale)
        if value <= bound * (1 + gap):
            break

        ratio = dual / primal
        newton = 2 * (x @ x.T) * ((products.T * pull) @ products)
        newton += (jacobian.T * (ratio[n:] - 2 * multipliers * variances)) @ jacobian
        newton.flat[:: n + 1] += ratio[:n]
        excess = 1 / variances - 1 - primal[n:]
        # Near a singular optimum the dual bound depends on ratios of tiny weights, which settle
        # only while the barrier is not far below the gap that is still open.
        least = 0.03 * (1 - current / value) * lam.sum()
        try:
            move = _predict_and_correct(newton, jacobian, excess, primal, dual, least)
        except np.linalg.LinAlgError:
            break
        primal, dual = primal + move[0], dual + move[1]
    return Solution(weights, value * scale, witness)


def inverse_root(arms: Floats, weights: Floats) -> Floats:
    """`R` with `RRᵀ = A(weights)⁻¹`. QR keeps the precision that forming `A` would square away."""
    return np.linalg.inv(np.linalg.qr(np.sqrt(weights)[:, None] * arms, mode="r"))


def _predict_and_correct(
    newton: Floats, jacobian: Floats, excess: Floats, primal: Floats, dual: Floats, least: float
) -> tuple[Floats, Floats]:
    n, ratio = len(newton), dual / primal

    def towards(target: Floats) -> tuple[Floats, Floats, float]:
        """The Newton step that aims `primal · dual` at `target`, and the longest safe length."""
        aim = target / primal
        change = np.linalg.solve(newton, (aim[n:] - ratio[n:] * excess) @ jacobian + aim[:n] - 1)
        d_primal = np.concatenate([change, jacobian @ change + excess])
        d_dual = aim - dual - ratio * d_primal
        return d_primal, d_dual, 1 / max((-d_primal / primal).max(), (-d_dual / dual).max(), 0.5)

    d_primal, d_dual, length = towards(np.zeros(len(primal)))
    length = min(length, 1.0)
    now = float(primal @ dual)
    reached = float((primal + length * d_primal) @ (dual + length * d_dual))
    centring = max((reached / now) ** 2, 0.03)
    if least > centring * now:
        target = np.full(len(primal), min(least, now) / len(primal))
    else:
        target = centring * now / len(primal) - length * d_primal * d_dual
    d_primal, d_dual, length = towards(target)
    length = min(0.9 * length, 1.0)
    return length * d_primal, length * d_dual
