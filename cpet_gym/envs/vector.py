"""Many copies of a base environment, stepped by array operations."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cpet_gym.envs.base import CPETEnv
from cpet_gym.envs.drifting import draw_rows
from cpet_gym.envs.rendering import Tally
from cpet_gym.model.drift import DAYS
from cpet_gym.model.instance import Instance
from cpet_gym.support import checks
from cpet_gym.support.arrays import Bools, Floats, Ints
from cpet_gym.support.errors import InputError, unknown_name

MAX_COPIES = 10_000_000


class CPETVectorEnv(VectorEnv[Floats, Any, Any]):
    """`num_envs` independent episodes on one instance. `gym.make_vec` gives it for a base id.

    All copies draw from one stream, so the numbers differ from those of a sync vector with the
    same seed, though their law is the same. Under drift each copy has its own path and clock.

    Args:
        instance: The model to draw from.
        num_envs: The number of copies.
        max_episode_steps: Steps until `truncated`; None or -1 for no limit.
        autoreset_mode: Any of Gymnasium's three, as an `AutoresetMode` or its value.
        render_mode: As for `CPETEnv`. `render` gives one frame for each copy.

    >>> envs = gym.make_vec("CPETLB-JumpAround-v0", 4)
    >>> _ = envs.reset(seed=0)
    >>> envs.step([0, 1, 2, 3])[0].shape
    (4, 7)
    """

    metadata = {**CPETEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        instance: Instance,
        num_envs: int = 1,
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
    ) -> None:
        single = CPETEnv(instance, render_mode)
        self._instance, self._size = instance, len(instance.instruments)
        most = MAX_COPIES if instance.drift is None else MAX_COPIES // 100
        self.num_envs = checks.integer("num_envs", num_envs, 1, most)
        self._limit = np.iinfo(np.int64).max
        if max_episode_steps not in (None, -1):
            self._limit = checks.integer("max_episode_steps", max_episode_steps, 1)
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            modes = [mode.value for mode in AutoresetMode]
            raise unknown_name("autoreset_mode", autoreset_mode, modes) from None
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = render_mode
        self.single_action_space = single.action_space
        self.single_observation_space = single.observation_space
        self.action_space = batch_space(single.action_space, self.num_envs)
        self.observation_space = batch_space(single.observation_space, self.num_envs)
        self._steps = np.zeros(self.num_envs, dtype=np.int64)
        self._paths = np.zeros((self.num_envs, 0 if instance.drift is None else DAYS))
        self._ended = False
        self._latest: Floats | None = None
        self._parent: np.random.Generator | None = None
        self._tallies: dict[int, Tally] = {}

    @property
    def instance(self) -> Instance:
        """The model, with its truth. Agents must not read it."""
        return self._instance

    def reset(
        self, *, seed: int | Sequence[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        """Reset every copy, or those marked in `options["reset_mask"]`."""
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask must hold {self.num_envs} booleans, one for each copy")
        if self._latest is None and not mask.all():
            raise gym.error.ResetNeeded("the first reset() must include every copy")
        super().reset(seed=None if seed is None else self._one_seed(seed))
        if self._parent is not self.np_random:
            # As in `CPETEnv`: an agent with the same seed must not share the noise.
            self._parent = self.np_random
            self._rng = np.random.default_rng(self._parent.bit_generator.random_raw(2))
        if self._latest is None:
            self._latest = np.zeros((self.num_envs, len(self._instance.theta) + 1))
        self._restart(mask, self._latest)
        return self._latest.copy(), {}

    def step(self, actions: Any) -> tuple[Floats, Floats, Bools, Bools, dict[str, Any]]:
        if self._latest is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        if self._ended and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(
                "autoreset is disabled and an episode has ended: call "
                "reset(options={'reset_mask': truncated})"
            )
        pulled = self._checked(actions)
        noise, drift = self._instance.noise, self._instance.drift
        if drift is None:
            rows = noise.draw_each(self._rng, pulled)
        else:
            today = self._paths[np.arange(self.num_envs), drift.day_of(self._steps)]
            rows = draw_rows(self._rng, noise, drift, pulled, today)
        if self.render_mode is not None:
            for copy, tally in self._tallies.items():
                tally.add(pulled[copy], 1, rows[copy, -1])
        self._steps += 1
        if self._ended:
            self._restart(self._steps > self._limit, rows)
        rewards, truncated = rows[:, -1].copy(), self._steps >= self._limit
        self._ended = bool(truncated.any())
        infos: dict[str, Any] = {}
        if self._ended and self.autoreset_mode is AutoresetMode.SAME_STEP:
            for copy in np.flatnonzero(truncated).tolist():
                final = {"final_obs": rows[copy].copy(), "final_info": {}}
                infos = self._add_info(infos, final, copy)
            self._restart(truncated, rows)
        self._latest = rows
        return rows.copy(), rewards, np.zeros(self.num_envs, dtype=bool), truncated, infos

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            gym.logger.warn("render() needs gym.make_vec(..., render_mode='ansi' or 'rgb_array')")
            return None
        draw = Tally.text if self.render_mode == "ansi" else Tally.image
        return tuple(draw(tally) for tally in self._tallies.values())

    def _restart(self, mask: Bools, rows: Floats) -> None:
        rows[mask], self._steps[mask] = 0.0, 0
        if (drift := self._instance.drift) is not None:
            self._paths[mask] = drift.paths(self._rng, int(mask.sum()))
        self._ended = bool((self._steps >= self._limit).any())
        if self.render_mode is not None:
            for copy in np.flatnonzero(mask).tolist():
                self._tallies[copy] = Tally(self._instance.instrument_labels)

    def _one_seed(self, seed: Any) -> int:
        if not isinstance(seed, Sequence | np.ndarray):
            return checks.integer("seed", seed, 0, 2**128)
        if len(seed) != self.num_envs:
            raise InputError(f"give one seed, or one for each of the {self.num_envs} copies")
        seeds = [checks.integer("seed", each, 0, 2**128) for each in seed]
        return int(np.random.SeedSequence(seeds).generate_state(1, np.uint64)[0])

    def _checked(self, actions: Any) -> Ints:
        try:
            given = np.asarray(actions)
        except ValueError:
            given = np.empty(0)
        if given.dtype.kind in "iu" and given.shape == (self.num_envs,):
            pulled = given.astype(np.int64, copy=False)
            # Read as unsigned, a negative action is huge, so one pass checks both ends.
            if pulled.view(np.uint64).max() < self._size:
                return pulled
        raise InputError(
            f"actions must be {self.num_envs} whole numbers from 0 to {self._size - 1}, "
            f"not {reprlib.repr(actions)}"
        )
