"""Many copies of a base environment, stepped by array operations."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from cpet_gym.envs.base import CPETEnv
from cpet_gym.envs.native import NativeVector, Seeds, frame_mode
from cpet_gym.envs.rendering import Tally
from cpet_gym.model.drift import DAYS
from cpet_gym.model.instance import Instance
from cpet_gym.noise.drifting import draw_rows
from cpet_gym.support.arrays import Bools, Floats, Ints


class CPETVectorEnv(NativeVector, VectorEnv[Any, Any, Any]):
    """`num_envs` independent episodes on one instance. `gym.make_vec` gives it for a base id.

    All copies draw from one stream, so the numbers differ from those of a sync vector with the
    same seed, though their law is the same. A list of seeds gives each copy a stream of its own,
    which is slower. Under drift each copy has its own path and clock.

    Args:
        instance: The model to draw from.
        num_envs: The number of copies.
        max_episode_steps: Steps until `truncated`; None or -1 for no limit.
        autoreset_mode: Any of Gymnasium's three, as an `AutoresetMode` or its value.
        render_mode: As for `CPETEnv`. `render` gives one frame for each copy. With `_list` after
            the mode's name, it gives each copy's frames since the last call.

    >>> import gymnasium as gym
    >>> envs = gym.make_vec("CPETLB-JumpAround-v0", 4)
    >>> _ = envs.reset(seed=0)
    >>> envs.step([0, 1, 2, 3])[0].shape
    (4, 7)
    """

    def __init__(
        self,
        instance: Instance,
        num_envs: int = 1,
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
    ) -> None:
        single = CPETEnv(instance, frame_mode(render_mode))
        self._outcome = len(instance.theta)  # Its place in an observation.
        width = self._outcome + 1 + len(instance.segments or ())
        days = 0 if instance.drift is None else DAYS
        # A step holds up to six tables of observations at once, three of paths, and eight columns.
        numbers = 6 * width + 3 * days + 8
        super().__init__(single, num_envs, max_episode_steps, autoreset_mode, render_mode, numbers)
        self._instance = instance
        self._paths = np.zeros((self.num_envs, days))
        self._ended = False
        self._latest = np.zeros((self.num_envs, width))
        self._tallies: dict[int, Tally] = {}

    @property
    def instance(self) -> Instance:
        """The model, with its truth. Agents must not read it."""
        return self._instance

    def reset(
        self, *, seed: Seeds = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        """Reset every copy, or those marked in `options["reset_mask"]`."""
        mask = self._begin(seed, options)
        self._restart(mask, self._latest)
        self._keep_frames(mask)
        return self._latest.copy(), {}

    def step(self, actions: Any) -> tuple[Floats, Floats, Bools, Bools, dict[str, Any]]:
        pulled = self._checked(actions, self._ended)
        rows = self._draw(pulled)
        for copy, core in self._cores.items():
            if self._steps[copy] < self._limit:
                rows[copy] = core.step(pulled[copy])[0]
        if self.render_mode is not None:
            for copy, tally in self._tallies.items():
                tally.add(pulled[copy], 1, rows[copy, self._outcome])
        self._steps += 1
        if self._ended:
            self._restart(self._steps > self._limit, rows)
        rewards, truncated = rows[:, self._outcome].copy(), self._steps >= self._limit
        self._ended = bool(truncated.any())
        infos: dict[str, Any] = {}
        if self._ended and self.autoreset_mode is AutoresetMode.SAME_STEP:
            infos = self._final_infos(truncated, rows, {})
            self._restart(truncated, rows)
        self._latest = rows
        self._keep_frames()
        return rows.copy(), rewards, np.zeros(self.num_envs, dtype=bool), truncated, infos

    def instance_of(self, copy: int) -> Instance:
        return self._instance

    def _shown(self, copy: int) -> Tally:
        return self._tallies.get(copy) or Tally(self._instance.instrument_labels)

    def _draw(self, pulled: Ints) -> Floats:
        """Each copy's next observation."""
        noise, drift, segments = self._instance.noise, self._instance.drift, self._instance.segments
        first: Ints | int = 0
        if segments is not None:
            noise = segments.noise.pairs
            first = self._latest[:, self._outcome + 1 :].argmax(axis=1) * self._n_actions
            pulled = first + pulled
        if drift is None:
            rows = noise.draw_each(self._rng, pulled)
        else:
            today = self._paths[np.arange(self.num_envs), drift.day_of(self._steps)]
            rows = draw_rows(self._rng, noise, drift, pulled, today, first)
        return rows if segments is None else np.hstack([rows, self._arrivals(self.num_envs)])

    def _arrivals(self, count: int) -> Floats:
        """`(count, S)` the segments of so many new users, one-hot."""
        segments = self._instance.segments
        assert segments is not None
        return np.eye(len(segments))[segments.noise.draw_segments(self._rng, count)]

    def _restart(self, mask: Bools, rows: Floats) -> None:
        rows[mask], self._steps[mask] = 0.0, 0
        if self._instance.drift is not None:
            self._paths[mask] = self._instance.drift.paths(self._rng, int(mask.sum()))
        if self._instance.segments is not None:
            rows[mask, self._outcome + 1 :] = self._arrivals(int(mask.sum()))
        for copy, core in self._cores.items():
            if mask[copy]:
                is_new = copy in self._just_seeded
                rows[copy] = self._just_seeded.pop(copy) if is_new else core.reset()[0]
        self._ended = bool((self._steps >= self._limit).any())
        if self.render_mode is not None:
            for copy in np.flatnonzero(mask).tolist():
                self._tallies[copy] = Tally(self._instance.instrument_labels)
