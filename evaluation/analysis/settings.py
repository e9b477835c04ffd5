"""The choices that an analysis is made under."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agents.inference.rare_users import RAREST
from agents.inference.stopping import Rule
from agents.inference.thresholds import AnyTime, Boundary, OneLook
from cpet_gym import Goal
from cpet_gym.files.columns.labels import label
from cpet_gym.files.messages import shown
from cpet_gym.model.costs import checked_costs, prices
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats
from cpet_gym.support.errors import InputError
from cpet_gym.support.literals import named_numbers

OVERSHOOT = 1.1
"""A log may pass its horizon by this factor, as a last batch often does."""


@dataclass(frozen=True)
class Settings:
    """Checked values of the arguments of `analyze` that have these names.

    `costs` is by the encouragements' labels.
    """

    minimize: bool = False
    delta: float = 0.1
    tolerance: float = 0.0
    burn_in: int | None = None
    rarest: float = RAREST
    horizon: int | None = None
    final: bool = False
    min_share: float | None = None
    costs: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "minimize": checks.flag("minimize", self.minimize),
            "delta": checks.delta(self.delta),
            "tolerance": checks.number("tolerance", self.tolerance, 0),
            "rarest": checks.number("rarest", self.rarest, 1e-9, 1),
            "final": checks.flag("final", self.final),
        }
        if self.burn_in is not None:
            checked["burn_in"] = checks.integer("burn_in", self.burn_in, 2, 10**10)
        if self.horizon is not None:
            checked["horizon"] = checks.integer("horizon", self.horizon, 2)
        if self.min_share is not None:
            checked["min_share"] = checks.number("min_share", self.min_share, 0, 0.5)
        self.__dict__.update(checked)

    @property
    def sign(self) -> float:
        """Turns an outcome into one of which more is better."""
        return -1.0 if self.minimize else 1.0

    @property
    def rule(self) -> Rule:
        """The stopping rule for the best treatment."""
        return Rule(Goal(), self.delta, self.tolerance, self.rarest, self.burn_in, self.final)

    def with_costs(self, costs: Any, labels: Sequence[str]) -> Settings:
        """These settings, with a user's `costs` for the encouragements that have these labels."""
        if costs is None:
            return self
        if isinstance(costs, Mapping):
            costs = {label(name): cost for name, cost in costs.items()}
        table = checked_costs(costs, labels).tolist()
        return replace(self, costs=dict(zip(labels, table, strict=True)))

    def prices(self, labels: Sequence[str]) -> Floats | None:
        """`(K,)` what a design takes these encouragements to cost. None without costs."""
        costs = np.array([self.costs[name] for name in labels] if self.costs else [0.0])
        return prices(costs) if costs.any() else None

    def boundary(self, users: Any, growth: Any = 0.0) -> Boundary:
        """The thresholds at `users`. `growth` is for a simulation that passes over some looks."""
        if self.final:
            return OneLook(share=0.5)  # Two-sided, as an interval of 1 − δ is.
        horizon = float(self.horizon or math.inf)
        return AnyTime(np.minimum(users, horizon), growth, horizon)

    def level(self, users: int, choices: int) -> float:
        """The squared z-score that counts as evidence, for the best of `choices` at `users`."""
        delta = self.rule.even_delta(max(choices - 1, 1))
        return self.boundary(float(users)).at(np.array([delta])).item()

    def remaining(self, users: int) -> float:
        """How many more users there can be."""
        if self.final:
            return 0
        return math.inf if self.horizon is None else max(self.horizon - users, 0)

    def check_horizon(self, users: int) -> None:
        """Refuse a log that has run well past its horizon."""
        if self.horizon is not None and users > OVERSHOOT * self.horizon:
            raise InputError(
                f"the log has {users:,} users, well past the horizon of {self.horizon:,}, so the "
                "narrower intervals no longer hold. Leave out --horizon."
            )


def parse_entries(name: str, value: Any, example: str) -> dict[str, Any]:
    """A value for each of two or more encouragements, from a mapping or from text.

    >>> parse_entries("uptake", "mail, then call=60%, none=0.2", "")
    {'mail, then call': 0.6, 'none': 0.2}
    """
    try:
        pairs = list(value.items()) if isinstance(value, Mapping) else named_numbers(value)
    except (TypeError, ValueError):
        pairs = []
    entries = {label(key): entry for key, entry in pairs}
    if len(entries) < max(len(pairs), 2) or "" in entries:
        raise InputError(
            f"{name} must give each encouragement once, as in {example!r}, not {shown(value)}"
        )
    return entries


def parse_split(planned: Any) -> dict[str, float]:
    """A split of users, from a mapping or from text.

    >>> parse_split("mail=1, none=3")
    {'mail': 0.25, 'none': 0.75}
    """
    shares = {
        name: checks.number(f"the planned share of {name!r}", share, 0, strict=True)
        for name, share in parse_entries("planned", planned, "mail=1,none=1").items()
    }
    return {name: share / sum(shares.values()) for name, share in shares.items()}
