"""The fingerprints that releases 0.1.0 and 0.2.0 took, to compare with the folders that they wrote.

A run takes these only for a case or an agent whose stored fingerprint may be of that age, and then
replaces it with today's. Stored digests rest on every detail here, so nothing here may change.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Mapping
from types import CodeType
from typing import Any

import gymnasium as gym

from agents import PolicyAgent
from cpet_gym.support import origins
from evaluation.inputs.agents import Contender
from evaluation.inputs.environments import Scenario
from evaluation.store import fingerprints, sources, walker
from evaluation.store.fingerprints import Marks

_DEPTH = 6
"""Those releases followed lists and closures this deep."""


def of_scenario(scenario: Scenario) -> str:
    """`fingerprints.of_scenario`, with each wrapper's arguments as plain data."""
    return fingerprints.of_scenario(scenario, _wrapper_arguments)


def _wrapper_arguments(wrapper: gym.Wrapper) -> Any:
    return plain(fingerprints.recorded_arguments(wrapper)) or options(wrapper)


def of_agent(contender: Contender) -> Marks:
    """`fingerprints.of_agent`, without what `reset` seems to assign, and with plain options."""
    marks = fingerprints.of_agent(contender, set_by_reset)
    del marks[fingerprints.SCHEME]
    if "class" not in marks:
        return marks
    agent = contender.build()
    found = options(agent)
    if isinstance(agent, PolicyAgent):
        found = {name: found[name] for name in found.keys() - {"policy", "task"}}
        if walker.declared(agent.policy) is None:
            marks["policy"] = fingerprints.as_text(contents(agent.policy))
    return marks | {f"option {name}": fingerprints.as_text(value) for name, value in found.items()}


def options(thing: object) -> dict[str, Any]:
    """The constructor's arguments that `thing` keeps, as plain data."""
    return {name: plain(value) for name, value in fingerprints.kept_arguments(thing).items()}


def contents(thing: Any, depth: int = _DEPTH) -> Any:
    """`plain`, but an object gives its weights, or else its class's code and its attributes."""
    if hasattr(thing, "state_dict") and not isinstance(thing, type):
        return plain(thing.state_dict(), depth)
    if inspect.isroutine(thing) or isinstance(thing, functools.partial):
        return plain(thing, depth)
    return [code(type(thing)), plain(getattr(thing, "__dict__", None), depth)]


def plain(value: Any, depth: int = _DEPTH) -> Any:
    """`value` as JSON data. A function gives its code and its closure. An object gives None."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if not depth or isinstance(value, type):
        return None
    inner = functools.partial(plain, depth=depth - 1)
    if callable(getattr(value, "tolist", None)):
        return inner(value.tolist(), depth=_DEPTH)
    if isinstance(value, Mapping):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if isinstance(value, functools.partial):
        return inner([value.func, value.args, value.keywords])
    if inspect.ismethod(value):
        return [code(value.__func__), contents(value.__self__, depth - 1)]
    if inspect.isfunction(value):
        captured = []
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # The cell is still empty.
                captured.append(cell.cell_contents)
        return [code(value), inner([*captured, value.__defaults__, value.__kwdefaults__])]
    return None


def code(thing: Any) -> str | None:
    """A digest of a class's or a function's source, or else of a function's bytecode."""
    found = sources.source_digest(thing)
    if found is None and inspect.isfunction(thing):
        return _compiled(thing.__code__)
    return found


def _compiled(unit: CodeType) -> str:
    constants = [_compiled(c) if isinstance(c, CodeType) else plain(c) for c in unit.co_consts]
    return sources.digest(unit.co_code + repr((constants, unit.co_names)).encode())


def set_by_reset(thing: object) -> frozenset[str]:
    """The attributes that 0.2.0 left out: cached properties, and any name that is assigned, on any
    object, in `reset` or in the methods that it names."""
    kind: type = type(thing)
    return _set_by_reset(kind)


@functools.lru_cache(256)
def _set_by_reset(kind: type) -> frozenset[str]:
    members = [member for base in kind.__mro__ for member in vars(base).items()]
    found = {name for name, value in members if isinstance(value, functools.cached_property)}
    waiting, met = ["reset"], {"reset"}
    while waiting:
        wanted = waiting.pop()
        for value in (value for name, value in members if name == wanted):
            function = value.fset if isinstance(value, property) else value
            unit = getattr(function, "__code__", None)
            if isinstance(unit, CodeType):
                found |= walker.operands(unit, "STORE_ATTR")
                waiting += origins.names(unit) - met
                met |= origins.names(unit)
    return frozenset(found)
