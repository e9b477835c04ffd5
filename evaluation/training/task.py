"""The task that a policy trains on, in the forms that training and scoring need."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from gymnasium.vector import SyncVectorEnv, VectorEnv

from cpet_gym import IdentifyBest, IdentifyEnv, IdentifyVectorEnv, Task, families
from cpet_gym.envs.sampler import user_layers
from evaluation.inputs.environments import Scenario, instance_of


@dataclass(frozen=True)
class TrainingTask:
    """A scenario as a task. All its episodes draw from the training split.

    Attributes:
        options: The arguments of `IdentifyEnv`, such as the budget and the reward.
    """

    scenario: Scenario
    options: dict[str, Any]

    @cached_property
    def rules(self) -> Task:
        """What a policy must agree on with it."""
        return IdentifyEnv(self._family, **self.options).task

    @property
    def is_native(self) -> bool:
        """Whether the native vector applies. It would bypass a user's wrappers."""
        return self.scenario.env is None or not user_layers(self.scenario.env)

    def vector(self, count: int, **changes: Any) -> VectorEnv:
        """A Gymnasium vector of `count` copies, with these options changed."""
        options = self.options | changes
        if self.is_native:
            return IdentifyVectorEnv(self._family, count, exact=self._is_exact, **options)
        return SyncVectorEnv([partial(self._wrapped, options)] * count)

    def vec_env(self, count: int) -> Any:
        """A stable-baselines3 `VecEnv` of `count` copies."""
        from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor

        from evaluation.training.vec_env import TaskVecEnv

        if self.is_native:
            return TaskVecEnv(self._family, count, exact=self._is_exact, **self.options)
        return VecMonitor(DummyVecEnv([partial(self._wrapped, self.options)] * count))

    @cached_property
    def _family(self) -> families.Family:
        if self.scenario.env is not None:
            return families.Around(instance_of(self.scenario.env))
        assert self.scenario.family is not None
        return self.scenario.family

    @property
    def _is_exact(self) -> bool:
        base: Any = self.scenario.env
        return self.scenario.exact if base is None else base.unwrapped.exact

    def _wrapped(self, options: dict[str, Any]) -> IdentifyBest:
        assert self.scenario.env is not None
        return IdentifyBest(copy.deepcopy(self.scenario.env), **options)
