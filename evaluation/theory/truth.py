"""An instance's true answer to a goal, and how far another answer falls short of it."""

from __future__ import annotations

import numpy as np

from cpet_gym import Instance
from cpet_gym.model.goals import Answer, Goal
from cpet_gym.support.arrays import Floats


def margins(instance: Instance, goal: Goal, answer: Answer) -> Floats:
    """By how much each of the answer's claims holds: negative if false, and zero at a tie.

    The claims are those of `Goal.claims`, in its order.
    """
    if goal.kind == "each":
        assert instance.segments is not None
        parts = zip(instance.segments.parts, np.ravel(answer).tolist(), strict=True)
        return np.concatenate([margins(part, Goal(), own) for part, own in parts])
    ahead, behind = goal.pairs(answer, len(instance.values))
    bar = goal.value if goal.kind == "above" else 0.0
    values = np.append(instance.values, bar)
    size = (np.abs(instance.targets) @ np.abs(instance.theta)).max()
    lead = values[ahead] - values[behind]
    return np.where(np.abs(lead) > 4 * np.finfo(float).eps * size, lead, 0.0)


def shortfall(instance: Instance, goal: Goal, answer: Answer) -> float:
    """How far the answer's worst claim is from true. Zero exactly when the answer is right.

    For `best` this is the best value less the answer's. For `each` it is the most of any segment.

    >>> from cpet_gym import instances
    >>> shortfall(instances.compliance(theta=[3, 2, 0.5]), Goal.parse("top(2)"), (0, 2))
    1.5
    """
    if isinstance(answer, int):
        return float(instance.gaps[answer])
    return max(0.0, -float(margins(instance, goal, answer).min()))


def tied(instance: Instance, goal: Goal) -> bool:
    """Whether the goal has several right answers, so that no amount of data settles it."""
    if goal.kind == "best":
        return instance.tied
    if goal.kind == "each":
        assert instance.segments is not None
        return any(part.tied for part in instance.segments.parts)
    return not margins(instance, goal, goal.answer(instance.values)).all()
