"""The rules of the identification task, shared by its environment and by agents that play it."""

from __future__ import annotations

import copy
import math
import operator
import reprlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from cpet_gym.model.problem import Problem
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Bools, Floats, Ints, stack_rows, take_rows
from cpet_gym.support.errors import InputError
from cpet_gym.tasks.comparisons import Comparisons
from cpet_gym.tasks.observation import OBSERVATION_VERSIONS, Standing, observation_parts
from cpet_gym.tasks.rows import COLUMNS, observe_rows

ACTIONS_PER_INSTRUMENT = 4
"""Without `pulls_per_action`, an episode has this many actions for each instrument."""

_STAMP = "cpet_task"
_OPTIONAL = ("stop", "pull_cost", "drifts")


@dataclass(frozen=True)
class Task:
    """All that a policy must agree on with the environment that trained it.

    Attributes:
        n_instruments: `K`.
        n_targets: `T`.
        dimension: `d`.
        budget: Pulls in an episode.
        pulls_per_action: Pulls of the chosen instrument in one step. The last may have fewer.
        hide_gamma: Whether the estimator and the observation go without Γ.
        observation_version: Which definition of the observation applies: 1 or 2.
        stop: Whether there is a last action, `K`, that ends the episode with the current answer.
        pull_cost: What each pull takes from the return, where a right answer gives 1.
        drifts: Whether the world may move. Each action then splits its pulls between the chosen
            instrument and the one chosen before it, and the estimator compares only those two.
    """

    n_instruments: int
    n_targets: int
    dimension: int
    budget: int
    pulls_per_action: int
    hide_gamma: bool = False
    observation_version: int = 1
    stop: bool = False
    pull_cost: float = 0.0
    drifts: bool = False

    def __post_init__(self) -> None:
        for name in ("n_instruments", "n_targets", "dimension", "budget", "observation_version"):
            self.__dict__[name] = checks.integer(name, getattr(self, name), 1)
        self.__dict__.update(
            pulls_per_action=checks.integer(
                "pulls_per_action", self.pulls_per_action, 1, self.budget
            ),
            pull_cost=checks.number("pull_cost", self.pull_cost, 0),
        )
        for name in ("hide_gamma", "stop", "drifts"):
            self.__dict__[name] = checks.flag(name, getattr(self, name))
        if self.drifts and self.pulls_per_action < min(2, self.budget):
            raise InputError(
                "under drift an action compares two instruments, so pulls_per_action must be at "
                "least 2"
            )
        if self.observation_version not in OBSERVATION_VERSIONS:
            raise InputError(
                f"observation version {self.observation_version} is newer than this cpet-gym, "
                f"which knows up to {max(OBSERVATION_VERSIONS)}: upgrade cpet-gym"
            )

    @classmethod
    def on(
        cls, problem: Problem, budget: int, pulls_per_action: int | None = None, **rules: Any
    ) -> Task:
        """The task of spending `budget` on `problem`.

        Args:
            rules: Any of `observation_version`, `stop`, `pull_cost` and `drifts`. The last two
                follow the problem by default, and there is a stop action if pulls have a cost.
        """
        size, budget = problem.n_instruments, checks.integer("budget", budget, 1)
        cost = problem.pull_cost
        rules = {"pull_cost": cost, "stop": cost > 0, "drifts": problem.drifts} | rules
        if pulls_per_action is None:
            pulls_per_action = _at_least(budget / (ACTIONS_PER_INSTRUMENT * size), budget, rules)
        shape = size, problem.n_targets, problem.dimension
        return cls(*shape, budget, pulls_per_action, problem.gamma is None, **rules)

    def fitted(self, problem: Problem) -> Task:
        """These rules at `problem`'s size and budget, with as many actions for each instrument."""
        size = problem.n_instruments
        budget = problem.budget or -(-self.budget * size // self.n_instruments)
        pulls = -(-self.pulls_per_action * budget * self.n_instruments // (self.budget * size))
        return replace(
            self,
            n_instruments=size,
            n_targets=problem.n_targets,
            dimension=problem.dimension,
            budget=budget,
            pulls_per_action=_at_least(pulls, budget, vars(self)),
        )

    @classmethod
    def from_settings(cls, settings: Any) -> Task:
        """The task that `settings()` described."""
        if not isinstance(settings, dict):
            raise InputError(f"a task's settings must be a table, not {reprlib.repr(settings)}")
        return checks.call(cls, settings, "the task")

    @classmethod
    def from_space(cls, space: Any) -> Task | None:
        """The task that made this observation space, or None if none did."""
        settings = getattr(space, _STAMP, None)
        return None if settings is None else cls.from_settings(settings)

    def settings(self) -> dict[str, Any]:
        """The fields, as plain values. `stop`, `pull_cost` and `drifts` appear only when set."""
        return {key: value for key, value in asdict(self).items() if value or key not in _OPTIONAL}

    @property
    def shape(self) -> tuple[int, int, int]:
        """`(K, T, d)`."""
        return self.n_instruments, self.n_targets, self.dimension

    @property
    def parts(self) -> dict[str, slice]:
        """Where each named part lies in the observation. In version 2 a part is a column."""
        if self.observation_version == 1:
            return observation_parts(*self.shape)
        size = self.n_instruments * len(COLUMNS)
        return {name: slice(start, size, len(COLUMNS)) for start, name in enumerate(COLUMNS)}

    @property
    def n_actions(self) -> int:
        """`K`, and one more with the stop action."""
        return self.n_instruments + self.stop

    def action_space(self) -> gym.Space[Any]:
        """`Discrete(n_actions)`."""
        return gym.spaces.Discrete(self.n_actions)

    def observation_space(self) -> gym.Space[Any]:
        """A plain `Box` that also carries the settings.

        RL libraries save a model with its spaces, so even one that a user saved knows its task.
        """
        size = max(part.stop for part in self.parts.values())
        space = gym.spaces.Box(-1, 1, (size,), np.float32)
        setattr(space, _STAMP, self.settings())
        return space

    def observe(self, standing: Standing, partner: Any = None) -> NDArray[np.float32]:
        """What a policy sees of `standing`. Under drift, `partner` is the latest action."""
        if self.observation_version == 1:
            return standing.observation(self.budget, self.pulls_per_action)
        rows = observe_rows(standing, self.budget, self.pulls_per_action, self.pull_cost, partner)
        return rows.reshape(*rows.shape[:-2], -1)


def _at_least(pulls: float, budget: int, rules: dict[str, Any]) -> int:
    return min(max(math.ceil(pulls), 2 if rules["drifts"] else 1), budget)


class Layout(Protocol):
    """The part of a `Problem` that an episode needs."""

    @property
    def instruments(self) -> Floats: ...
    @property
    def targets(self) -> Floats: ...
    @property
    def gamma(self) -> Floats | None: ...


class Episode:
    """One play of a task, from the player's side: it holds a `Problem`'s geometry and the pulls.

    `Episode.stack` joins plays that have had equally many pulls. Every array, action and answer
    then has a leading axis of plays.

    Attributes:
        seen: All pulls so far.
        remaining: Pulls left in the budget.
        partner: Under drift, the instrument that shares the next action's pulls: the one chosen
            last, and at first instrument 0. None without drift.
    """

    _PER_PLAY = ("seen", "_targets", "_arms", "_comparisons")

    def __init__(self, task: Task, problem: Layout) -> None:
        gamma = None if task.hide_gamma else problem.gamma
        self._arms = None if gamma is None else problem.instruments @ gamma
        # In row order, as a stack has them, since the order affects rounding.
        self.task, self._targets = task, np.ascontiguousarray(problem.targets)
        self._instruments = np.arange(task.n_instruments)
        self._evidence: Standing | None = None
        self.seen = Batch.empty(task.n_instruments, task.dimension)
        self.remaining = task.budget
        self.partner: Any = 0 if task.drifts else None
        self._comparisons = Comparisons.of(self.seen) if task.drifts else None

    @staticmethod
    def stack(episodes: Sequence[Episode]) -> Episode:
        """These plays of one task, as one."""
        stacked = copy.copy(episodes[0])
        for name in Episode._PER_PLAY:
            setattr(stacked, name, stack_rows([getattr(episode, name) for episode in episodes]))
        if stacked.task.drifts:
            stacked.partner = np.array([episode.partner for episode in episodes])
        stacked._evidence = None
        return stacked

    def keep(self, rows: Ints) -> None:
        """Go on with only these plays of a stack."""
        for name in (*self._PER_PLAY, "partner"):
            setattr(self, name, take_rows(getattr(self, name), rows))
        self._evidence = None

    def index(self, action: Any) -> int:
        """`action` as an `int`, if the task has it."""
        try:
            index = operator.index(action)
        except TypeError:
            index = -1
        if not 0 <= index < self.task.n_actions:
            raise InputError(
                f"action must be a whole number from 0 to {self.task.n_actions - 1}, "
                f"not {reprlib.repr(action)}"
            )
        return index

    def counts(self, action: Any) -> Ints:
        """The pulls that `action` stands for: none, if it is the stop action."""
        is_stack = self.seen.counts.ndim > 1
        chosen = self._instruments == (action[:, None] if is_stack else self.index(action))
        pulls = min(self.task.pulls_per_action, self.remaining)
        if self.partner is None:
            return np.where(chosen, pulls, 0)
        shares = self._is_partner() & chosen.any(axis=-1, keepdims=True)
        return np.where(chosen, pulls - pulls // 2, 0) + np.where(shares, pulls // 2, 0)

    def _is_partner(self) -> Bools:
        return self._instruments == np.asarray(self.partner)[..., None]

    def add(self, batch: Batch) -> None:
        """Take in more pulls."""
        self.seen += batch
        self.remaining = max(self.remaining - batch.totals.item(0), 0)
        if self._comparisons is not None:
            self._comparisons += Comparisons.of(batch)
            others = np.where(self._is_partner(), 0, batch.counts)
            partner = np.where(others.any(axis=-1), others.argmax(axis=-1), self.partner)
            self.partner = partner if partner.ndim else int(partner)
        self._evidence = None

    @property
    def evidence(self) -> Standing:
        """The estimate from the pulls so far."""
        if self._evidence is None:
            self._evidence = self.evidence_with(None)
        return self._evidence

    def evidence_with(self, pending: Batch | None) -> Standing:
        """The estimate if the pulls in `pending` are counted too."""
        batch, comparisons = self.seen, self._comparisons
        if pending is not None:
            batch += pending
            if comparisons is not None:
                comparisons += Comparisons.of(pending)
        return Standing(batch, self._targets, self._arms, comparisons)

    def observation(self) -> NDArray[np.float32]:
        """What the policy sees."""
        return self.task.observe(self.evidence, self.partner)
