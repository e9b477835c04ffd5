"""The sample floor: the yardstick that agents are scored against."""

from __future__ import annotations

import hashlib
import math

import numpy as np

from agents.design import Design, directional, rho_star
from cpet_gym import Instance
from cpet_gym.model.goals import Goal
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats
from cpet_gym.support.errors import NotIdentifiedError
from evaluation.theory import truth

_MOST_KNOWN = 50_000
_known: dict[bytes, float] = {}


def goal_design(instance: Instance, goal: Goal, arms: Floats) -> Design:
    """ρ* for a goal: the design over `arms` under which the least clear true claim is clearest."""
    if goal.kind == "best":
        return rho_star(arms, instance.targets, instance.theta)
    goal.check(len(instance.targets))
    answer = goal.answer(instance.values)
    if not (margins := truth.margins(instance, goal, answer)).all():
        raise NotIdentifiedError(f"the goal {goal} has a tie here, so ρ* is infinite")
    return directional(arms, goal.claims(answer, instance.targets)[0] / margins[:, None])


def floor_design(instance: Instance, hide_gamma: bool = False, goal: Goal | str = "best") -> Design:
    """ρ* with each instrument weighted by Var(ε | x, z), or by Var(ε | z) if Γ is hidden."""
    arms, largest = _weighted_arms(instance, hide_gamma)
    design = goal_design(instance, Goal.parse(goal), arms)
    return Design(design.weights, design.value * largest, design.lower_bound * largest)


def _weighted_arms(instance: Instance, hide_gamma: bool) -> tuple[Floats, float]:
    """Each arm over its noise's standard deviation, in units of the largest variance."""
    variances = instance.variances("epsilon" if hide_gamma else "epsilon_given_x")
    # A noiseless instrument is all but free; the relative floor keeps the design well posed.
    largest = variances.max()
    relative = np.maximum(variances / largest, 1e-12) if largest else np.ones(len(variances))
    return instance.arms / np.sqrt(relative)[:, None], largest


def _rho(instance: Instance, hide_gamma: bool, goal: Goal) -> float:
    """The value of `floor_design`. Every agent of a run meets the same instances, so it is kept."""
    arms, largest = _weighted_arms(instance, hide_gamma)
    digest = hashlib.blake2b(f"{goal}{arms.shape}".encode(), digest_size=16)
    for array in (arms, instance.targets, instance.theta):
        digest.update(array.tobytes())
    if (value := _known.get(key := digest.digest())) is None:
        if len(_known) >= _MOST_KNOWN:
            _known.clear()
        value = _known[key] = goal_design(instance, goal, arms).value
    return value * largest


def floor(
    instance: Instance, delta: float = 0.1, hide_gamma: bool = False, goal: Goal | str = "best"
) -> float:
    """`2·ρ·kl(δ, 1 − δ)` samples, where ρ is the value of `floor_design`. Infinite at a tie.

    Under Gaussian noise and small gaps, no agent that errs with chance at most δ can average fewer
    samples on this goal. Elsewhere it is a yardstick.

    >>> from cpet_gym import instances
    >>> round(floor(instances.jump_around()))
    2267
    """
    delta, goal = checks.delta(delta), Goal.parse(goal)
    goal.check(len(instance.targets))
    if truth.tied(instance, goal):
        return math.inf
    # From δ = ½ on, the change of measure bounds nothing.
    kl = (1 - 2 * delta) * math.log((1 - delta) / delta) if delta < 0.5 else 0.0
    return float(2 * _rho(instance, hide_gamma, goal) * kl)
