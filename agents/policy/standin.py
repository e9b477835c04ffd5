"""Run a policy's wrappers inside an agent, over an environment that only relays pulls.

A wrapper calls `env.step` and waits for the outcome, but an agent hands out its pulls and hears of
them later. So a move is first tried on a copy of the wrappers, to learn which pulls it asks for.
The wrappers themselves make the move once those have arrived.
"""

from __future__ import annotations

import copy
import io
import pickle
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from agents.policy.seeding import generators, reseed, seeded
from cpet_gym.support.errors import ProtocolError
from cpet_gym.tasks.rules import Task

_RELAYING = ("Wrapper", "ObservationWrapper", "FrameStackObservation", "TimeAwareObservation")
"""Gymnasium's classes whose `step` hands the action on, once and unchanged."""

_MAX_IDLE_MOVES = 1_000
_RESET = "reset"


class _Wanted(BaseException):
    """Carries an action whose outcome has not arrived. No wrapper's `except` should catch it."""


class StandIn(gym.Env[Any, Any]):
    """The task as a player knows it: its rules and observations, and no truth."""

    def __init__(self, task: Task) -> None:
        self.task, self.opening = task, np.zeros(0)
        self.observation_space, self.action_space = task.observation_space(), task.action_space()
        self.arrived: list[tuple[Any, np.ndarray, float]] = []

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        return self.opening.copy(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self.arrived:
            raise _Wanted(action)
        played, observation, reward = self.arrived.pop(0)
        if played != action:
            raise ProtocolError("the policy's wrappers change its actions in a way that varies")
        return observation.copy(), reward, False, False, {}


class Copies:
    """One environment under vector wrappers, which see it in each of their rows.

    It has the methods of both Gymnasium's vectors and stable-baselines3's.

    Attributes:
        shows_end: Whether the wrappers hear that an episode has ended. In a trial they need not.
    """

    shows_end = False

    def __init__(self, env: gym.Env, attributes: Mapping[str, Any]) -> None:
        self.envs, self.unwrapped, self.num_envs, self.ended = [env], self, 1, False
        vars(self).update(attributes)
        self.gymnasium = "single_observation_space" in attributes

    def rows(self, value: Any) -> Any:
        """`value` for each row."""
        return _each(lambda part: np.repeat(np.asarray(part)[None], self.num_envs, 0), value)

    def reset(self, **_: Any) -> Any:
        observations = self.rows(self.envs[0].reset()[0])
        return (observations, {}) if self.gymnasium else observations

    def step(self, actions: Any) -> Any:
        observation, reward, terminated, truncated, info = self.envs[0].step(actions[0])
        self.ended = terminated or truncated
        ends = self.rows(self.ended and self.shows_end)
        info = info | {"terminal_observation": observation} if ends[0] else {}
        rest: Any = ([dict(info) for _ in ends],)
        if self.gymnasium:
            rest = self.rows(False), self.rows(info | {f"_{key}": True for key in info})
        return self.rows(observation), self.rows(reward), ends, *rest

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        return self.step(self._actions)

    def getattr_depth_check(self, name: str, already_found: bool) -> None:
        return None


class Rig:
    """One episode of a policy's wrappers.

    Args:
        outer: The outermost wrapper, over a `StandIn`. It is used up.
        opening: The task's first observation.

    Attributes:
        observations, actions: The spaces that the policy meets.
        masks: Whether a wrapper offers `action_masks`.
    """

    class Ended(Exception):
        """A wrapper has ended the episode."""

    def __init__(self, outer: Any, opening: np.ndarray, rng: np.random.Generator) -> None:
        self.outer, self.layers, self.rng = outer, list(peel(outer)), rng
        self.base: StandIn = self.layers[-1]
        self.base.opening, self.base.np_random = opening, rng.spawn(1)[0]
        self.single = next(layer for layer in self.layers if isinstance(layer, gym.Env))
        self.copies = next((layer for layer in self.layers if isinstance(layer, Copies)), None)
        self.observations = getattr(outer, "single_observation_space", outer.observation_space)
        self.actions = getattr(outer, "single_action_space", outer.action_space)
        self.masks = any(hasattr(e, "action_masks") for e in self.layers if isinstance(e, gym.Env))
        seed_layers(outer, lambda: rng.spawn(1)[0], lambda: int(rng.integers(2**31)))
        self.relays = all(_relays(e) for e in self.layers if isinstance(e, gym.Wrapper))
        self.observation: Any = None
        self._begin(_RESET)

    def __reduce__(self) -> tuple[Any, ...]:
        return _revived, (dumps(vars(self), self.layers),)

    def deliver(self, observation: np.ndarray, reward: float) -> None:
        """Take the outcome of the action that `advance` gave."""
        self.base.arrived.append((self._asked, observation, reward))

    def advance(self, choose: Callable[[Any, Any], Any]) -> Any:
        """The task's next action. Raises `Ended` if there is none.

        Args:
            choose: The policy, from the wrappers' observation and their masks to its action.
        """
        for _ in range(_MAX_IDLE_MOVES):
            try:
                self._try_move()
            except _Wanted as wanted:
                (self._asked,) = wanted.args
                return self._asked
            if self._make_move():
                raise self.Ended
            masks = self.single.get_wrapper_attr("action_masks")() if self.masks else None
            self._begin(choose(self.observation, masks if masks is None else np.asarray(masks)))
        raise ProtocolError(f"{_MAX_IDLE_MOVES:,} actions in a row made the wrappers pull nothing")

    def _begin(self, move: Any) -> None:
        self._move, self._seed = move, None if self.relays else int(self.rng.integers(2**63))

    def _try_move(self) -> None:
        resetting = isinstance(self._move, str)
        if not self.relays:
            spaces = [e.observation_space for e in self.layers if isinstance(e, gym.Env)]
            twin = copy.deepcopy(self.single, {id(space): space for space in spaces})
            with seeded(self._seed):
                twin.reset() if resetting else twin.step(self._move)
        elif not (resetting or self.base.arrived):
            raise _Wanted(self._move)

    def _make_move(self) -> bool:
        """Whether it ended the episode."""
        resetting, copies = isinstance(self._move, str), self.copies
        with seeded(self._seed or int(self.rng.integers(2**63))):
            try:
                if resetting:
                    answer = self.outer.reset()
                else:
                    answer = self.outer.step(copies.rows(self._move) if copies else self._move)
            except _Wanted:
                raise ProtocolError("the policy's wrappers take steps that vary") from None
        bare = resetting and copies is not None and not copies.gymnasium
        self.observation = answer if bare else answer[0]
        if copies is None:
            return not resetting and bool(answer[2] or answer[3])
        self.observation = _each(lambda part: part[0], self.observation)
        return copies.ended


def seed_layers(outer: Any, next_rng: Callable[[], Any], next_seed: Callable[[], int]) -> None:
    """Seed the generators of copied wrappers, which would otherwise repeat in every episode."""
    kept = generators({"env": outer}, with_globals=False)
    for layer in peel(outer):
        for name, value in list(vars(layer).items()):
            if isinstance(value, np.random.Generator):
                setattr(layer, name, next_rng())
            elif name.endswith("action_space") and isinstance(value, gym.Space):
                value.seed(next_seed())
    # Those of other kinds, and those that lie deeper. Some have just been replaced, and lie idle.
    for source in kept.values():
        reseed(source, int(next_rng().integers(2**63)))


def peel(env: Any) -> Iterator[Any]:
    """`env` and all that it wraps, outermost first. Of a vector's copies, it follows the first."""
    while env is not None:
        yield env
        if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
            env = env.env
        elif isinstance(copies := vars(env).get("envs"), list):
            env = copies[0]
        else:
            env = vars(env).get("venv")


def dumps(thing: Any, layers: list[Any], swaps: Mapping[int, Any] | None = None) -> bytes:
    """A pickle that keeps each layer whole, whatever its class would leave out.

    Args:
        swaps: By an object's id, what takes its place wherever it is referred to.
    """
    import cloudpickle

    whole = {id(layer) for layer in layers}

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if swaps and id(part) in swaps:
                return _same, (swaps[id(part)],)
            if id(part) not in whole:
                return super().reducer_override(part)
            state = dict(vars(part))
            if "class_attributes" in state:  # stable-baselines3 needs only their names.
                state["class_attributes"] = dict.fromkeys(state["class_attributes"])
            return _blank, (type(part),), state, None, None, _fill

    Pickler(stream := io.BytesIO()).dump(thing)
    return stream.getvalue()


def _same(thing: Any) -> Any:
    return thing


def _blank(kind: type) -> Any:
    return object.__new__(kind)


def _fill(thing: Any, state: dict[str, Any]) -> None:
    vars(thing).update(state)


def _revived(pickled: bytes) -> Rig:
    _fill(rig := _blank(Rig), pickle.loads(pickled))
    return rig


def _relays(layer: Any) -> bool:
    step, reset = type(layer).step, type(layer).reset
    stock = all(method.__module__.startswith("gymnasium.") for method in (step, reset))
    return stock and step.__qualname__.partition(".")[0] in (*_RELAYING, "TimeLimit")


def _each(function: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _each(function, part) for key, part in value.items()}
    if isinstance(value, tuple):
        return tuple(_each(function, part) for part in value)
    return function(value)
