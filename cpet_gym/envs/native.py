"""What the native vector environments share: their spaces, seeds and checks of input."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cpet_gym.envs.base import CPETEnv, noise_stream
from cpet_gym.envs.rendering import Tally
from cpet_gym.support import checks
from cpet_gym.support.arrays import Bools, Ints
from cpet_gym.support.errors import InputError, unknown_name

MAX_COPIES = 10_000_000


class NativeVector(VectorEnv[Any, Any, Any]):
    """`num_envs` copies of `single`, which a subclass steps by array operations."""

    metadata = {**CPETEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        single: gym.Env,
        num_envs: int,
        max_episode_steps: int | None,
        autoreset_mode: AutoresetMode | str,
    ) -> None:
        self.num_envs = checks.integer("num_envs", num_envs, 1, MAX_COPIES)
        self._limit = np.iinfo(np.int64).max
        if max_episode_steps not in (None, -1):
            self._limit = checks.integer("max_episode_steps", max_episode_steps, 1)
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            modes = [mode.value for mode in AutoresetMode]
            raise unknown_name("autoreset_mode", autoreset_mode, modes) from None
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = single.render_mode
        self.single_action_space = single.action_space
        self.single_observation_space = single.observation_space
        self.action_space = batch_space(single.action_space, self.num_envs)
        self.observation_space = batch_space(single.observation_space, self.num_envs)
        assert isinstance(single.action_space, gym.spaces.Discrete)
        self._n_actions = int(single.action_space.n)
        self._steps = np.zeros(self.num_envs, dtype=np.int64)
        self._parent: np.random.Generator | None = None

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            gym.logger.warn("render() needs gym.make_vec(..., render_mode='ansi' or 'rgb_array')")
            return None
        draw = Tally.text if self.render_mode == "ansi" else Tally.image
        return tuple(draw(tally) for tally in self._shown())

    def _shown(self) -> list[Tally]:
        """What each copy has handed out since its reset."""
        raise NotImplementedError

    def _final_infos(
        self, ended: Bools, observations: np.ndarray, infos: dict[str, Any]
    ) -> dict[str, Any]:
        """The info of a step in which the `ended` copies are reset: their last words, copied."""
        final = np.full(self.num_envs, None, dtype=object)
        final[ended] = np.fromiter(observations[ended], object, np.count_nonzero(ended))
        masks = {"_final_obs": ended.copy(), "_final_info": ended.copy()}
        return {"final_obs": final, "final_info": infos, **masks}

    def _begin(self, seed: int | Sequence[int] | None, options: dict[str, Any] | None) -> Bools:
        """Take `reset`'s seed, and return which copies to reset."""
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask must hold {self.num_envs} booleans, one for each copy")
        if self._parent is None and not mask.all():
            raise gym.error.ResetNeeded("the first reset() must include every copy")
        super().reset(seed=None if seed is None else self._one_seed(seed))
        if self._parent is not self.np_random:
            self._parent = self.np_random
            self._rng = noise_stream(self._parent)
        return mask

    def _one_seed(self, seed: Any) -> int:
        if not isinstance(seed, Sequence | np.ndarray):
            return checks.integer("seed", seed, 0, 2**128)
        if len(seed) != self.num_envs:
            raise InputError(f"give one seed, or one for each of the {self.num_envs} copies")
        seeds = [checks.integer("seed", each, 0, 2**128) for each in seed]
        return int(np.random.SeedSequence(seeds).generate_state(1, np.uint64)[0])

    def _checked(self, actions: Any, ended: bool) -> Ints:
        """The actions of a step that may be taken, given whether some episode has `ended`."""
        if self._parent is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        if ended and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(
                "autoreset is disabled and an episode has ended: call "
                "reset(options={'reset_mask': terminated | truncated})"
            )
        try:
            given = np.asarray(actions)
        except ValueError:
            given = np.empty(0)
        if given.dtype.kind in "iu" and given.shape == (self.num_envs,):
            chosen = given.astype(np.int64, copy=False)
            # Read as unsigned, a negative action is huge, so one pass checks both ends.
            if chosen.view(np.uint64).max() < self._n_actions:
                return chosen
        raise InputError(
            f"actions must be {self.num_envs} whole numbers from 0 to {self._n_actions - 1}, "
            f"not {reprlib.repr(actions)}"
        )
