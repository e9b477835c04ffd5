"""The step of the identification task. One episode and a vector of them both take this one.

    grant the pulls that the action stands for, and have them served
    end at the stop action or at the budget, and judge the estimator's answer
    pay the change in what the episode is worth, less the cost of the pulls

Every array may have a leading axis of episodes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cpet_gym.model.instance import Instance, gaps_of
from cpet_gym.support.arrays import Floats
from cpet_gym.tasks.estimator import at
from cpet_gym.tasks.rules import Episode, Grant, Task

LEAST_NOISE = 1e-4
"""The dense reward takes the noise's variance to be this share of the widest squared gap at least.
Even without noise, a gap that the pulls do not identify must not count as resolved."""


@dataclass
class Truth:
    """What a step needs of an instance.

    Attributes:
        arms: `(K, d)` mean treatments, or with segments `(S, K, d)`.
        targets: `(T, d)`.
        theta: `(d,)`.
        noise: `(K,)` variance of the noise that the estimator meets, for the dense reward.
        shares: `(S,)` the segments' shares of the users, or None.
        gaps: `(T,)` shortfall of each target from the best.
    """

    arms: Floats
    targets: Floats
    theta: Floats
    noise: Floats
    shares: Any = None

    def __post_init__(self) -> None:
        self.gaps = gaps_of(self.targets, self.theta)

    @classmethod
    def of(cls, instance: Instance, task: Task, is_dense: bool) -> Truth:
        """That of one instance. The noise is worked out only for a dense reward."""
        noise = _estimator_noise(instance, task) if is_dense else np.zeros(task.n_instruments)
        if instance.segments is None:
            return cls(instance.arms, instance.targets, instance.theta, noise)
        arms = np.array([part.arms for part in instance.segments.parts])
        return cls(arms, instance.targets, instance.theta, noise, instance.segments.shares)


def _estimator_noise(instance: Instance, task: Task) -> Floats:
    if instance.segments is not None:
        each = [_estimator_noise(part, task) for part in instance.segments.parts]
        return instance.segments.shares @ np.array(each)
    return instance.variances("epsilon" if task.hide_gamma else "epsilon_given_x")


class Outcome(NamedTuple):
    """What came of a step. `is_success` is false until the episode has ended."""

    reward: Any
    terminated: Any
    is_success: Any


@dataclass(eq=False)
class Game:
    """An episode with its truth.

    Attributes:
        is_dense: Whether the reward is.
        worth: The rewards so far, before any costs.
    """

    episode: Episode
    truth: Truth
    is_dense: bool
    worth: Any = 0.0

    def step(
        self, action: Any, serve: Callable[[Any, Grant], None], idle: Any = np.False_
    ) -> Outcome:
        """Take a valid action.

        Args:
            serve: Given the episode and a grant, it draws the pulls and adds them.
            idle: The episodes that have only just begun, whose action does not count.
        """
        episode, task = self.episode, self.episode.task
        grant = episode.grant(action, idle)
        serve(episode, grant)

        terminated = ~idle & ((action == task.n_instruments) | (episode.remaining == 0))
        is_success = terminated & (at(self.truth.gaps, episode.evidence.leader) == 0)

        worth = is_success.astype(np.float64)
        if self.is_dense:
            # The chance cannot judge a decision to stop, so there the answer makes up for it.
            is_settled = idle | (terminated & task.stop)
            worth = np.where(is_settled, worth, self._chance_of_success())
        cost = task.pull_cost * self._cost_of(grant) if task.pull_cost else 0.0
        reward, self.worth = worth - self.worth - cost, worth
        return Outcome(reward, terminated, is_success)

    def _cost_of(self, grant: Grant) -> Any:
        """What these pulls cost, in units of `pull_cost`."""
        task = self.episode.task
        costs = task.cost_of(grant.table(task))
        return costs.sum(axis=-1) if task.n_segments else costs

    def info(self, is_success: Any) -> dict[str, Any]:
        """The info's entries, as they stand."""
        episode, standing = self.episode, self.episode.evidence
        info = {"recommendation": standing.leader, "is_success": is_success, "pulls": episode.spent}
        if episode.task.costs is not None:
            info["cost"] = episode.task.cost_of(standing.counts)
        return info

    def _chance_of_success(self) -> Any:
        """`Π Φ(gap / error)` over the rivals of the best target, at the true gaps and noise.

        That is the chance that these pulls rank the best first, were the errors independent.
        """
        gaps, standing = self.truth.gaps, self.episode.evidence
        noise = np.vecdot(self.truth.noise, standing.counts) / np.maximum(self.episode.spent, 1)
        noise = np.maximum(noise, LEAST_NOISE * gaps.max(axis=-1) ** 2)
        variances = standing.variances(standing.contrasts(gaps.argmin(axis=-1)))
        return _all_ahead(gaps, noise, variances)


def _all_ahead(gaps: Floats, noise: Any, variances: Floats) -> Any:
    """`Π Φ(gap / √(noise·variance))` over the `(T,)` gaps that are not zero.

    One episode needs no scipy. The two ways differ in the last bit, which seeded rewards keep.
    """
    if gaps.ndim == 1:
        pairs, scale = zip(gaps.tolist(), variances.tolist(), strict=True), math.sqrt(2 * noise)
        return math.prod(math.erfc(-gap / scale / math.sqrt(v)) / 2 for gap, v in pairs if gap)
    from scipy.special import ndtr

    errors = np.sqrt(noise)[:, None] * np.sqrt(variances)
    scores = np.divide(gaps, errors, np.full(gaps.shape, np.inf), where=gaps > 0)
    return ndtr(scores).prod(axis=-1)
