"""What it costs to offer each encouragement to one user."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats
from cpet_gym.support.errors import InputError, unknown_name
from cpet_gym.support.literals import named_numbers

FREE_PRICE = 0.01
"""A design takes a free encouragement to cost this share of the cheapest other one. At no cost it
would get endless users. This way it gets about ten times as many, and the bill is about a tenth
above the least."""

WIDEST_RANGE = 1e9
"""The dearest encouragement costs at most this many times the cheapest that is not free."""


def checked_costs(costs: Any, labels: Sequence[str] | None = None) -> Floats:
    """`(K,)` the costs in the order of `labels`, from a list, a mapping, or the text of either.

    >>> checked_costs("call=8, none=0", ["none", "call"]).tolist(), checked_costs("1,50").tolist()
    ([0.0, 8.0], [1.0, 50.0])
    """
    if isinstance(costs, str):
        costs = _parsed(costs)
    if isinstance(costs, Mapping):
        costs = _in_order(costs, labels or ())
    table = checks.array("costs", costs, (None,))
    if labels is not None and len(table) != len(labels):
        raise InputError(
            f"costs needs one number for each of the {len(labels)} encouragements "
            f"({reprlib.repr(list(labels))[1:-1]}), not {len(table)}"
        )
    if table.min() < 0 or not table.any():
        raise InputError(
            f"costs must not be negative, and one must be above zero, not "
            f"{reprlib.repr(table.tolist())}"
        )
    if table.max() > WIDEST_RANGE * table[table > 0].min():
        raise InputError(
            f"costs differ by a factor over {WIDEST_RANGE:g}. Write 0 for the smallest"
        )
    return table


def prices(costs: Floats, free: float = FREE_PRICE) -> Floats:
    """`(K,)` the costs as a design takes them: over the cheapest that is not free, and never zero.

    >>> prices(np.array([0, 0.5, 8])).tolist()
    [0.01, 1.0, 16.0]
    """
    return np.where(costs > 0, costs / costs[costs > 0].min(), free)


def _parsed(text: str) -> Any:
    try:
        if "=" not in text:
            return [float(part) for part in text.strip("[]() ").split(",")]
        pairs = named_numbers(text)
        if len(dict(pairs)) == len(pairs):
            return dict(pairs)
    except ValueError:
        pass
    raise InputError(
        "costs must give each encouragement one number, as in 1,1,50 or 'mail=0.5,call=8,none=0', "
        f"not {reprlib.repr(text)}"
    )


def _in_order(costs: Mapping[Any, Any], labels: Sequence[str]) -> list[float]:
    by_label = {str(name): cost for name, cost in costs.items()}
    names = [str(label) for label in labels]
    for name in by_label:
        if name not in names:
            raise unknown_name("encouragement in costs", name, names)
    lacking = [name for name in names if name not in by_label]
    if lacking:
        raise InputError(f"costs gives no cost for {lacking[0]!r}. If it is free, give it 0")
    return [checks.number(f"the cost of {name!r}", by_label[name], 0) for name in names]
