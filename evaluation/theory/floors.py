"""The sample floor: the yardstick that agents are scored against."""

from __future__ import annotations

import math

import numpy as np

from agents.design import Design, rho_star
from cpet_gym import Instance
from cpet_gym.support import checks


def floor_design(instance: Instance, hide_gamma: bool = False) -> Design:
    """ρ* with each instrument weighted by Var(ε | x, z), or by Var(ε | z) if Γ is hidden."""
    variances = instance.variances("epsilon" if hide_gamma else "epsilon_given_x")
    # A noiseless instrument is all but free; the relative floor keeps the design well posed.
    largest = variances.max()
    relative = np.maximum(variances / largest, 1e-12) if largest else np.ones(len(variances))
    arms = instance.arms / np.sqrt(relative)[:, None]
    design = rho_star(arms, instance.targets, instance.theta)
    return Design(design.weights, design.value * largest, design.lower_bound * largest)


def floor(instance: Instance, delta: float = 0.1, hide_gamma: bool = False) -> float:
    """`2·ρ·kl(δ, 1 − δ)` samples, where ρ is the value of `floor_design`. Infinite at a tie.

    Under Gaussian noise and small gaps it is the change-of-measure bound; elsewhere, a yardstick.

    >>> from cpet_gym import instances
    >>> round(floor(instances.jump_around()))
    2267
    """
    delta = checks.delta(delta)
    if instance.tied:
        return math.inf
    # From δ = ½ on, the change of measure bounds nothing.
    kl = (1 - 2 * delta) * math.log((1 - delta) / delta) if delta < 0.5 else 0.0
    return float(2 * floor_design(instance, hide_gamma).value * kl)
