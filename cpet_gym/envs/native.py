"""What the native vector environments share: spaces, seeds, frames and checks of input."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cpet_gym.envs.base import CPETEnv, noise_stream
from cpet_gym.envs.copies import Copy
from cpet_gym.envs.rendering import Tally
from cpet_gym.model.instance import Instance
from cpet_gym.support import checks
from cpet_gym.support.arrays import Bools, Floats, Ints
from cpet_gym.support.errors import InputError, unknown_name
from cpet_gym.support.limits import MAX_COPIES, check_copies

_NUMBERS_IN_AN_ENV = 4000
"""The memory of a copy's own environment, with its generators and its first draws, in float64."""

Seeds: TypeAlias = int | Sequence[int | None] | None
"""One seed for the whole vector, or one for each copy."""

_LISTED = "_list"
"""The ending of a render mode that keeps every frame, as Gymnasium's `RenderCollection` does."""


def frame_mode(render_mode: Any) -> Any:
    """The render mode of one frame.

    >>> frame_mode("rgb_array_list")
    'rgb_array'
    """
    if render_mode == "human":
        raise InputError('render_mode="human" needs gym.make_vec(..., vectorization_mode="sync")')
    return render_mode.removesuffix(_LISTED) if isinstance(render_mode, str) else render_mode


class NativeVector(VectorEnv[Any, Any, Any]):
    """`num_envs` copies of `single`, which a subclass steps by array operations.

    The copies share one random stream. A copy that gets a seed of its own, from a list of seeds,
    draws from an environment of its own instead, and so has a single environment's numbers.

    A subclass names `VectorEnv` as a base too, since skrl looks only at the direct bases.

    Args:
        numbers_each: The most float64 that a copy holds during a step, which limits the copies.
    """

    metadata = {**CPETEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        single: gym.Env,
        num_envs: int,
        max_episode_steps: int | None,
        autoreset_mode: AutoresetMode | str,
        render_mode: str | None,
        numbers_each: int,
    ) -> None:
        self.single, self._numbers_each = single, numbers_each
        self.num_envs = checks.integer("num_envs", num_envs, 1, MAX_COPIES)
        check_copies(self.num_envs, numbers_each)
        self._limit = np.iinfo(np.int64).max
        if max_episode_steps not in (None, -1):
            self._limit = checks.integer("max_episode_steps", max_episode_steps, 1)
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            modes = [mode.value for mode in AutoresetMode]
            raise unknown_name("autoreset_mode", autoreset_mode, modes) from None
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = render_mode or single.render_mode
        self._frames: dict[int, list[Any]] = {}
        self.single_action_space = single.action_space
        self.single_observation_space = single.observation_space
        self.action_space = batch_space(single.action_space, self.num_envs)
        self.observation_space = batch_space(single.observation_space, self.num_envs)
        assert isinstance(single.action_space, gym.spaces.Discrete)
        self._n_actions = int(single.action_space.n)
        self._steps = np.zeros(self.num_envs, dtype=np.int64)
        self._parent: np.random.Generator | None = None
        self._cores: dict[int, CPETEnv] = {}  # Of the copies that have a seed of their own.
        self._just_seeded: dict[int, Floats] = {}  # Their first observations, until handed out.

    @cached_property
    def envs(self) -> list[Copy]:
        """A stand-in for each copy."""
        return [Copy(self, index) for index in range(self.num_envs)]

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Each copy's result of the method `name`, or its attribute of that name."""
        found = (getattr(copy, name) for copy in self.envs)
        return tuple(each(*args, **kwargs) if callable(each) else each for each in found)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Each copy's attribute. As in Gymnasium's vectors, a method is called."""
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute of each copy: to one value, or to its entry of a list or a tuple."""
        if not isinstance(values, list | tuple):
            values = [values] * self.num_envs
        if len(values) != self.num_envs:
            raise InputError(f"give one value, or one for each of the {self.num_envs} copies")
        for copy, value in zip(self.envs, values, strict=True):
            setattr(copy, name, value)

    def seeded_env(self, copy: int) -> Any:
        """What holds this copy's `np_random`: its own environment, or else the vector."""
        return self._cores.get(copy, self)

    def instance_of(self, copy: int) -> Instance:
        """This copy's model, with its truth. Agents must not read it."""
        raise NotImplementedError

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            gym.logger.warn("render() needs gym.make_vec(..., render_mode='ansi' or 'rgb_array')")
            return None
        return tuple(map(self.render_copy, range(self.num_envs)))

    def render_copy(self, copy: int) -> Any:
        """One copy's frame, or in a list mode its frames since its reset or the last call."""
        if self.render_mode is None:
            return None
        return self._frames.pop(copy, []) if self._keeps_frames else self._frame(copy)

    @property
    def _keeps_frames(self) -> bool:
        return self.render_mode is not None and self.render_mode.endswith(_LISTED)

    def _frame(self, copy: int) -> Any:
        tally = self._shown(copy)
        return tally.text() if self.single.render_mode == "ansi" else tally.image()

    def _shown(self, copy: int) -> Tally:
        """What this copy has handed out since its reset."""
        raise NotImplementedError

    def _keep_frames(self, moved: Bools | None = None) -> None:
        """In a list mode, add a frame for the copies that `moved`: by default, all."""
        if not self._keeps_frames:
            return
        for copy in range(self.num_envs) if moved is None else np.flatnonzero(moved).tolist():
            if self._steps[copy] == 0:
                self._frames.pop(copy, None)
            self._frames.setdefault(copy, []).append(self._frame(copy))

    def _final_infos(
        self, ended: Bools, observations: np.ndarray, infos: dict[str, Any]
    ) -> dict[str, Any]:
        """The info of a step in which the `ended` copies are reset: their last words, copied."""
        final = np.full(self.num_envs, None, dtype=object)
        final[ended] = np.fromiter(observations[ended], object, np.count_nonzero(ended))
        masks = {"_final_obs": ended.copy(), "_final_info": ended.copy()}
        return {"final_obs": final, "final_info": infos, **masks}

    def _begin(self, seed: Seeds, options: dict[str, Any] | None) -> Bools:
        """Take `reset`'s seed, and return which copies to reset."""
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask must hold {self.num_envs} booleans, one for each copy")
        if self._parent is None and not mask.all():
            raise gym.error.ResetNeeded("the first reset() must include every copy")
        if isinstance(seed, Sequence) or (isinstance(seed, np.ndarray) and seed.ndim > 0):
            self._seed_each(seed, mask)
        elif seed is not None:
            super().reset(seed=_checked_seed(seed))
            self._cores = {copy: core for copy, core in self._cores.items() if not mask[copy]}
        if self._parent is not self.np_random:
            self._parent = self.np_random
            self._rng = noise_stream(self._parent)
        return mask

    def _seed_each(self, seeds: Any, mask: Bools) -> None:
        """Give each copy in `mask` the stream of its seed. With None, it keeps the one it has."""
        if len(seeds) != self.num_envs:
            raise InputError(f"give one seed, or one for each of the {self.num_envs} copies")
        if any(seed is not None for seed in seeds):
            check_copies(self.num_envs, self._numbers_each + _NUMBERS_IN_AN_ENV)
        checked = {copy: _checked_seed(seed) for copy, seed in enumerate(seeds) if seed is not None}
        for copy, seed in checked.items():
            if mask[copy]:
                single: Any = self.single
                self._cores[copy] = CPETEnv(single.instance, exact=single.exact)
                self._just_seeded[copy] = self._cores[copy].reset(seed=seed)[0]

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


def _checked_seed(seed: Any) -> int:
    return checks.integer("seed", seed, 0, 2**128)
