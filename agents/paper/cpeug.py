"""CPEUG, the paper's algorithm for an unknown Γ.

k = 1, ζ = 1, all targets active
while more than one target is active:
    Γ̂ = the Γ-estimator's fit, whose error between active targets is at most ζ
    λ = the XY design of the active targets under Γ̂, and ρ its value
    N = ⌈2 (1 + ω) ζ⁻² ρ L_ν log(4k²|W| / δ)⌉, and at least r(ω)
    pull ROUND(λ, N), and estimate θ by P-2SLS
    drop each target that an active one beats by more than ζ
    k = k + 1, ζ = 2⁻ᵏ
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from agents import design
from agents.interface.protocol import Guarantee
from agents.paper.first_stage import CONSTANTS, FirstStage
from agents.paper.gamma_estimator import PROOF_G, GammaEstimator, Schedule, burn_in_constant
from agents.paper.gamma_min import GammaMinSearch
from agents.paper.lifted import LiftedAgent
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats, Ints
from cpet_gym.support.errors import InputError
from cpet_gym.support.limits import MAX_MAGNITUDE

DESIGNS = ("xy", "uniform")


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
