"""Γ̂ from one batch, how far it can mislead a comparison of targets, and elimination on it.

`E[y | z] = zᵀβ` with `β = Γθ`, whatever Γ is. So the loop runs with the instruments as its arms,
and each target `w` lifted to a `w̃` with `Γ̂ᵀw̃ = w`. For a square Γ̂, `w̃ᵀβ̂` is P-2SLS and the
designs are the printed ones. With spare instruments, lifting keeps Γ̂'s error at its printed bound.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from agents.design import pair_variances
from agents.estimators import least_squares, log_bar
from agents.phased import PhasedAgent
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats, Ints, row_space

CONSTANTS = ("practical", "theory")


def spanned(instruments: Floats) -> Floats:
    """The instruments in orthonormal coordinates of their span, outside which Γ does nothing."""
    basis = row_space(instruments)[2]
    return instruments if len(basis) == instruments.shape[1] else instruments @ basis.T


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The least-squares fit of `x` on `z`. Below, `V = ZᵀZ`.

    Attributes:
        instruments: `(K, p)`.
        batch: The pulls that it rests on.
        gamma: `(p, d)` Γ̂.
        lift: `(d, p)`, or None if Γ̂ is singular. `w̃ = w @ lift` solves `Γ̂ᵀw̃ = w` with the least
            `‖w̃‖` in `V⁻¹`, so that `w̃ᵀΓθ` stands for `wᵀθ`. A square Γ̂ gives its inverse.
    """

    instruments: Floats
    batch: Batch
    gamma: Floats
    lift: Floats | None

    @classmethod
    def fit(cls, instruments: Floats, batch: Batch) -> FirstStage:
        """Fit Γ̂ within the span of the instruments that `batch` pulled."""
        root = np.sqrt(batch.counts)[:, None]
        rotation, scales, basis = row_space(root * instruments)
        whitened = rotation.T @ (root * batch.x_means)
        left, strengths, right = row_space(whitened)
        lift = None
        if len(strengths) == whitened.shape[1]:
            lift = (right.T / strengths) @ (left.T * scales) @ basis
        return cls(instruments, batch, (basis.T / scales) @ whitened, lift)

    @property
    def arms(self) -> Floats:
        """`(K, d)` fitted mean treatment of each instrument."""
        return self.instruments @ self.gamma

    def error(self, targets: Floats, scale: float, delta: float, constants: str) -> float:
        """The paper's `Stop`, and its γ: what Γ̂'s error can add to the gap between two targets.

        `scale` is `‖θ‖ √L_η`. The result is infinite while Γ̂ is singular.
        """
        if self.lift is None:
            return math.inf
        z, counts = self.instruments, self.batch.counts
        if constants == "theory":
            log_term = log_bar(z, counts, self.gamma.shape[1], delta)
        else:
            log_term = 4 * z.shape[1] - math.log(delta)
        variance = float(pair_variances(self.arms, counts, targets).max())
        return math.inf if math.isinf(variance) else scale * math.sqrt(variance * log_term)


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
