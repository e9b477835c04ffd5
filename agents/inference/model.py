"""The geometry of a problem, worked out once for all the fits that follow."""

from __future__ import annotations

import numpy as np

from agents.estimators import least_squares
from cpet_gym.model.problem import Problem
from cpet_gym.stats.batch import Batch
from cpet_gym.support import moved
from cpet_gym.support.arrays import Floats, Ints, row_space, spanning_rows


class Model:
    """How instruments map to mean treatments.

    Attributes:
        targets: `(T, d)`.
        known_arms: `(K, d)` true mean treatments `Γᵀz`, or None when Γ is hidden.
        features: `(K, p)` coordinates of the instruments in their span. None when they are
            linearly independent, so that each is simply its own category.
        core: Indices of instruments that identify θ between them. These are never starved.
    """

    def __init__(self, problem: Problem) -> None:
        z = problem.instruments
        self.targets = problem.targets
        self.known_arms = None if problem.gamma is None else z @ problem.gamma
        basis = row_space(z)[0]
        self.features = None if basis.shape[1] == len(z) else basis
        spanned = basis if self.known_arms is None else self.known_arms
        square = spanned.shape[0] == spanned.shape[1]
        self.core = np.arange(len(z)) if square else spanning_rows(spanned)
        self.size = len(z)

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

    def even_shares(self) -> Floats:
        """Equal proportions on the core."""
        shares = np.zeros(self.size)
        shares[self.core] = 1 / len(self.core)
        return shares


__getattr__ = moved.forward(__name__)
