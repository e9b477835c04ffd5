"""RAGE (Fiez, Jain, Jamieson and Ratliff, 2019), on the Ψ-IV estimate."""

from __future__ import annotations

import math

from agents.paper import CPEG
from cpet_gym.stats.batch import Batch
from cpet_gym.support.arrays import Floats


class RAGE(CPEG):
    """XY designs on the active targets; each pair is judged by its own confidence width.

    Departures from the paper: the arms are `Γᵀz`, the unit noise variance becomes `noise_bound`,
    and the design comes from the certified solver instead of Frank-Wolfe.
    """

    name = "rage"

    def log_term(self) -> float:
        return math.log((self.phase * self.problem.n_targets) ** 2 / self.problem.delta)

    def margins(self, batch: Batch, targets: Floats) -> Floats:
        return self.pair_widths(batch, targets)
