"""Learn a lower bound on Γ's smallest singular value, within a factor of two.

m = ROUND(λ_E, r(ω))
for j = 0, 1, 2, …:
    bring the pulls up to 2ʲ m, and fit Γ̂ to all of them
    radius = √(L_η · log-bar(Z, δ) / σ_min(ZᵀZ))
    stop once σ_min(Γ̂) − radius > (σ_min(Γ̂) + radius) / 2
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agents import design
from agents.estimators import log_bar
from agents.paper.first_stage import FirstStage, spanned
from cpet_gym.model.problem import Problem
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats, Ints
from cpet_gym.support.errors import InputError, NotApplicableError, NotIdentifiedError
from cpet_gym.support.limits import MAX_SAMPLES


@dataclass(frozen=True)
class GammaMin:
    """With probability `1 − δ`, Γ's smallest singular value lies in `[lower, upper]`.

    Attributes:
        samples: The pulls that this took.
    """

    lower: float
    upper: float
    samples: int

    @property
    def tight(self) -> bool:
        """Whether `lower` is more than half of `upper`, and so of the truth."""
        return self.lower > self.upper / 2


class GammaMinSearch:
    """The procedure as a state machine: pull `plan()`, pass it to `learn`, and read `found`."""

    def __init__(
        self, instruments: Floats, dimension: int, eta_bound: float, delta: float, omega: float
    ) -> None:
        self._z, self._eta_bound, self._delta = spanned(instruments), eta_bound, delta
        weights = design.e_optimal(self._z).weights
        self._next = design.round_design(weights, design.minimum_samples(weights, omega))
        self._data = Batch.empty(len(instruments), dimension)
        self.found = GammaMin(0.0, math.inf, 0)

    def plan(self) -> Ints:
        """The next pulls, per instrument."""
        return self._next.copy()

    def learn(self, batch: Batch) -> None:
        """Take them."""
        # Past the sample cap, older pulls make way, so that the counts cannot overflow.
        data = self._data = self._data + batch if self._data.total <= MAX_SAMPLES else batch
        z, counts = self._z, data.counts
        centre = float(np.linalg.svd(FirstStage.fit(z, data).gamma, compute_uv=False)[-1])
        weakest = float(np.linalg.svd(np.sqrt(counts)[:, None] * z, compute_uv=False)[-1])
        log_term = log_bar(z, counts, data.x_means.shape[1], self._delta)
        radius = math.sqrt(self._eta_bound * log_term) / weakest
        self.found = GammaMin(max(centre - radius, 0.0), centre + radius, data.total)
        if data.total <= MAX_SAMPLES:
            self._next = counts


def learn_gamma_min(
    problem: Problem,
    pull: Callable[[Ints], Batch],
    *,
    eta_bound: float | None = None,
    omega: float = design.OMEGA,
) -> GammaMin:
    """Sample until Γ's smallest singular value is known within a factor of two.

    Args:
        problem: Gives the instruments, δ, the budget and L_η. Its Γ is never read.
        pull: Takes pulls per instrument and returns their `Batch`, as `env.unwrapped.pull` does.
        eta_bound: L_η, in place of the problem's.
        omega: The rounding slack ω.

    >>> from cpet_gym import CPETEnv, instances
    >>> env = CPETEnv(instances.interpolation(epsilon=0.7))
    >>> _ = env.reset(seed=0)
    >>> found = learn_gamma_min(env.instance.problem(hide_gamma=True), env.pull)
    >>> 0.35 < found.lower < 0.7 < found.upper
    True
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not {type(problem).__name__}")
    bound = checks.optional_bound("eta_bound", eta_bound)
    if (bound := problem.eta_bound if bound is None else bound) is None:
        raise NotApplicableError("learn_gamma_min needs eta_bound: pass it, or set the Problem's")
    omega = checks.number("omega", omega, 1e-6, 1)
    search = GammaMinSearch(problem.instruments, problem.dimension, bound, problem.delta, omega)
    limit = problem.budget or MAX_SAMPLES
    while not (found := search.found).tight:
        counts = search.plan()
        if found.samples + counts.sum() > limit:
            raise NotIdentifiedError(
                f"{limit:,} samples are too few to bound Γ's smallest singular value within a "
                f"factor of two: it lies between {found.lower:.3g} and {found.upper:.3g}"
            )
        batch = pull(counts.copy())
        if not isinstance(batch, Batch) or not np.array_equal(batch.counts, counts):
            raise InputError("pull must return a Batch of exactly the pulls that it is given")
        if not np.isfinite(batch.x_means).all():
            raise InputError("the batch holds NaN or infinite values")
        search.learn(batch)
    return found
