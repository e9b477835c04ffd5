"""The geometry of a problem, worked out once for all the fits that follow."""

from __future__ import annotations

import numpy as np

from agents.estimators import least_squares
from cpet_gym.model.problem import Problem
from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch
from cpet_gym.support import moved
from cpet_gym.support.arrays import Floats, Ints, rank, row_space, spanning_rows
from cpet_gym.support.errors import NotApplicableError


class Model:
    """How instruments map to mean treatments.

    Attributes:
        targets: `(T, d)`.
        goal: What must be said of them.
        epsilon_bound: The problem's bound on ε, or None if it has none that can be trusted.
        one_hot: Whether `x` is a choice among treatments. Where the problem does not say, it is
            taken to be one if the targets are the unit vectors.
        known_arms: `(K, d)` true mean treatments `Γᵀz`, or None when Γ is hidden.
        features: `(K, p)` coordinates of the instruments in their span. None when they are
            linearly independent, so that each is simply its own category.
        core: Indices of instruments that identify θ between them. These are never starved.
        within: Whether instruments are compared only within a batch, so that the level is free.
            Each instrument is then its own category, and all belong to the core.
    """

    def __init__(self, problem: Problem, within: bool = False) -> None:
        z, self.within = problem.instruments, within
        self.targets, self.goal = problem.targets, problem.goal
        self.epsilon_bound = problem.epsilon_bound if problem.verified else None
        self.one_hot = _one_hot(problem)
        self.known_arms = None if problem.gamma is None else z @ problem.gamma
        basis = row_space(z)[0]
        self.features = None if basis.shape[1] == len(z) else basis
        spanned = basis if self.known_arms is None else self.known_arms
        square = spanned.shape[0] == spanned.shape[1]
        self.core = np.arange(len(z)) if square else spanning_rows(spanned)
        self.size = len(z)
        if within:
            self.features, self.core = None, np.arange(len(z))

    def project(self, weights: Floats | Ints, columns: Floats) -> Floats:
        """The weighted regression of per-instrument `columns` on the instruments."""
        if self.features is None:
            return columns
        return self.features @ least_squares(self.features, weights, columns)[0]

    def arms(self, batch: Batch) -> Floats:
        """`(K, d)` mean treatments: the true ones if Γ is known, or else the first stage's."""
        if self.known_arms is not None:
            return self.known_arms
        return self.project(batch.counts, batch.x_means)

    def candidates(self, tolerance: float) -> int:
        """How many ways δ is split.

        Without a tolerance, a wrong leader must beat every other target, which offsets there being
        many candidates. With one it need not, so each claim that could be false gets its share.
        """
        size = len(self.targets)
        return len(self.goal.pairs(self.goal.answer(np.zeros(size)), size)[0]) if tolerance else 1

    def even_shares(self) -> Floats:
        """Equal proportions on the core."""
        shares = np.zeros(self.size)
        shares[self.core] = 1 / len(self.core)
        return shares


def _one_hot(problem: Problem) -> bool:
    if problem.one_hot is not None:
        return problem.one_hot
    return np.array_equal(problem.targets, np.eye(problem.dimension))


def check_level_free(problem: Problem, agent: str) -> None:
    """Refuse a problem whose goal cannot be answered once the outcome's level is free to move."""
    if problem.goal.kind == "above":
        raise NotApplicableError(
            f"{agent} cannot answer {problem.goal} under drift: a fixed value means nothing while "
            "the outcome's level moves. Compare with a control, as in beats(0)"
        )
    contrasts = problem.targets[1:] - problem.targets[0]
    if problem.gamma is None:
        # Differences between instruments can move x in this many dimensions at most.
        moved = rank(problem.instruments - problem.instruments[0])
        identified = moved >= problem.dimension
        if _one_hot(problem):
            identified = moved >= problem.dimension - 1 and not contrasts.sum(1).round(12).any()
    else:
        arms = problem.instruments @ problem.gamma
        solution = iv.solve(arms - arms[0], iv.column_sizes(arms))
        identified = bool(solution.identifies(contrasts).all())
    if not identified:
        raise NotApplicableError(
            f"{agent} cannot allow for drift here: the targets' differences are not identified "
            "without the outcome's level. Add an instrument, or pass drift=False if nothing drifts"
        )


__getattr__ = moved.forward(__name__)
