"""stable-baselines3's interface to a native batched task. It needs the `sb3` extra."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv

from cpet_gym.support.errors import InputError
from cpet_gym.tasks.vector import IdentifyVectorEnv


class TaskVecEnv(VecEnv):
    """A stable-baselines3 `VecEnv` whose copies are all stepped by one set of array operations.

    An ended episode's info holds `is_success`, `recommendation`, `pulls`, `terminal_observation`
    and `episode`, so it needs no `VecMonitor`.

    Args:
        task: A task's id, or a family of instances.
        n_envs: The number of copies.
        arguments: The task's arguments, such as `reward="dense"` or `stop=True`.

    Attributes:
        vector: The `IdentifyVectorEnv` behind it.

    >>> envs = TaskVecEnv("CPETLB-NudgesIdentify-v0", 8, stop=True)
    >>> envs.reset().shape, int(envs.action_space.n)
    ((8, 320), 17)
    """

    def __init__(self, task: Any, n_envs: int = 256, **arguments: Any) -> None:
        arguments |= {"autoreset_mode": AutoresetMode.SAME_STEP}
        if isinstance(task, str):
            vector = gym.make_vec(task, n_envs, **arguments)
        else:
            vector = IdentifyVectorEnv(task, n_envs, **arguments)
        if not isinstance(vector, IdentifyVectorEnv):
            raise InputError(f"{task!r} is not an identification task: cpet list shows those")
        self.vector = vector
        self._returns, self._lengths = np.zeros(vector.num_envs), np.zeros(vector.num_envs, int)
        super().__init__(
            vector.num_envs, vector.single_observation_space, vector.single_action_space
        )

    def reset(self) -> np.ndarray:
        if any(options != self._options[0] for options in self._options):
            raise InputError("the copies share one reset, so give them all the same options")
        observations = self.vector.reset(seed=self._seeds[0], options=self._options[0])[0]
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._lengths[:] = 0, 0
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, found = self.vector.step(self._actions)
        self._returns += rewards
        self._lengths += 1
        ended = terminated | truncated
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for copy in np.flatnonzero(ended).tolist():
            ends = found["final_info"].items() if terminated[copy] else ()
            infos[copy] = {name: values[copy].item() for name, values in ends if name[0] != "_"} | {
                "terminal_observation": found["final_obs"][copy],
                "TimeLimit.truncated": not terminated[copy],
                "episode": {"r": self._returns[copy].item(), "l": self._lengths[copy].item()},
            }
        self._returns[ended], self._lengths[ended] = 0, 0
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self.vector.close()

    def get_images(self) -> list[Any]:
        return list(self.vector.render() or [None] * self.num_envs)

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.vector, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self._whole(indices), attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list:
        return [getattr(self._whole(indices), method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        # It does a Monitor's work, which is what `evaluate_policy` asks about.
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]

    def _whole(self, indices: Any) -> IdentifyVectorEnv:
        if len(set(self._get_indices(indices))) < self.num_envs:
            raise InputError("the copies are one object, so this must be done to all of them")
        return self.vector
