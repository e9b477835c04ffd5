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

from cpet_gym.model.costs import checked_costs
from cpet_gym.model.problem import Problem
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Bools, Floats, Ints, stack_rows, take_rows
from cpet_gym.support.errors import InputError, NotApplicableError
from cpet_gym.support.limits import MAX_BLOCKS, MAX_SEGMENTS
from cpet_gym.tasks.comparisons import Comparisons
from cpet_gym.tasks.observation import OBSERVATION_VERSIONS, Standing, observation_parts
from cpet_gym.tasks.rows import LAYOUTS, observe_rows
from cpet_gym.tasks.segments import StandingOfEveryone, draw_blocks

ACTIONS_PER_INSTRUMENT = 4
"""Without `pulls_per_action`, an episode has this many actions for each instrument in each
segment."""

_STAMP = "cpet_task"
_OPTIONAL = ("stop", "pull_cost", "drifts", "n_segments", "costs")

SEGMENTS_VERSION = 3
"""The first version of the observation that can show segments and costs."""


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
        observation_version: Which definition of the observation applies: 1, 2 or 3.
        stop: Whether there is a last action, `K`, that ends the episode with the current answer.
        pull_cost: What each pull takes from the return, where a right answer gives 1.
        drifts: Whether the world may move. Each action then splits its pulls between the chosen
            instrument and the one chosen before it, and the estimator compares only those two.
        n_segments: `S`, or zero. Each action's users then come from one segment, drawn at random,
            and the answer is the best target for everyone.
        costs: What a pull of each instrument costs, in units of `pull_cost`. None: 1 for each.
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
    n_segments: int = 0
    costs: tuple[float, ...] | None = None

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
        self.__dict__["n_segments"] = checks.integer("n_segments", self.n_segments, 0, MAX_SEGMENTS)
        if self.costs is not None:
            labels = [f"z{number}" for number in range(self.n_instruments)]
            self.__dict__["costs"] = tuple(checked_costs(self.costs, labels).tolist())
        if self.n_segments and self.drifts:
            raise NotApplicableError("the identification task cannot have both segments and drift")
        if self.n_segments and self.n_steps > MAX_BLOCKS:
            raise InputError(
                f"a task with segments has at most {MAX_BLOCKS:,} steps, and this one has "
                f"{self.n_steps:,}: raise pulls_per_action"
            )
        if self.n_segments and self.observation_version < SEGMENTS_VERSION:
            raise InputError(f"a task with segments needs observation_version={SEGMENTS_VERSION}")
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
                The segments and the costs are the problem's. Segments raise the version to 3.
        """
        size, budget = problem.n_instruments, checks.integer("budget", budget, 1)
        cost = problem.pull_cost
        rules = {"pull_cost": cost, "stop": cost > 0, "drifts": problem.drifts} | rules
        rules |= _segments_and_costs(problem)
        if problem.segments is not None:
            version = checks.integer("observation_version", rules.get("observation_version", 1), 1)
            rules["observation_version"] = max(version, SEGMENTS_VERSION)
        if pulls_per_action is None:
            actions = ACTIONS_PER_INSTRUMENT * math.prod(problem.counts_shape)
            pulls_per_action = _at_least(budget / actions, budget, rules)
        shape = size, problem.n_targets, problem.dimension
        return cls(*shape, budget, pulls_per_action, problem.gamma is None, **rules)

    def fitted(self, problem: Problem) -> Task:
        """These rules at `problem`'s size and budget, with as many actions for each instrument."""
        size, own_size = math.prod(problem.counts_shape), math.prod(self.counts_shape)
        budget = problem.budget or -(-self.budget * size // own_size)
        pulls = -(-self.pulls_per_action * budget * own_size // (self.budget * size))
        knows_of_them = self.costs is not None or self.observation_version >= SEGMENTS_VERSION
        return replace(
            self,
            **(_segments_and_costs(problem) if knows_of_them else {}),
            n_instruments=problem.n_instruments,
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
        """The fields, as plain values. Those from `stop` on appear only when set."""
        fields = asdict(self) | {"costs": self.costs and list(self.costs)}
        return {key: value for key, value in fields.items() if value or key not in _OPTIONAL}

    @property
    def counts_shape(self) -> tuple[int, ...]:
        """`(K,)`, or with segments `(S, K)`."""
        size = self.n_instruments
        return (self.n_segments, size) if self.n_segments else (size,)

    @property
    def n_steps(self) -> int:
        """The actions that spend the whole budget."""
        return -(-self.budget // self.pulls_per_action)

    def cost_of(self, counts: Ints) -> Any:
        """What `(K,)` pulls cost, with any leading axes, in units of `pull_cost`."""
        return counts.sum(axis=-1) if self.costs is None else counts @ np.array(self.costs)

    @property
    def shape(self) -> tuple[int, int, int]:
        """`(K, T, d)`."""
        return self.n_instruments, self.n_targets, self.dimension

    @property
    def parts(self) -> dict[str, slice]:
        """Where each named part lies in the observation. From version 2 on, a part is a column."""
        if self.observation_version == 1:
            return observation_parts(*self.shape)
        columns = LAYOUTS[self.observation_version]
        size = self.n_instruments * columns.width
        return {name: slice(start, size, columns.width) for start, name in enumerate(columns.names)}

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
        rules = self.budget, self.pulls_per_action, self.pull_cost
        costs = None if self.costs is None else np.array(self.costs)
        rows = observe_rows(standing, *rules, partner, costs, self.observation_version)
        return rows.reshape(*rows.shape[:-2], -1)


def _segments_and_costs(problem: Problem) -> dict[str, Any]:
    segments = 0 if problem.segments is None else len(problem.segments)
    return {"n_segments": segments, "costs": problem.costs}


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

    Args:
        problem: With segments, a whole `Problem`.
        rng: With segments, it draws the segment of each action's users.

    Attributes:
        seen: All pulls so far.
        remaining: Pulls left in the budget.
        partner: Under drift, the instrument that shares the next action's pulls: the one chosen
            last, and at first instrument 0. None without drift.
    """

    _PER_PLAY = ("seen", "_targets", "_arms", "_comparisons", "_shares", "_blocks")

    def __init__(self, task: Task, problem: Layout, rng: np.random.Generator | None = None) -> None:
        gamma = None if task.hide_gamma else problem.gamma
        self._arms = None if gamma is None else problem.instruments @ gamma
        # In row order, as a stack has them, since the order affects rounding.
        self.task, self._targets = task, np.ascontiguousarray(problem.targets)
        self._instruments = np.arange(task.n_instruments)
        self._evidence: Standing | None = None
        self.seen = Batch.empty(task.n_instruments, task.dimension, task.counts_shape[:-1])
        self._shares: Any = None
        self._blocks: Any = None
        if task.n_segments:
            assert isinstance(problem, Problem)
            self._shares = problem.segments
            self._blocks = draw_blocks(np.random.default_rng(rng), self._shares, task.n_steps + 1)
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

    @property
    def is_stack(self) -> bool:
        """Whether there is a leading axis of plays."""
        return self.seen.counts.ndim > len(self.task.counts_shape)

    @property
    def segment(self) -> Any:
        """With segments, that of the next action's users."""
        steps = -((self.remaining - self.task.budget) // self.task.pulls_per_action)
        return self._blocks[..., steps]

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
        chosen = self._instruments == (action[:, None] if self.is_stack else self.index(action))
        pulls = min(self.task.pulls_per_action, self.remaining)
        if self.task.n_segments:
            has_arrived = np.arange(self.task.n_segments) == self.segment[..., None]
            chosen = has_arrived[..., None] & chosen[..., None, :]
        if self.partner is None:
            return np.where(chosen, pulls, 0)
        shares = self._is_partner() & chosen.any(axis=-1, keepdims=True)
        return np.where(chosen, pulls - pulls // 2, 0) + np.where(shares, pulls // 2, 0)

    def _is_partner(self) -> Bools:
        return self._instruments == np.asarray(self.partner)[..., None]

    def add(self, batch: Batch) -> None:
        """Take in more pulls."""
        self.seen += batch
        pulls = batch.counts[0] if self.is_stack else batch.counts
        self.remaining = max(self.remaining - int(pulls.sum()), 0)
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
        if self.task.n_segments:
            return StandingOfEveryone(batch, self._targets, self._arms, self._shares, self.segment)
        return Standing(batch, self._targets, self._arms, comparisons)

    def observation(self) -> NDArray[np.float32]:
        """What the policy sees."""
        return self.task.observe(self.evidence, self.partner)
