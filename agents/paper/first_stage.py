"""Γ̂ from one batch, and how far it can mislead a comparison of targets."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from agents.design import pair_variances
from agents.estimators import log_bar
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats, row_space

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
