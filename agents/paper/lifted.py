"""The elimination loop on an estimated Γ.

`E[y | z] = zᵀβ` with `β = Γθ`, whatever Γ is. So the loop runs with the instruments as its arms,
and each target `w` lifted to a `w̃` with `Γ̂ᵀw̃ = w`. For a square Γ̂, `w̃ᵀβ̂` is P-2SLS and the
designs are the printed ones. With spare instruments, lifting keeps Γ̂'s error at its printed bound.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

from agents.estimators import least_squares
from agents.paper.first_stage import FirstStage, spanned
from agents.phased.loop import PhasedAgent
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats, Ints


@dataclass(eq=False)
class LiftedAgent(PhasedAgent):
    """A phased agent that never reads the true Γ. Subclasses `adopt` an estimate of it.

    Args:
        eta_bound: The proxy L_η of the first stage's noise. By default, the problem's.
        theta_bound: An upper bound on `‖θ‖`. By default, the problem's.
    """

    eta_bound: float | None = None
    theta_bound: float | None = None

    needs_gamma: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.optional_bound("eta_bound", self.eta_bound)
        checks.optional_bound("theta_bound", self.theta_bound)

    def start(self) -> None:
        super().start()
        self.scale = self.bound("theta_bound") * math.sqrt(self.bound("eta_bound"))
        self.fit: FirstStage | None = None

    def first_stage(self) -> Floats:
        return spanned(self.problem.instruments)

    def adopt(self, fit: FirstStage) -> None:
        """Compare targets through this Γ̂ from now on. It must not be singular."""
        assert fit.lift is not None
        self.fit, self.targets = fit, self.problem.targets @ fit.lift

    def fitted_arms(self, pulls: Floats | Ints, means: Floats) -> Floats:
        return self.arms @ least_squares(self.arms, pulls, means[:, :-1])[0]
