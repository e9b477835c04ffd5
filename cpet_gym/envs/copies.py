"""One copy of a native vector, as Gymnasium's other vectors let you reach theirs."""

from __future__ import annotations

from typing import Any, Protocol

import gymnasium as gym

from cpet_gym.model.instance import Instance
from cpet_gym.support.errors import InputError

_OWN_STATE = (
    *("reset", "step", "pull", "serve", "replace_instance"),
    *("time", "path", "segment", "last_outcome"),
)
"""What a single environment offers that would need a copy's episode to be an object of its own."""


class Owner(Protocol):
    """What a `Copy` asks of its vector."""

    @property
    def single(self) -> gym.Env: ...
    def seeded_env(self, copy: int) -> Any: ...
    def instance_of(self, copy: int) -> Instance: ...
    def render_copy(self, copy: int) -> Any: ...


class Copy:
    """Stands for one copy in `envs`, `call`, `get_attr` and `set_attr`.

    It has its own `instance`, `render()` and seed, and keeps any attribute that is set on it. All
    else is read from a single environment with the same arguments.
    """

    def __init__(self, vector: Owner, index: int) -> None:
        self._vector, self._index = vector, index

    @property
    def unwrapped(self) -> Copy:
        """Itself."""
        return self

    @property
    def instance(self) -> Instance:
        """This episode's model, with its truth. Policies must not read it."""
        return self._vector.instance_of(self._index)

    def render(self) -> Any:
        """This copy's part of the vector's `render`."""
        return self._vector.render_copy(self._index)

    def get_wrapper_attr(self, name: str) -> Any:
        """As `gym.Env.get_wrapper_attr`."""
        return getattr(self, name)

    def has_wrapper_attr(self, name: str) -> bool:
        """As `gym.Env.has_wrapper_attr`."""
        return name not in _OWN_STATE and hasattr(self, name)

    def set_wrapper_attr(self, name: str, value: Any) -> None:
        """As `gym.Env.set_wrapper_attr`."""
        setattr(self, name, value)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("np_random", "np_random_seed"):
            return getattr(self._vector.seeded_env(self._index), name)
        if name in ("spec", "render_mode"):
            return getattr(self._vector, name)
        found = getattr(self._vector.single, name)
        if name in _OWN_STATE:
            raise _needs_separate_copies(f"has no {name!r} of its own")
        return found

    def __setattr__(self, name: str, value: Any) -> None:
        if name in (*_OWN_STATE, "np_random", "exact"):
            raise _needs_separate_copies(f"cannot take its own {name!r}")
        super().__setattr__(name, value)


def _needs_separate_copies(lack: str) -> InputError:
    return InputError(
        f"a native vector steps its copies as arrays, so a copy {lack}. For separate "
        'environments, pass vectorization_mode="sync" to gym.make_vec'
    )
