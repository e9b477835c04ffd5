"""CPEUG, the paper's algorithm for an unknown Γ.

k = 1, ζ = 1, all targets active
while more than one target is active:
    Γ̂ = the Γ-estimator's fit, whose error between active targets is at most ζ
    λ = the XY design of the active targets under Γ̂, and ρ its value
    N = ⌈2 (1 + ω) ζ⁻² ρ L_ν log(4k²|W| / δ)⌉, and at least r(ω)
    pull ROUND(λ, N), and estimate θ by P-2SLS
    drop each target that an active one beats by more than ζ
    k = k + 1, ζ = 2⁻ᵏ

The Γ-estimator doubles a design until Γ̂ is good enough for this phase:

for ℓ = 1, 2, …, with δ_ℓ = δ / (4k²ℓ²):
    in phase 1:  pull 2ˡ⁻¹ max(r(ω), 2/κ₀) afresh from the E-optimal design
    later:       pull 2ˡ N′ afresh from λ̃, and top the E-optimal pulls up to N₀
    fit Γ̂ to those, and stop once its error between active targets is at most ζ
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from agents import design
from agents.interface.protocol import Guarantee
from agents.paper.first_stage import CONSTANTS, FirstStage, LiftedAgent
from agents.paper.gamma_min import GammaMinSearch
from agents.phased import round_pulls
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats, Ints
from cpet_gym.support.errors import InputError
from cpet_gym.support.limits import MAX_MAGNITUDE

DESIGNS = ("xy", "uniform")

PROOF_G = 144
"""The paper's `g`, which only its proof defines."""


@dataclass(eq=False)
class CPEUG(LiftedAgent):
    """The paper's algorithm for a hidden Γ: each phase learns Γ, then θ, then eliminates.

    Args:
        constants: `"theory"` for those printed. `"practical"` puts `4d + log(1/δ)` for log-bar,
            as the paper's experiments do, and `g = M = 1`.
        gamma_design: `"xy"` or `"uniform"`, for the pulls that estimate Γ.
        theta_design: The same, for those that estimate θ.
        gamma_min: A lower bound on Γ's smallest singular value. Only theory constants use it, and
            they learn one first if it is None.
        margin: A target goes when beaten by `margin · ζ`. The paper prints 1; a proof needs 2.
    """

    constants: str = "practical"
    gamma_design: str = "xy"
    theta_design: str = "xy"
    gamma_min: float | None = None
    margin: float = 1.0

    name = "cpeug"
    guarantee: Guarantee = field(default="empirical", init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("constants", self.constants, CONSTANTS)
        checks.choice("gamma_design", self.gamma_design, DESIGNS)
        checks.choice("theta_design", self.theta_design, DESIGNS)
        checks.number("margin", self.margin, 1, 100)
        if self.gamma_min is not None:
            checks.number("gamma_min", self.gamma_min, 1 / MAX_MAGNITUDE)
            if self.constants != "theory":
                raise InputError("gamma_min has no effect unless constants='theory'")

    def start(self) -> None:
        if self.constants == "theory" and self.margin >= 2:
            self.guarantee = "proved"
        super().start()
        problem, z = self.problem, self.arms
        self.schedule = Schedule(
            z,
            problem.dimension,
            problem.delta,
            self.omega,
            self.scale,
            self.constants,
            design.e_optimal(z),
        )
        # What is being learned now: γ_min, Γ, or (None) θ.
        self.stage: GammaMinSearch | GammaEstimator | None
        if self.constants == "theory" and self.gamma_min is None:
            self.stage = GammaMinSearch(
                z, problem.dimension, self.bound("eta_bound"), problem.delta, self.omega
            )
        else:
            self._begin(self.gamma_min)

    def accuracy(self) -> float:
        return 1.0 if self.phase == 1 else super().accuracy()

    def design(self, targets: Floats) -> tuple[Floats, float]:
        return _solve(self.theta_design, self.arms, targets)

    def margins(self, batch: Batch, targets: Floats) -> Floats | float:
        return super().margins(batch, targets) + (self.margin - 1) * self.accuracy()

    def plan(self) -> Ints:
        return super().plan() if self.stage is None else self.stage.plan()

    def learn(self, batch: Batch) -> None:
        if self.stage is None:
            super().learn(batch)
            if not self.done:
                self._estimate_gamma(self.fit)
            return
        self.totals.add(batch)
        if isinstance(self.stage, GammaMinSearch):
            self.stage.learn(batch)
            if self.stage.found.tight:
                self._begin(self.stage.found.lower)
        elif (fit := self.stage.learn(batch)) is not None:
            self.adopt(fit)
            self.stage = None

    def _begin(self, gamma_min: float | None) -> None:
        if gamma_min is not None:
            kappa = 1 / self.schedule.e_design.value
            m = burn_in_constant(self.bound("eta_bound"), gamma_min, kappa)
            # Far past the sample cap already; any larger would only overflow.
            self.schedule = replace(self.schedule, g=PROOF_G, m=min(m, MAX_MAGNITUDE))
        self._estimate_gamma(None)

    def _estimate_gamma(self, last: FirstStage | None) -> None:
        targets = self.problem.targets[self.active]
        weights = None if last is None else _solve(self.gamma_design, last.arms, targets)[0]
        self.stage = GammaEstimator(self.schedule, self.phase, targets, self.accuracy(), weights)


def _solve(rule: str, arms: Floats, targets: Floats) -> tuple[Floats, float]:
    """The design that `rule` names, and the largest variance of a pair of targets under it."""
    if rule == "xy":
        solved = design.xy_optimal(arms, targets)
        return solved.weights, solved.value
    weights = np.full(len(arms), 1 / len(arms))
    return weights, float(design.pair_variances(arms, weights, targets).max())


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
