"""What every trial of a run shares."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from cpet_gym import Instance, Problem
from cpet_gym.model.costs import checked_costs
from cpet_gym.model.goals import Goal
from cpet_gym.support import checks
from cpet_gym.support.errors import InputError

Form: TypeAlias = Literal["confidence", "budget", "return"]


@dataclass(frozen=True)
class Settings:
    """What every trial of a run shares. Each field is an argument of `evaluate`."""

    delta: float = 0.1
    seed: int = 0
    budget: int | None = None
    hide_gamma: bool = False
    checkpoints: tuple[int, ...] = ()
    goal: str = "best"
    batches: int | None = None
    pull_cost: float = 0.0
    cut_off: int | None = None
    costs: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.checkpoints, Iterable):
            raise InputError(f"checkpoints must be a list of sample counts, not {self.checkpoints}")
        points = {checks.integer("a checkpoint", point, 1) for point in self.checkpoints}
        self.__dict__.update(
            delta=checks.delta(self.delta),
            seed=checks.integer("seed", self.seed, 0, 2**128),
            budget=None if self.budget is None else checks.integer("budget", self.budget, 1),
            hide_gamma=checks.flag("hide_gamma", self.hide_gamma),
            checkpoints=tuple(sorted(points)),
            goal=str(Goal.parse(self.goal)),
            batches=None if self.batches is None else checks.integer("batches", self.batches, 1),
            pull_cost=checks.number("pull_cost", self.pull_cost, 0, 1),
            cut_off=None if self.cut_off is None else checks.integer("cut_off", self.cut_off, 1),
            costs=None if self.costs is None else tuple(checked_costs(self.costs).tolist()),
        )
        if points and self.batches:
            raise InputError(
                "give checkpoints or a limit on batches, not both: a checkpoint cuts a batch in "
                "two, which would give the agent one more look"
            )

    @property
    def form(self) -> Form:
        """What the run is scored by: samples at fixed confidence, accuracy, or return."""
        if self.pull_cost:
            return "return"
        return "confidence" if self.budget is None else "budget"

    def problem(self, instance: Instance) -> Problem:
        """What an agent is told about `instance` in this run."""
        limits = self.pull_cost, self.batches, self.costs
        return instance.problem(self.delta, self.budget, self.hide_gamma, self.goal, *limits)
