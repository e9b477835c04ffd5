"""The elimination loop that the paper's known-Γ agents share.

k = 1, all targets active
while more than one target is active:
    λ = design(active)                          XY-optimal, or an agent's own rule
    ρ = the largest variance of an active pair under λ
    N = ⌈2 (1 + ω) 4ᵏ ρ L_ν log(4k²|W| / δ)⌉, and at least r(ω)
    pull ROUND(λ, N), and estimate θ by Ψ-IV from this round alone
    drop each target that an active one beats by more than margins(...)
    k = k + 1
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from agents import design
from agents.estimators import largest, least_squares
from agents.interface.base import BatchAgent
from agents.interface.protocol import Guarantee
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats, Ints
from cpet_gym.support.limits import MAX_SAMPLES


class Totals:
    """Pulls and sums of `(x, y)` per instrument. As floats, they never overflow."""

    def __init__(self, n_instruments: int, dimension: int) -> None:
        self._pulls = np.zeros(n_instruments)
        self._sums = np.zeros((n_instruments, dimension + 1))

    def add(self, batch: Batch) -> None:
        self._pulls += batch.counts
        self._sums += batch.counts[:, None] * batch.means

    def including(self, part: Batch | None) -> tuple[Floats, Floats]:
        """`(K,)` pulls and `(K, d + 1)` means, with an unfinished batch counted too."""
        pulls, sums = self._pulls, self._sums
        if part is not None:
            pulls, sums = pulls + part.counts, sums + part.counts[:, None] * part.means
        return pulls, sums / np.maximum(pulls, 1)[:, None]


def round_pulls(weights: Floats, samples: float, phase: int, omega: float) -> Ints:
    """ROUND(λ, N) with N raised to r(ω), and held to what one `pull` can take."""
    # Without noise the printed size never grows, and a tie would never reach the sample cap.
    wanted = max(samples, design.minimum_samples(weights, omega), 2.0 ** min(phase - 20, 60))
    return design.round_design(weights, math.ceil(min(wanted, MAX_SAMPLES)))


def survivors(values: Floats, margins: Floats | float) -> np.ndarray:
    """Which targets no other beats by more than `margins`, one number or one for each pair."""
    rounding = 1e-14 * np.abs(values).max()
    return ~(values[:, None] - values > margins + rounding).any(axis=0)


@dataclass(eq=False)
class PhasedAgent(BatchAgent):
    """Each round follows the XY design. Subclasses may change `design` and `margins`.

    Args:
        noise_bound: The proxy L_ν of the reduced-form noise. By default, the problem's.
        omega: The rounding slack ω.
    """

    noise_bound: float | None = None
    omega: float = design.OMEGA

    guarantee: Guarantee = field(default="proved", init=False, repr=False)
    needs_gamma: ClassVar[bool] = True
    revision: ClassVar[int] = 2

    def __post_init__(self) -> None:
        checks.optional_bound("noise_bound", self.noise_bound)
        checks.number("omega", self.omega, 1e-6, 1)

    def start(self) -> None:
        problem = self.problem
        self.arms, self.targets = self.first_stage(), problem.targets
        self.proxy = self.bound("noise_bound")
        self.active = np.arange(problem.n_targets)
        self.priority = self.rng.permutation(problem.n_targets)
        self.phase = 1
        self.totals = Totals(problem.n_instruments, problem.dimension)

    def first_stage(self) -> Floats:
        """The vectors that `y` is regressed on: the mean treatment of each instrument."""
        assert self.problem.gamma is not None
        return self.problem.instruments @ self.problem.gamma

    def design(self, targets: Floats) -> tuple[Floats, float]:
        """This round's λ for the active `targets`, and their largest pair variance under it."""
        solved = design.xy_optimal(self.arms, targets)
        return solved.weights, solved.value

    def accuracy(self) -> float:
        """The width `ζ = 2⁻ᵏ` that this round is sized for. It stops short of underflow."""
        return 2.0 ** -min(self.phase, 200)

    def margins(self, batch: Batch, targets: Floats) -> Floats | float:
        """By how much a target must be beaten to go: ζ, unless the sample cap cut the round."""
        if batch.total >= MAX_SAMPLES:
            return np.maximum(self.pair_widths(batch, targets), self.accuracy())
        return self.accuracy()

    def pair_widths(self, batch: Batch, targets: Floats) -> Floats:
        """Each pair's own Lemma 2 width, which is at most ζ after a whole round."""
        variances = design.pair_variances(self.arms, batch.counts, targets)
        return np.sqrt(2 * self.proxy * self.log_term() * variances)

    def log_term(self) -> float:
        """`log(2 / δ′)`, where δ′ is one target's share of δ in this round."""
        return math.log(4 * self.phase**2 * self.problem.n_targets / self.problem.delta)

    def plan(self) -> Ints:
        weights, rho = self.design(self.targets[self.active])
        samples = 2 * (1 + self.omega) * rho * self.proxy * self.log_term() / self.accuracy() ** 2
        return round_pulls(weights, samples, self.phase, self.omega)

    def learn(self, batch: Batch) -> None:
        targets = self.targets[self.active]
        values = targets @ least_squares(self.arms, batch.counts, batch.y_means)[0]
        self.active = self.active[survivors(values, self.margins(batch, targets))]
        self.done = len(self.active) == 1
        self.phase += 1
        self.totals.add(batch)

    def fitted_arms(self, pulls: Floats | Ints, means: Floats) -> Floats:
        """`(K, d)` mean treatments for a best guess, given all pulls and their mean `(x, y)`."""
        return self.arms

    def recommend(self) -> int:
        """The active target that looks best on all data so far, this round's included."""
        targets = self.problem.targets[self.active]
        if len(targets) == 1:
            return int(self.active[0])
        pulls, means = self.totals.including(self.pending)
        theta = least_squares(self.fitted_arms(pulls, means), pulls, means[:, -1])[0]
        return int(self.active[largest(targets @ theta, self.priority[self.active])])
