"""Seed the random generators of code that takes no generator: the global ones, and its own."""

from __future__ import annotations

import contextlib
import gc
import hashlib
import itertools
import pickle
import random
import sys
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from cpet_gym.support import origins

_TURN = threading.RLock()
"""Threads share the generators, and a network that keeps its latest distribution on itself."""

_MOST_OBJECTS, _MOST_ITEMS = 10_000, 1_000
"""The search for generators looks at this many objects, nearest first, and at this many items of
any one. Beyond that lie data, such as a replay buffer."""

_LONG = 32
"""A longer list that starts with a number or a text is taken to hold only such data."""

_PLAIN = (str, bytes, int, float, type(None), np.ndarray, np.generic, CodeType, ModuleType)
"""Kinds that hold no generator. A module's members are reached through the code that names them."""


@contextlib.contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Seed the global generators of torch, numpy and `random`, and put them back afterwards.

    With no seed, this only makes other threads wait.
    """
    with _TURN, contextlib.ExitStack() as stack:
        if seed is not None:
            _seed_globals(seed, stack)
        yield


def _seed_globals(seed: int, stack: contextlib.ExitStack) -> None:
    stack.callback(random.setstate, random.getstate())
    random.seed(seed)
    stack.callback(np.random.set_state, np.random.get_state(legacy=False))  # noqa: NPY002
    np.random.seed(seed % 2**32)  # noqa: NPY002
    if (torch := sys.modules.get("torch")) is not None:
        for source in (torch.default_generator, *torch.cuda.default_generators):
            stack.callback(source.set_state, source.get_state())
            source.manual_seed(seed)


@contextlib.contextmanager
def own_seeded(holders: Mapping[str, Any], seed: int) -> Iterator[None]:
    """`seeded`, and the same for each generator that `holders` keep, with a stream for each.

    It makes no thread wait, since an agent may start threads of its own that ask a policy.
    """
    with contextlib.ExitStack() as stack:
        _seed_globals(_seed_of("", seed), stack)
        for name, source in generators(holders).items():
            stack.callback(_set_state, source, _state(source))
            reseed(source, _seed_of(name, seed))
        yield


def generators(holders: Mapping[str, Any], with_globals: bool = True) -> dict[str, Any]:
    """The generators of numpy, `random` and torch that these objects keep, each by its path.

    Args:
        with_globals: Also those that their classes keep, or that their code names in its module.

    >>> list(generators({"agent": {"nets": [None, np.random.default_rng(0)]}}))
    ["agent['nets'][1]"]
    """
    reached = _reached(holders, with_globals)
    return {name: thing for name, thing in reached if _is_generator(thing)}


def states(holders: Mapping[str, Any], with_keys: bool) -> dict[str, bytes]:
    """The present state of each global generator, and of each one that `holders` keep.

    Args:
        with_keys: Also give JAX's keys. They are values, so `own_seeded` cannot seed them.
    """
    found = {"np.random": np.random.get_state(), "random": random.getstate()}  # noqa: NPY002
    if (torch := sys.modules.get("torch")) is not None:
        found["torch.random"] = _state(torch.default_generator)
    for name, thing in _reached(holders):
        if _is_generator(thing):
            found[name] = _state(thing)
        elif with_keys and _is_jax_key(thing):
            found[name] = repr(thing)
    return {name: pickle.dumps(state) for name, state in found.items()}


def reseed(source: Any, seed: int) -> None:
    """Seed one of `generators` in place, so that whatever refers to it follows."""
    if isinstance(source, random.Random):
        source.seed(seed)
    elif isinstance(source, np.random.Generator | np.random.RandomState | np.random.BitGenerator):
        _bits(source).state = type(_bits(source))(seed).state
    else:
        source.manual_seed(seed)


def _seed_of(name: str, seed: int) -> int:
    digest = hashlib.sha256(ascii((seed, name)).encode()).digest()
    return int.from_bytes(digest[:7], "big")


def _is_generator(thing: Any) -> bool:
    kinds = [np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random]
    if (torch := sys.modules.get("torch")) is not None:
        kinds.append(torch.Generator)
    return issubclass(type(thing), tuple(kinds)) and type(thing) is not random.SystemRandom


def _is_jax_key(thing: Any) -> bool:
    jax = sys.modules.get("jax")
    if jax is None or not isinstance(thing, jax.Array):
        return False
    return str(thing.dtype).startswith("key") or (thing.dtype, thing.shape) == (np.uint32, (2,))


def _bits(source: Any) -> Any:
    return getattr(source, "_bit_generator", source)


def _state(source: Any) -> Any:
    if isinstance(source, random.Random):
        return source.getstate()
    if isinstance(_bits(source), np.random.BitGenerator):
        return _bits(source).state
    return source.get_state().numpy()


def _set_state(source: Any, state: Any) -> None:
    if isinstance(source, random.Random):
        source.setstate(state)
    elif isinstance(_bits(source), np.random.BitGenerator):
        _bits(source).state = state
    else:
        source.set_state(sys.modules["torch"].from_numpy(state))


def _reached(holders: Mapping[str, Any], with_globals: bool = True) -> Iterator[tuple[str, Any]]:
    """The objects that `holders` reach, nearest first, each with its path."""
    waiting, seen = deque(holders.items()), {id(each): each for each in holders.values()}
    looked_at = 0
    while waiting:
        name, thing = waiting.popleft()
        yield name, thing
        if _is_generator(thing) or looked_at > _MOST_OBJECTS:
            continue
        for step, part in itertools.islice(_parts(thing, with_globals), _MOST_ITEMS):
            looked_at += 1
            if id(part) not in seen and not issubclass(type(part), _PLAIN):
                seen[id(part)] = part
                waiting.append((name + step, part))


def _parts(thing: Any, with_globals: bool) -> Iterable[tuple[str, Any]]:
    """What `thing` holds, each with its step in a path. Our own objects are seeded by us."""
    kind = type(thing)
    if issubclass(kind, dict):
        labels = (key if isinstance(key, str | int) else None for key in thing)
        return zip((f"[{label!r}]" for label in labels), thing.values(), strict=False)
    if issubclass(kind, list | tuple | deque):
        if len(thing) > _LONG and isinstance(thing[0], _PLAIN):
            return ()
        return ((f"[{place}]", item) for place, item in enumerate(thing))
    if kind is FunctionType:
        return _used_by(thing, with_globals)
    if issubclass(kind, type):
        own = [base for base in thing.__mro__ if with_globals and origins.is_users(base.__module__)]
        return ((f".{name}", part) for base in own for name, part in vars(base).items())
    if str(kind.__module__).startswith("cpet_gym.") and not origins.is_users(kind.__module__):
        return ()
    # The collector also sees slots, a method's object and a partial's arguments.
    attributes = vars(thing) if kind.__dictoffset__ else {}
    unnamed = [part for part in gc.get_referents(thing) if part is not attributes]
    return [
        *((f".{name}", part) for name, part in attributes.items()),
        *((f".<{type(part).__name__} {place}>", part) for place, part in enumerate(unnamed)),
    ]


def _used_by(function: FunctionType, with_globals: bool) -> Iterator[tuple[str, Any]]:
    """A function's captured variables. For a user's, also its defaults and the globals it names."""
    code, scope = function.__code__, function.__globals__
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The variable is still unset.
            yield f".{name}", cell.cell_contents
    if not origins.is_users(scope.get("__name__", "__main__")):
        return
    yield ".defaults", (function.__defaults__, function.__kwdefaults__, vars(function))
    named = sorted(origins.names(code)) if with_globals else []
    for name in filter(scope.__contains__, named):
        yield f".{name}", scope[name]
        if isinstance(scope[name], ModuleType) and origins.is_users(scope[name].__name__):
            members = vars(scope[name])
            yield from ((f".{name}.{each}", members[each]) for each in named if each in members)
