"""CPEG and the paper's four baselines: one loop, five design rules."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from agents.design import directional, pair_variances, rho_star, xy_optimal
from agents.phased import PhasedAgent
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats
from cpet_gym.support.errors import NotApplicableError


class CPEG(PhasedAgent):
    """The paper's Algorithm 1: each round follows the XY design of the active targets."""

    name = "cpeg"


class StaticAgent(PhasedAgent):
    """One design for all rounds. A target goes when beaten by that pair's own Lemma 2 width."""

    def start(self) -> None:
        super().start()
        self.weights = self.fixed_design()

    @abstractmethod
    def fixed_design(self) -> Floats:
        """The proportions for the whole run."""

    def design(self, targets: Floats) -> tuple[Floats, float]:
        return self.weights, float(pair_variances(self.arms, self.weights, targets).max())

    def margins(self, batch: Batch, targets: Floats) -> Floats:
        return self.pair_widths(batch, targets)


class Uniform(StaticAgent):
    """Every instrument equally often."""

    name = "uniform"

    def fixed_design(self) -> Floats:
        return np.full(len(self.arms), 1 / len(self.arms))


class XYStatic(StaticAgent):
    """The XY design of all the targets, throughout."""

    name = "xy-static"

    def fixed_design(self) -> Floats:
        return xy_optimal(self.arms, self.problem.targets).weights


@dataclass(eq=False)
class Oracle(StaticAgent):
    """Is told θ, and samples from the design that attains ρ*.

    Args:
        printed: Use the paper's printed design instead, which ignores the gaps.
    """

    printed: bool = False

    name = "oracle"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("printed", self.printed)
        self._theta: Floats | None = None

    def reveal(self, theta: ArrayLike) -> None:
        """Receive the true θ, before `reset`. It sets the design and nothing else."""
        self._theta = checks.array("theta", theta, (None,))

    def fixed_design(self) -> Floats:
        if self._theta is None:
            raise NotApplicableError("oracle needs the true θ: call reveal(theta) before reset")
        targets = self.problem.targets
        values = targets @ checks.array("theta", self._theta, (self.problem.dimension,))
        if self.printed:
            return directional(self.arms, targets[values.argmax()] - targets).weights
        gaps = values.max() - values
        # A tie makes ρ* infinite; the tied targets then count as the closest rivals.
        closest = gaps[gaps > 1e-12 * gaps.max()].min() if gaps.any() else 1.0
        return rho_star(self.arms, targets, self._theta, closest).weights


class ActionElimination(PhasedAgent):
    """Pulls the active targets' own instruments equally often (Even-Dar et al., 2006).

    Where those alone leave a contrast unidentified, 10% of the pulls go to all instruments.
    """

    name = "action-elimination"

    def start(self) -> None:
        if not np.array_equal(self.problem.instruments, self.problem.targets):
            raise NotApplicableError(
                "action-elimination needs one instrument per target, equal to it, but this "
                f"problem's {self.problem.n_instruments} instruments are not its "
                f"{self.problem.n_targets} targets. cpeg works on any problem"
            )
        super().start()

    def design(self, targets: Floats) -> tuple[Floats, float]:
        weights = np.zeros(len(self.arms))
        weights[self.active] = 1 / len(self.active)
        if np.isinf(rho := pair_variances(self.arms, weights, targets).max()):
            weights = 0.9 * weights + 0.1 / len(weights)
            rho = pair_variances(self.arms, weights, targets).max()
        return weights, float(rho)
