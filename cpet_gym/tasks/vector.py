"""Many copies of an identification task, stepped by array operations."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from cpet_gym.envs.native import NativeVector, Seeds, frame_mode
from cpet_gym.envs.rendering import Tally
from cpet_gym.instances.families import Family
from cpet_gym.model.instance import Instance
from cpet_gym.noise.drifting import DAYS
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Bools, Floats, Ints, take_rows
from cpet_gym.support.errors import InputError
from cpet_gym.tasks.comparisons import Comparisons
from cpet_gym.tasks.instances import MAX_SINGLY, InstanceStack
from cpet_gym.tasks.observation import Standing
from cpet_gym.tasks.segments import StandingOfEveryone, draw_blocks
from cpet_gym.tasks.single import IdentifyEnv, Observation, reset_options

_KEPT_BYTES = 2**24

# The most float64 that a step holds for each part of a copy. A test checks them against its memory.
_FOR_A_CELL = 8
"""For each entry of the tables that set instruments, targets or dimensions against `(x, y)`."""

_FOR_AN_INSTRUMENT = 60
_FOR_AN_ENTRY = 3
"""For each pair of an instrument and a target, each step's segment, and each day of a drift."""

_FOR_A_USER = 8
"""Where an action's users are drawn one by one. Under drift, that is for each of `(x, y)`."""

_FOR_AN_INSTANCE = 2000
"""An `Instance` with its noise, which most families make for each copy."""


class IdentifyVectorEnv(NativeVector, VectorEnv[Any, Any, Any]):
    """`num_envs` episodes of `IdentifyEnv`, each on an instance of its own.

    `gym.make_vec` gives it for a task id. The law and the observation are the single environment's.
    All copies draw from one stream, so the numbers differ from those of a sync vector with the same
    seed. The instances that a seeded `reset` draws do not depend on the actions that follow.
    A list of seeds gives each copy the numbers of a single environment, which is slower.

    Args:
        family: Any family. One of your own is called once for each episode.
        num_envs: The number of copies.
        autoreset_mode: Any of Gymnasium's three, as an `AutoresetMode` or its value.
        max_episode_steps: Steps until `truncated`; by default there is no limit.
        arguments: The other arguments of `IdentifyEnv`.

    Attributes:
        task: The rules, as for `IdentifyEnv`.
        instances: The copies' instances, with their truth. Policies must not read it.

    >>> import gymnasium as gym
    >>> envs = gym.make_vec("CPETLB-JumpAroundIdentify-v0", 3, stop=True)
    >>> _ = envs.reset(seed=0)
    >>> observations, rewards, terminated, truncated, infos = envs.step([0, 5, 6])
    >>> observations.shape, terminated.tolist()
    ((3, 67), [False, False, True])
    """

    def __init__(
        self,
        family: Family,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **arguments: Any,
    ) -> None:
        render_mode = arguments.get("render_mode")
        arguments |= {"family": family, "render_mode": frame_mode(render_mode)}
        single = checks.call(IdentifyEnv, arguments, "the task")
        numbers = _numbers_in_a_copy(single)
        super().__init__(single, num_envs, max_episode_steps, autoreset_mode, render_mode, numbers)
        self._full_info = single.full_info
        self.family, self.task, self.reward = family, single.task, single.reward
        self.instances = InstanceStack(single, self.num_envs)
        self._labels = single.instance.instrument_labels
        copies, size, width = self.num_envs, self.task.n_instruments, self.task.dimension + 1
        # Once glibc has freed one large block, it keeps that much memory for reuse. Otherwise each
        # step's temporary arrays are handed back to the system, and must be faulted in again.
        np.empty(_KEPT_BYTES, dtype=np.uint8)
        # With segments, a row for each pair. The scatter is summed over each segment's instruments.
        segments = max(self.task.n_segments, 1)
        self._seen = Batch(
            np.zeros((copies, segments * size), dtype=np.int64),
            np.zeros((copies, segments * size, width)),
            np.zeros((copies, segments, width, width)),
        )
        blocks = self.task.n_steps + 1 if self.task.n_segments else 0
        self._blocks = np.zeros((copies, blocks), dtype=np.int8)
        self._comparisons = Comparisons.of(self._seen) if self.task.drifts else None
        self._partner, self._spent = np.zeros((2, copies), dtype=np.int64)
        self._worth, self._ended = np.zeros(copies), np.zeros(copies, dtype=bool)

    @property
    def worlds(self) -> InstanceStack:
        """`instances`, under its name in release 0.2.0."""
        return self.instances

    def reset(
        self, *, seed: Seeds = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Reset every copy, or those marked in `options["reset_mask"]`.

        `options["instance_seed"]` picks the instances: one number, or one for each copy.
        """
        options = reset_options(options, "reset_mask")
        seeds = options.get("instance_seed")
        if seeds is not None:
            seeds = list(seeds) if np.ndim(seeds) else [seeds] * self.num_envs
            if len(seeds) != self.num_envs:
                raise InputError(
                    f"give one instance_seed, or one for each of {self.num_envs} copies"
                )
        mask = self._begin(seed, options)
        self._restart(np.flatnonzero(mask), seeds)
        self._keep_frames(mask)
        standing, observations = self._observe(slice(None))
        return observations, self._infos(standing, mask & self._full_info, np.zeros_like(mask))

    def step(self, actions: Any) -> tuple[Observation, Floats, Bools, Bools, dict[str, Any]]:
        task, waiting = self.task, self._ended.copy()
        chosen = self._checked(actions, bool(waiting.any()))
        self._steps += 1
        self._restart(np.flatnonzero(waiting))
        stopped = (chosen == task.n_instruments) & ~waiting
        sizes = np.minimum(task.pulls_per_action, task.budget - self._spent) * ~(stopped | waiting)
        pulled = np.where(sizes > 0, chosen, self._partner)
        self._pull(pulled, sizes)
        costs = sizes if task.costs is None else sizes * np.take(task.costs, pulled)
        standing, observations = self._observe(slice(None))
        terminated = stopped | (self._spent == task.budget)
        truncated = self._steps >= self._limit
        right = terminated & (self.instances.gaps[np.arange(self.num_envs), standing.leader] == 0)
        worth = right.astype(np.float64)
        if self.reward == "dense":
            settled = waiting | (terminated & task.stop)
            worth = np.where(settled, worth, self._chance_of_success(standing))
        rewards, self._worth = worth - self._worth - task.pull_cost * costs, worth
        self._ended = terminated | truncated
        infos = self._infos(standing, terminated | self._full_info, right)
        if self.autoreset_mode is AutoresetMode.SAME_STEP and self._ended.any():
            infos = self._replace_ended(observations, infos)
        self._keep_frames()
        return observations, rewards, terminated, truncated, infos

    def instance_of(self, copy: int) -> Instance:
        return self.instances.instance(copy)

    def _infos(self, standing: Standing, shown: Bools, right: Bools) -> dict[str, Any]:
        """The info of the copies in `shown`, with Gymnasium's mask beside each key."""
        infos: dict[str, Any] = {}
        if shown.any():
            found = {"recommendation": standing.leader, "is_success": right, "pulls": self._spent}
            if self.task.costs is not None:
                found["cost"] = self.task.cost_of(standing.counts)
            for name, values in found.items():
                infos |= {name: values * shown, f"_{name}": shown.copy()}
        return infos

    def _replace_ended(self, observations: Observation, infos: dict[str, Any]) -> dict[str, Any]:
        """Reset the ended copies within `observations`, and move their last words into the info."""
        infos = self._final_infos(self._ended, observations, infos)
        copies = np.flatnonzero(self._ended)
        self._restart(copies)
        observations[copies] = self._observe(copies)[1]
        if self._full_info:
            everyone = np.ones(self.num_envs, dtype=bool)
            infos |= self._infos(self._observe(slice(None))[0], everyone, ~everyone)
        return infos

    def _restart(self, copies: Ints, seeds: list[int] | None = None) -> None:
        """Start new episodes in these copies. `seeds` has an instance's number for every copy."""
        if not len(copies):
            return
        self._ended[copies] = True  # So it stays, if the family fails.
        has_core = np.isin(copies, list(self._cores))
        for copy in copies[has_core].tolist():
            self.instances.draw_alone(copy, self._cores[copy], seeds[copy] if seeds else None)
        sharing = copies[~has_core]
        if len(sharing):
            self.instances.draw(self.np_random, sharing, seeds and [seeds[at] for at in sharing])
        if self.task.n_segments:
            shares, count = self.instances.truth.shares, self._blocks.shape[1]
            self._blocks[sharing] = draw_blocks(self._rng, shares[sharing], count)
            for copy in copies[has_core].tolist():
                own_stream = self._cores[copy].side_stream()
                self._blocks[copy] = draw_blocks(own_stream, shares[copy], count)
        sums = [] if self._comparisons is None else vars(self._comparisons).values()
        own = self._partner, self._spent, self._steps, self._worth, self._ended
        for values in (*vars(self._seen).values(), *sums, *own):
            values[copies] = 0

    def _pull(self, chosen: Ints, total: Ints) -> None:
        """Pull, and merge the result as `Batch` does, but only in the rows that change."""
        instruments, sizes = chosen[:, None], total[:, None]
        of_scatter: Any = slice(None), 0
        if self.task.n_segments:
            of_scatter = np.arange(self.num_envs), self._segments()
            instruments = instruments + self.task.n_instruments * of_scatter[1][:, None]
        if self._comparisons is not None:
            half = total // 2 * (chosen != self._partner)
            instruments = np.column_stack([chosen, self._partner])
            sizes, self._partner = np.column_stack([total - half, half]), chosen
        means, scatter = self.instances.pull(self._rng, instruments, sizes)
        self._spent += total
        seen, copies = self._seen, np.arange(self.num_envs)
        if self._comparisons is not None:
            counts, spread = np.zeros_like(seen.counts), np.zeros_like(seen.means)
            for side in (1, 0):
                cells = copies, instruments[:, side]
                counts[cells], spread[cells] = sizes[:, side], means[:, side]
            self._comparisons += Comparisons.of(Batch(counts, spread, scatter))
        for side, size in enumerate(sizes.T):
            cells = copies, instruments[:, side]
            before, old = seen.counts[cells], seen.means[cells]
            share, shift = size / np.maximum(before + size, 1), means[:, side] - old
            seen.counts[cells], seen.means[cells] = before + size, old + share[:, None] * shift
            between = np.einsum("ni,nj->nij", shift * (before * share)[:, None], shift)
            seen.scatter[of_scatter] += between + scatter[:, side]

    def _segments(self) -> Ints:
        """The segment of each copy's next users."""
        steps = -(-self._spent // self.task.pulls_per_action)
        return self._blocks[np.arange(self.num_envs), steps].astype(np.int64)

    def _observe(self, copies: Ints | slice) -> tuple[Standing, Observation]:
        truth, sums = self.instances.truth, self._comparisons
        seen, targets = take_rows(self._seen, copies), truth.targets[copies]
        arms = None if self.task.hide_gamma else truth.arms[copies]
        if not self.task.n_segments:
            standing = Standing(seen, targets, arms, take_rows(sums, copies))
            return standing, self.task.observe(standing, sums and self._partner[copies])
        shape = len(targets), *self.task.counts_shape
        means, scatter = seen.means.reshape(*shape, -1), seen.scatter[:, :, None]
        seen = Batch(seen.counts.reshape(shape), means, scatter)
        arms = None if arms is None else arms.reshape(*shape, -1)
        standing = StandingOfEveryone(
            seen, targets, arms, truth.shares[copies], self._segments()[copies]
        )
        return standing, self.task.observe(standing)

    def _chance_of_success(self, standing: Standing) -> Floats:
        from scipy.special import ndtr

        gaps = self.instances.gaps
        noise = np.vecdot(self.instances.truth.noise, standing.weights) / np.maximum(self._spent, 1)
        sd = np.sqrt(np.maximum(noise, 1e-4 * gaps.max(axis=1) ** 2))[:, None]
        errors = sd * np.sqrt(standing.gap_variances(gaps.argmin(axis=1)))
        return ndtr(np.divide(gaps, errors, np.full(gaps.shape, np.inf), where=gaps > 0)).prod(1)

    def _shown(self, copy: int) -> Tally:
        tally, by_segment = Tally(self._labels), (-1, self.task.n_instruments)
        counts = self._seen.counts[copy].reshape(by_segment)
        sums = counts * self._seen.means[copy, :, -1].reshape(by_segment)
        tally.add(slice(None), counts.sum(axis=0), sums.sum(axis=0))
        return tally


def _numbers_in_a_copy(single: IdentifyEnv) -> int:
    """An upper estimate of the memory that one copy takes during a step, in float64."""
    task = single.task
    segments, width = max(task.n_segments, 1), task.dimension + 1
    cells = segments * (task.n_instruments + task.n_targets + width) * width
    users = task.pulls_per_action if task.pulls_per_action <= MAX_SINGLY else 0
    pairs = segments * task.n_instruments * task.n_targets
    blocks = task.n_steps + 1 if task.n_segments else 0
    return (
        _FOR_A_CELL * cells
        + _FOR_AN_INSTRUMENT * segments * task.n_instruments
        + _FOR_A_USER * users * (width if task.drifts else 1)
        + _FOR_AN_ENTRY * (pairs + blocks + DAYS * task.drifts)
        + _FOR_AN_INSTANCE
    )
