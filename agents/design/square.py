"""Minimax designs in the square case: `d` independent arms in `d` dimensions.

Each direction is then one mix of the arms, `y_j = Σᵢ a_ji xᵢ`, and its variance needs no matrix
inverse: `f_j(λ) = Σᵢ a_ji² / λᵢ`. Give the directions shares μ that sum to one. By Cauchy and
Schwarz, the mean variance `Σⱼ μ_j f_j` is least at

    λᵢ ∝ √(Σⱼ μ_j a_ji²).

No design's largest variance is below that least mean, so every μ gives both a design and a lower
bound. Moving the shares towards the directions with the largest variances closes the gap.
"""

from __future__ import annotations

import numpy as np

from agents.design.result import SOLVER_GAP, Design
from cpet_gym.support.arrays import Floats, frozen, spanning_rows

MAX_STEPS = 200
"""Most problems take under ten steps. This many cost about as much as the general solver."""

_NEGLIGIBLE = 1e-100
"""Added to each scaled `a_ji²` and each μ_j, so that no weight is zero and no share stays so."""


def square_design(arms: Floats, directions: Floats) -> Design | None:
    """What `directional` finds, with the same certificate, if a design on `d` arms attains it.

    With more arms than dimensions, it tries the `d` that span the most.

    Args:
        arms: `(K, d)` checked arms.
        directions: `(m, d)`.

    Returns:
        None if another arm may help, or if the gap does not close. `directional` solves those.

    >>> design = square_design(np.eye(2), np.array([[3.0, -1.0]]))
    >>> design.weights.round(3).tolist(), round(design.value, 3)
    ([0.75, 0.25], 16.0)
    """
    size, d = arms.shape
    basis = np.arange(d) if size == d else spanning_rows(arms)
    if len(basis) < d:
        return None
    mixes = _as_mixes(directions, arms[basis])
    unit = np.abs(mixes).max()
    if not 0 < unit < np.inf:
        return None
    mixes /= unit
    shares, basis_weights, value, bound = _balance(mixes**2 + _NEGLIGIBLE)
    if size > d:
        # Weak duality, over all the arms: no design beats `bound²` over their largest price.
        arm_mixes = _as_mixes(arms, arms[basis])
        bound = bound**2 / _prices(arm_mixes, mixes / basis_weights, shares).max()
    if not value <= bound * (1 + 2 * SOLVER_GAP):
        return None
    weights = np.zeros(size)
    weights[basis] = basis_weights
    return Design(frozen(weights), float(value * unit**2), float(min(bound, value) * unit**2))


def _as_mixes(vectors: Floats, basis: Floats) -> Floats:
    """`(n, d)` the coefficients of each of `vectors` on the `d` rows of `basis`."""
    return np.asarray(np.linalg.solve(basis.T, vectors.T).T, dtype=float)


def _balance(squares: Floats) -> tuple[Floats, Floats, float, float]:
    """From the `(m, d)` values `a_ji²`: the shares μ, the weights λ, and their value and bound."""
    shares = np.full(len(squares), 1 / len(squares))
    for step in range(1, MAX_STEPS + 1):
        roots = np.sqrt(shares @ squares)
        total = roots.sum()
        weights = roots / total
        variances = squares @ (1 / weights)
        value, bound = variances.max(), total**2
        if value <= bound * (1 + SOLVER_GAP) or step == MAX_STEPS:
            break
        # Where no two directions share an arm, f_j ∝ 1/√μ_j. So the square evens them out at once.
        shares = shares * (variances / value) ** 2 + _NEGLIGIBLE
        shares /= shares.sum()
    return shares, weights, value, bound


def _prices(arm_mixes: Floats, solved: Floats, shares: Floats) -> Floats:
    """`(K,)` how fast weight on each arm `x` lowers the mean variance: `Σⱼ μ_j (y_jᵀA⁻¹x)²`.

    Args:
        arm_mixes: `(K, d)` each arm as a mix of the `d` chosen ones.
        solved: `(m, d)` each `A⁻¹y_j`, which in those coordinates is `a_ji / λᵢ`.
        shares: `(m,)` μ.
    """
    witness = (solved.T * shares) @ solved
    return np.vecdot(arm_mixes @ witness, arm_mixes)
