"""CPEUG's Γ-estimator: double a design until Γ̂ is good enough for this phase.

for ℓ = 1, 2, …, with δ_ℓ = δ / (4k²ℓ²):
    in phase 1:  pull 2ˡ⁻¹ max(r(ω), 2/κ₀) afresh from the E-optimal design
    later:       pull 2ˡ N′ afresh from λ̃, and top the E-optimal pulls up to N₀
    fit Γ̂ to those, and stop once its error between active targets is at most ζ
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from agents import design
from agents.paper.first_stage import FirstStage
from agents.phased.loop import round_pulls
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats, Ints

PROOF_G = 144
"""The paper's `g`, which only its proof defines."""


def burn_in_constant(eta_bound: float, gamma_min: float, kappa: float) -> float:
    """The paper's `M = max(1, 32 L_η / (γ_min² κ₀))`.

    >>> burn_in_constant(4, 0.5, 0.25)
    2048.0
    """
    return max(1.0, 32 * eta_bound / gamma_min / gamma_min / kappa)


@dataclass(frozen=True, eq=False)
class Schedule:
    """The constants of one run, and the sample sizes that follow from them.

    Attributes:
        instruments: `(K, p)`, of full column rank.
        dimension: `d`, the length of `x`.
        scale: `‖θ‖ √L_η`.
        constants: `"practical"` or `"theory"`.
        e_design: The E-optimal design of the instruments.
    """

    instruments: Floats
    dimension: int
    delta: float
    omega: float
    scale: float
    constants: str
    e_design: design.Design
    g: float = 1.0
    m: float = 1.0

    def share(self, phase: int, level: int) -> float:
        """`δ_{k,ℓ}`."""
        return self.delta / (4 * phase**2 * level**2)

    def least_e_pulls(self) -> float:
        """`max(r(ω), 2/κ₀)`."""
        fewest = design.minimum_samples(self.e_design.weights, self.omega)
        return max(fewest, 2 * self.e_design.value)

    def base_pulls(self, phase: int, weights: Floats) -> float:
        """`N′`, which the doubling starts from."""
        gpm = self.g * self.instruments.shape[1] * self.m
        size = 4 * gpm * math.log(1 + 2 * self.m * self._reach() + 4 * self.m * gpm)
        size += 8 * self.m * self._covering(phase, 1)
        return max(size, design.minimum_samples(weights, self.omega)) // 1

    def e_pulls(self, phase: int, level: int, designed: int) -> float:
        """`N₀`: the E-optimal pulls that go with `designed` others."""
        gpm = self.g * self.instruments.shape[1] * self.m
        size = 2 * gpm * math.log(self.m * (self._reach() + designed))
        return max(size + 4 * self.m * self._covering(phase, level), self.least_e_pulls())

    def _reach(self) -> float:
        """`d + L_z²`."""
        return self.instruments.shape[1] + float((self.instruments**2).sum(axis=1).max())

    def _covering(self, phase: int, level: int) -> float:
        """`log(2 · 6ᵈ / δ_{k,ℓ})`."""
        return math.log(2 / self.share(phase, level)) + self.dimension * math.log(6)


class GammaEstimator:
    """One phase's search. Pull `plan()` and pass it to `learn` until that returns a fit.

    Args:
        targets: The active targets.
        accuracy: ζ.
        weights: λ̃, from the last phase's Γ̂. None in phase 1.
    """

    def __init__(
        self,
        schedule: Schedule,
        phase: int,
        targets: Floats,
        accuracy: float,
        weights: Floats | None,
    ) -> None:
        self.schedule, self.phase, self.targets = schedule, phase, targets
        self.accuracy, self.weights = accuracy, weights
        self.level = 1
        self._e_data = Batch.empty(len(schedule.instruments), schedule.dimension)
        self._designed: Batch | None = None

    def plan(self) -> Ints:
        """The next pulls, per instrument."""
        schedule = self.schedule
        if self._designed is not None:
            return self._top_up(self._designed)
        growth = 2.0 ** min(self.level, 64)
        if self.weights is None:
            weights, size = schedule.e_design.weights, growth / 2 * schedule.least_e_pulls()
        else:
            weights, size = self.weights, growth * schedule.base_pulls(self.phase, self.weights)
        return round_pulls(weights, size, 1, schedule.omega)

    def learn(self, batch: Batch) -> FirstStage | None:
        """Take them. Returns Γ̂ once it is accurate enough, and so never a singular one."""
        if self._designed is not None:
            self._e_data += batch
            batch, self._designed = self._designed, None
        elif self.weights is not None and self._top_up(batch).any():
            self._designed = batch
            return None
        schedule = self.schedule
        fit = FirstStage.fit(schedule.instruments, batch + self._e_data)
        share = schedule.share(self.phase, self.level)
        self.level += 1
        error = fit.error(self.targets, schedule.scale, share, schedule.constants)
        return fit if error <= self.accuracy else None

    def _top_up(self, designed: Batch) -> Ints:
        schedule = self.schedule
        size = schedule.e_pulls(self.phase, self.level, designed.total)
        wanted = round_pulls(schedule.e_design.weights, size, 1, schedule.omega)
        return (wanted - self._e_data.counts).clip(0)
