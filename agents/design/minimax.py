"""Designs that minimise the largest variance `‖y‖²` in `A(λ)⁻¹`, where `A(λ) = Σ λᵢ xᵢxᵢᵀ`.

Few arms and few directions matter at the optimum. The solver works on a small set of each, checks
the result against all of them, adds the worst offenders, and repeats until the gap closes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from agents.design.result import SOLVER_GAP, Design, cached
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats, Ints, frozen, outside_span, row_space, spanning_rows
from cpet_gym.support.errors import InputError, NotIdentifiedError
from cpet_gym.support.limits import MAX_DIMENSION, MAX_INSTRUMENTS, MAX_TARGETS

MAX_ROUNDS = 60
MAX_DIRECTIONS = 1_000_000

MAX_STEPS = 80


def xy_optimal(arms: ArrayLike, targets: ArrayLike) -> Design:
    """Minimise the largest `‖w − w′‖²` in `A(λ)⁻¹` over all pairs of targets.

    Args:
        arms: `(K, d)` measurement vectors; `instruments @ gamma` in a confounded problem.
        targets: `(T, d)`.

    >>> design = xy_optimal(np.eye(3), np.eye(3))
    >>> design.weights.round(3).tolist(), round(design.value, 2), design.certified
    ([0.333, 0.333, 0.333], 6.0, True)
    """
    x = check_arms(arms)
    return cached(_solve_pairs, x, _check_rows("targets", targets, x, MAX_TARGETS))


def directional(arms: ArrayLike, directions: ArrayLike) -> Design:
    """Minimise the largest `‖y‖²` in `A(λ)⁻¹` over the rows `y` of `directions` `(m, d)`."""
    x = check_arms(arms)
    return cached(_solve_directions, x, _check_rows("directions", directions, x, MAX_DIRECTIONS))


def rho_star(arms: ArrayLike, targets: ArrayLike, theta: ArrayLike, gamma: float = 0.0) -> Design:
    """The design that attains ρ*(γ): each rival's variance over its squared gap, floored at γ²."""
    x = check_arms(arms)
    w = _check_rows("targets", targets, x, MAX_TARGETS)
    values = w @ checks.array("theta", theta, (x.shape[1],))
    best = int(values.argmax())
    gaps = np.maximum(values[best] - values, checks.number("gamma", gamma, 0))
    gaps[best] = 1.0
    if not gaps.all():
        raise NotIdentifiedError(
            f"targets {best} and {gaps.argmin()} tie for best, so ρ* is infinite; pass gamma > 0"
        )
    return cached(_solve_directions, x, (w[best] - w) / gaps[:, None])


def pair_variances(arms: Floats, weights: Floats | Ints, targets: Floats) -> Floats:
    """`(T, T)` values of `‖w − w′‖²` in `A⁻¹`; infinite where `weights` leave a pair unidentified.

    `weights` may be proportions or counts.
    """
    _, scales, basis = row_space(np.sqrt(weights)[:, None] * arms)
    centred = targets - targets[0]
    inside = centred @ basis.T
    variances = _squared_distances(inside / scales)
    if len(scales) < arms.shape[1]:
        outside = centred - inside @ basis
        if np.abs(outside).max() > 1e-8 * np.abs(centred).max():
            apart = _squared_distances(outside) > 1e-14 * _squared_distances(centred).max()
            variances[apart] = np.inf
    return variances


def design_value(arms: ArrayLike, weights: ArrayLike, targets: ArrayLike) -> float:
    """The all-pairs objective at any `weights`; infinite if they leave a pair unidentified."""
    x = check_arms(arms)
    lam = checks.array("weights", weights, (len(x),))
    if lam.min() < 0:
        raise InputError("weights must not be negative")
    return float(pair_variances(x, lam, _check_rows("targets", targets, x, MAX_TARGETS)).max())


def check_arms(arms: ArrayLike) -> Floats:
    """A checked copy of `arms`, within the size limits."""
    x = checks.array("arms", arms, (None, None))
    if len(x) > MAX_INSTRUMENTS or x.shape[1] > MAX_DIMENSION:
        raise InputError(
            f"arms has shape {x.shape}; the limit is {MAX_INSTRUMENTS:,} arms in "
            f"{MAX_DIMENSION} dimensions"
        )
    return x


def _check_rows(name: str, rows: ArrayLike, arms: Floats, limit: int) -> Floats:
    result = checks.array(name, rows, (None, arms.shape[1]))
    if len(result) > limit:
        raise InputError(f"there are {len(result):,} {name}; the limit is {limit:,}")
    return result


def _squared_distances(points: Floats) -> Floats:
    distances = points @ points.T
    lengths = distances.diagonal().copy()
    distances *= -2
    distances += lengths
    distances += lengths[:, None]
    return np.maximum(distances, 0, out=distances)


def _whiten(arms: Floats, vectors: Floats, name: str) -> tuple[Floats, Floats]:
    """Coordinates of the arms' span in which the arms are orthonormal columns."""
    units = np.abs(arms).max(axis=0)
    units[units == 0] = 1.0
    whitened, scales, basis = row_space(arms / units)
    vectors = vectors / units
    if len(scales) < arms.shape[1] and (outside := outside_span(vectors, basis)).any():
        raise NotIdentifiedError(
            f"{name.format(outside.argmax())} lies outside the span of the arms, so no design can "
            "estimate it"
        )
    return whitened, vectors @ basis.T / scales


def _solve_directions(arms: Floats, directions: Floats) -> Design:
    x, y = _whiten(arms, directions, "direction {}")
    return _generate(x, lambda root: ((y @ root) ** 2).sum(axis=1), y.__getitem__)


def _solve_pairs(arms: Floats, targets: Floats) -> Design:
    x, w = _whiten(arms, targets - targets[0], "the direction from target 0 to target {}")
    first, second = np.triu_indices(len(w), 1)
    flat = first * len(w) + second
    return _generate(
        x,
        lambda root: _squared_distances(w @ root).take(flat),
        lambda chosen: w[first[chosen]] - w[second[chosen]],
    )


def _generate(
    arms: Floats, variances: Callable[[Floats], Floats], directions: Callable[[Ints], Floats]
) -> Design:
    """Row and column generation. `variances(R)` gives every direction's `yᵀRRᵀy`."""
    size, d = arms.shape
    spread = variances(np.eye(d))
    if not spread.any():
        return Design(frozen(np.full(size, 1 / size)), 0.0, 0.0)
    basis = spanning_rows(arms)
    arm_step, direction_step = max(48, 3 * d), max(128, 6 * d)
    used = np.union1d(basis, _largest((arms**2).sum(axis=1), arm_step, 0.0))
    watched = _largest(spread, 2 * direction_step, 1e-4 * spread.max())
    value, bound = np.inf, 0.0
    for round_ in range(MAX_ROUNDS):
        # While arms are missing, early rounds only steer the working sets and need no precision.
        whole = len(used) == size and len(watched) == len(spread)
        gap = SOLVER_GAP
        if len(used) < size:
            gap = max(SOLVER_GAP, min(0.01, (1 - bound / value) / 10))
        solution = _interior_point(arms[used], directions(watched), gap)
        weights = np.zeros(size)
        weights[used] = solution.weights
        spread = variances(_inverse_root(arms, weights))
        prices = ((arms @ solution.witness) * arms).sum(axis=1)
        bound = max(bound, 1 / prices.max())
        if spread.max() < value:
            value, best = spread.max(), weights
        if value <= bound * (1 + 2.5 * SOLVER_GAP) or whole:
            break
        new_arms = _largest(prices, arm_step, prices[used].max())
        new_directions = _largest(spread, direction_step, spread[watched].max())
        # Dropping idle members keeps each solve small; ceasing to drop them ends any cycle.
        if round_ < 12 and size > 2 * arm_step:
            used = np.union1d(basis, used[prices[used] > 0.9 * prices[used].max()])
        if round_ < 12 and len(watched) > 3 * direction_step:
            watched = watched[spread[watched] > 0.9 * solution.value]
        used, watched = np.union1d(used, new_arms), np.union1d(watched, new_directions)

    # Rounding gives every arm in the support a pull, so drop the dust that the barrier leaves.
    kept = best > 1e-3 * best.max()
    kept[spanning_rows(np.sqrt(best)[:, None] * arms)] = True
    if not kept[best > 0].all():
        sparse = best * kept / best[kept].sum()
        worst = variances(_inverse_root(arms, sparse)).max()
        if worst <= max(value, bound * (1 + 4 * SOLVER_GAP)):
            value, best = worst, sparse
    return Design(frozen(best), float(value), float(min(bound, value)))


def _largest(scores: Floats, limit: int, above: float) -> Ints:
    """Indices of at most `limit` of the largest scores above a level."""
    indices = np.flatnonzero(scores > above)
    if len(indices) > limit:
        indices = np.sort(indices[np.argpartition(scores[indices], -limit)[-limit:]])
    return indices


class _Solution(NamedTuple):
    """The best primal point and the best dual point that a solve met."""

    weights: Floats
    value: float
    witness: Floats
    """`H`, such that no design on any arms `x` beats `1 / max xᵀHx`."""


def _interior_point(arms: Floats, directions: Floats, gap: float) -> _Solution:
    """Minimise the largest `f_j(λ) = y_jᵀ A(λ)⁻¹ y_j` to within a relative `gap`.

    This primal-dual method solves `min Σλ` subject to `1 / f_j(λ) ≥ 1` and `λ ≥ 0`. Each `1 / f_j`
    is concave and homogeneous of degree one, so the problem is close to a linear programme, and
    Mehrotra's predictor-corrector needs about ten Newton steps. Iterates keep `A(λ)` invertible
    even when the optimum does not. `arms` must have full column rank.
    """
    n, m = len(arms), len(directions)
    scale = float(((directions @ _inverse_root(arms, np.full(n, 1 / n))) ** 2).sum(axis=1).max())
    directions = directions / np.sqrt(scale)
    primal = np.concatenate([np.full(n, 2 / n), np.empty(m)])  # λ, then the constraints' slacks
    dual = np.empty(n + m)
    value, bound = np.inf, 0.0
    for step in range(MAX_STEPS):
        lam = primal[:n]
        root = _inverse_root(arms, lam)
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
    return _Solution(weights, value * scale, witness)


def _inverse_root(arms: Floats, weights: Floats) -> Floats:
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
