"""The question that a run must answer about the targets' values."""

from __future__ import annotations

import ast
import re
import reprlib
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from cpet_gym.support import checks
from cpet_gym.support.arrays import Bools, Floats, Ints
from cpet_gym.support.errors import InputError
from cpet_gym.support.limits import MAX_MAGNITUDE

Answer: TypeAlias = int | tuple[int, ...]

KINDS = ("best", "top", "beats", "above")
"""The goals that any problem can have."""

ALL_KINDS = (*KINDS, "each")
"""The last needs segments."""

MAX_PAIRS = 20_000
"""The most pairs, of one target inside and one outside, that `top(m)` may have to compare."""


@dataclass(frozen=True)
class Goal:
    """`best`, `top(m)`, `beats(i)`, `above(v)` or `each`.

    `best` is answered by one target's index. The next three are answered by a sorted tuple: the `m`
    best targets, all that are better than target `i`, or all whose value is above `v`. Where values
    tie, a target may fall on either side.

    With segments, those four concern the values for everyone. `each` asks for the best target of
    each segment, as a tuple in the segments' order. It is `best` with a leading axis of segments.

    Attributes:
        kind: `"best"`, `"top"`, `"beats"`, `"above"` or `"each"`.
        value: `m`, `i` or `v`. None for `best` and `each`.

    >>> Goal.parse("top(2)").answer(np.array([0.3, 0.9, 0.1, 0.5]))
    (1, 3)
    """

    kind: str = "best"
    value: Any = None

    def __post_init__(self) -> None:
        if checks.choice("goal", self.kind, ALL_KINDS) in ("best", "each"):
            if self.value is not None:
                raise InputError(
                    f"the goal {self.kind} takes no argument. For several, write top(m)"
                )
        elif self.kind == "above":
            value = checks.number("v in above(v)", self.value, -MAX_MAGNITUDE, MAX_MAGNITUDE)
            self.__dict__["value"] = value
        else:
            name, least = ("m in top(m)", 1) if self.kind == "top" else ("i in beats(i)", 0)
            self.__dict__["value"] = checks.integer(name, self.value, least)

    def __str__(self) -> str:
        return self.kind if self.value is None else f"{self.kind}({self.value!r})"

    @classmethod
    def parse(cls, goal: Goal | str) -> Goal:
        """The goal that a text such as `"beats(0)"` names. A `Goal` is returned as it is."""
        if isinstance(goal, Goal):
            return goal
        kinds = "best, top(m), beats(i) or above(v), or with segments each"
        fault = f"goal must be {kinds}, not {reprlib.repr(goal)}"
        found = isinstance(goal, str) and re.fullmatch(r"(\w+)\s*(?:\((.{0,99})\))?", goal.strip())
        if not found:
            raise InputError(fault)
        try:
            value = ast.literal_eval(found[2].strip()) if found[2] else None
        except (ValueError, TypeError, SyntaxError):
            raise InputError(fault) from None
        return cls(found[1], value)

    @property
    def in_a_segment(self) -> Goal:
        """What this goal asks of one segment by itself."""
        return Goal() if self.kind == "each" else self

    def check(self, n_targets: int, has_segments: bool = False) -> None:
        """Refuse a goal that has no meaning among this many targets."""
        if self.kind == "each" and not has_segments:
            raise InputError(
                "the goal each needs an environment with segments, such as CPETLB-Segments-v0"
            )
        if self.kind in ("top", "beats") and self.value >= n_targets:
            raise InputError(
                f"the goal {self} needs more than {self.value} targets, and there are {n_targets}"
            )
        if self.kind == "top" and (pairs := self.value * (n_targets - self.value)) > MAX_PAIRS:
            raise InputError(f"the goal {self} has {pairs:,} pairs; the limit is {MAX_PAIRS:,}")

    def n_claims(self, n_targets: int) -> int:
        """How many claims an answer makes. `pairs` lists them."""
        if self.kind == "top":
            return int(self.value * (n_targets - self.value))
        return n_targets if self.kind == "above" else n_targets - 1

    def answer(self, values: Floats) -> Answer:
        """The answer if the `(T,)` targets had these values."""
        return self.answers(self.chosen(values)[None])[0]

    def chosen(self, values: Floats) -> Bools:
        """`(T,)` which targets the answer would name, for `(T,)` values with any leading axes."""
        if self.kind in ("best", "each"):
            return np.arange(values.shape[-1]) == values.argmax(axis=-1)[..., None]
        if self.kind == "top":
            places = (-values).argsort(axis=-1, kind="stable").argsort(axis=-1)
            return places < self.value
        bar = values[..., self.value, None] if self.kind == "beats" else self.value
        return values > bar

    def answers(self, chosen: Bools) -> list[Answer]:
        """The answer that each row of `(n, T)` chosen targets stands for."""
        if self.kind == "best":
            return list(chosen.argmax(axis=-1).tolist())
        if self.kind == "each":
            return [tuple(row) for row in chosen.argmax(axis=-1).tolist()]
        return [tuple(np.flatnonzero(row).tolist()) for row in chosen]

    def pairs(self, answer: Answer, n_targets: int) -> tuple[Ints, Ints]:
        """What `answer` claims: that each target in the first array is at least as good as the one
        in the second. The index `n_targets` stands for the value `v` of `above(v)`."""
        chosen = np.zeros(n_targets, dtype=bool)
        chosen[np.array(answer, dtype=np.int64)] = True
        return self.pairs_of(chosen)

    def pairs_of(self, chosen: Bools) -> tuple[Ints, Ints]:
        """`pairs`, for `(T,)` chosen targets with any leading axes."""
        n_targets = chosen.shape[-1]
        if self.kind in ("best", "top"):
            size = int(chosen.sum(axis=-1).max())
            chosen_first = (~chosen).argsort(axis=-1, kind="stable")
            inside, outside = np.divmod(np.arange(size * (n_targets - size)), n_targets - size)
            return chosen_first[..., inside], chosen_first[..., size + outside]
        bar = self.value if self.kind == "beats" else n_targets
        each = np.flatnonzero(np.arange(n_targets) != bar)
        return np.where(chosen[..., each], each, bar), np.where(chosen[..., each], bar, each)

    def claims(self, answer: Answer, targets: Floats) -> tuple[Floats, Floats]:
        """`(m, d)` directions and `(m,)` levels: `answer` is right if `directions @ θ ≥ levels`."""
        return self.claims_of(*self.pairs(answer, len(targets)), targets)

    def claims_of(self, ahead: Ints, behind: Ints, targets: Floats) -> tuple[Floats, Floats]:
        """`claims`, for `(m,)` pairs and `(T, d)` targets with the same leading axes."""
        *leading, n_targets, d = targets.shape
        # The value of `above(v)` acts as one more target, whose direction is zero.
        padded = np.concatenate([targets, np.zeros((*leading, 1, d))], axis=-2).reshape(-1, d)
        first_rows = np.arange(0, len(padded), n_targets + 1).reshape(*leading, 1)
        directions = padded[first_rows + ahead] - padded[first_rows + behind]
        values = np.zeros(n_targets + 1)
        values[n_targets] = self.value if self.kind == "above" else 0.0
        return directions, values[behind] - values[ahead]
