"""Read off compiled code which names it uses and which attributes it assigns."""

from __future__ import annotations

import dis
import functools
from collections.abc import Iterator
from types import CodeType


def units(unit: CodeType) -> Iterator[CodeType]:
    """`unit`, and the functions and comprehensions inside it."""
    yield unit
    for constant in unit.co_consts:
        if isinstance(constant, CodeType):
            yield from units(constant)


def names(unit: CodeType) -> set[str]:
    """Every global, attribute or module that it names."""
    return {name for each in units(unit) for name in each.co_names}


def operands(unit: CodeType, operation: str) -> set[str]:
    """The names on which it carries out `operation`, such as `LOAD_GLOBAL`."""
    steps = (step for each in units(unit) for step in dis.get_instructions(each))
    return {step.argval for step in steps if step.opname == operation}


def set_by_reset(thing: object) -> frozenset[str]:
    """The attributes that `reset` and the methods that it names assign, and cached properties."""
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
            if isinstance(unit := getattr(function, "__code__", None), CodeType):
                found |= operands(unit, "STORE_ATTR")
                waiting += names(unit) - met
                met |= names(unit)
    return frozenset(found)
