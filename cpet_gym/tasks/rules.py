"""The rules of the identification task that a player knows. Agents and environments share them."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, Self

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from cpet_gym.envs.base import checked_action
from cpet_gym.model.costs import checked_costs
from cpet_gym.model.problem import Problem
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats, Ints, stack_rows, take_rows
from cpet_gym.support.errors import InputError, NotApplicableError
from cpet_gym.support.limits import MAX_BLOCKS, MAX_SEGMENTS
from cpet_gym.tasks.estimator import Comparisons, Standing, at, estimate, estimate_for_everyone
from cpet_gym.tasks.observation import Observation, observation_parts, observe
from cpet_gym.tasks.rows import LAYOUTS, observe_rows

OBSERVATION_VERSIONS = (1, *LAYOUTS)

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

    def index(self, action: Any) -> int:
        """`action` as an `int`, if the task has it."""
        return checked_action(action, self.n_actions)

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

    def observe(self, standing: Standing, partner: Any = None) -> Observation:
        """What a policy sees of `standing`. Under drift, `partner` is the latest action."""
        if self.observation_version == 1:
            return observe(standing, self.budget, self.pulls_per_action)
        columns = LAYOUTS[self.observation_version]
        costs = None if self.costs is None else np.array(self.costs)
        rows = observe_rows(
            standing, columns, self.budget, self.pulls_per_action, self.pull_cost, costs, partner
        )
        return rows.reshape(*rows.shape[:-2], -1)

    def draw_blocks(self, rng: np.random.Generator, shares: Floats) -> NDArray[np.int8]:
        """`(n_steps + 1,)` the segment of each step's users, for `(S,)` shares or `(n, S)`."""
        draws = rng.random((*shares.shape[:-1], self.n_steps + 1, 1))
        return (draws >= shares.cumsum(axis=-1)[..., None, :-1]).sum(axis=-1, dtype=np.int8)


def _segments_and_costs(problem: Problem) -> dict[str, Any]:
    segments = 0 if problem.segments is None else len(problem.segments)
    return {"n_segments": segments, "costs": problem.costs}


def _at_least(pulls: float, budget: int, rules: dict[str, Any]) -> int:
    return min(max(math.ceil(pulls), 2 if rules["drifts"] else 1), budget)


class Grant(NamedTuple):
    """The pulls that an action stands for. They have one side, or under drift two.

    Attributes:
        instruments: The chosen one, and then any partner. With segments, instrument `k` of segment
            `s` is number `s·K + k`.
        sizes: The pulls of each.
    """

    instruments: tuple[Any, ...]
    sizes: tuple[Any, ...]

    def table(self, task: Task) -> Ints:
        """The same pulls by instrument: `(K,)`, or with segments `(S, K)`."""
        plays, shape = self.sizes[0].shape, task.counts_shape
        counts = np.zeros((*plays, math.prod(shape)), dtype=np.int64)
        each_play = [np.arange(size) for size in plays]
        for instrument, size in zip(self.instruments, self.sizes, strict=True):
            counts[*each_play, instrument] += size
        return counts.reshape(plays + shape)


@dataclass(eq=False)
class Episode:
    """One play of a task, as its player knows it. Every array may have a leading axis of plays.

    Attributes:
        targets: `(T, d)`.
        arms: `(K, d)` mean treatments, or with segments `(S, K, d)`. None when Γ is hidden.
        shares, blocks: With segments, their `(S,)` shares of the users, and `Task.draw_blocks`.
        seen: All pulls so far.
        spent: Their number, up to the budget.
        comparisons: Under drift, the same pulls batch by batch.
        partner: Under drift, the instrument that shares the next action's pulls: the one chosen
            last. At first, and without drift, it is instrument 0.
    """

    task: Task
    targets: Floats
    arms: Floats | None
    shares: Any
    blocks: Any
    seen: Batch
    spent: Any
    comparisons: Comparisons | None
    partner: Any
    _evidence: Standing | None = field(default=None, init=False)  # `replace` leaves it out.

    @classmethod
    def start(
        cls, task: Task, targets: Floats, arms: Floats | None, shares: Any, blocks: Any
    ) -> Self:
        """An episode before its first pull. If the task hides Γ, it does not keep `arms`."""
        plays = targets.shape[:-2]
        seen = cls._no_pulls(task, plays)
        return cls(
            task=task,
            targets=targets,
            arms=None if task.hide_gamma else arms,
            shares=shares,
            blocks=blocks,
            seen=seen,
            spent=np.zeros(plays, dtype=np.int64),
            comparisons=Comparisons.of(seen) if task.drifts else None,
            partner=np.zeros(plays, dtype=np.int64),
        )

    @staticmethod
    def _no_pulls(task: Task, plays: tuple[int, ...]) -> Batch:
        return Batch.empty(task.n_instruments, task.dimension, plays + task.counts_shape[:-1])

    @classmethod
    def on(cls, task: Task, problem: Problem, rng: np.random.Generator | None = None) -> Self:
        """An agent's episode on `problem`. With segments, `rng` draws those of its steps."""
        arms = None if problem.gamma is None else problem.instruments @ problem.gamma
        shares, blocks = problem.segments, None
        if task.n_segments and shares is not None:
            blocks = task.draw_blocks(np.random.default_rng(rng), shares)
        # In row order, as a stack has them, since the order affects rounding.
        return cls.start(task, np.ascontiguousarray(problem.targets), arms, shares, blocks)

    @staticmethod
    def stack(episodes: Sequence[Episode]) -> Episode:
        """These plays of one task, as one."""
        return stack_rows([replace(each) for each in episodes])

    def take(self, rows: Ints) -> Self:
        """A copy of these plays of a stack."""
        return take_rows(replace(self), rows)

    @property
    def is_stack(self) -> bool:
        """Whether there is a leading axis of plays."""
        return self.targets.ndim > 2

    @property
    def remaining(self) -> Any:
        """Pulls left in the budget."""
        return self.task.budget - self.spent

    @property
    def segment(self) -> Any:
        """With segments, that of the next action's users."""
        steps = -(-self.spent // self.task.pulls_per_action)
        return at(self.blocks, steps).astype(np.int64)

    def grant(self, action: Any, idle: Any = np.False_) -> Grant:
        """The pulls that a valid action stands for: none for the stop action, or where `idle`."""
        task = self.task
        is_pull = ~idle & (action < task.n_instruments)
        size = np.minimum(task.pulls_per_action, self.remaining) * is_pull
        chosen = action * is_pull  # The stop action becomes no pulls of instrument 0.
        if task.n_segments:
            chosen = chosen + task.n_instruments * self.segment
        if not task.drifts:
            return Grant((chosen,), (size,))
        half = size // 2 * (chosen != self.partner)
        return Grant((chosen, self.partner), (size - half, half))

    def add(self, batch: Batch) -> None:
        """Take in more pulls."""
        self.seen += batch
        self._move_on(batch.counts.sum(axis=(-2, -1) if self.task.n_segments else -1))
        if self.task.drifts:
            self._compare(batch)

    def _move_on(self, pulls: Any) -> None:
        self.spent = np.minimum(self.spent + pulls, self.task.budget)
        self._evidence = None

    def _compare(self, batch: Batch) -> None:
        """Keep the comparisons within a batch. Its new instrument, if any, is the next partner."""
        assert self.comparisons is not None
        self.comparisons += Comparisons.of(batch)
        others = batch.counts * (np.arange(self.task.n_instruments) != self.partner[..., None])
        self.partner = np.where(others.any(axis=-1), others.argmax(axis=-1), self.partner)

    @property
    def evidence(self) -> Standing:
        """The estimate from the pulls so far."""
        if self._evidence is None:
            self._evidence = self.evidence_with(None)
        return self._evidence

    def evidence_with(self, pending: Batch | None) -> Standing:
        """The estimate if the pulls in `pending` are counted too."""
        batch, comparisons = self.seen, self.comparisons
        if pending is not None:
            batch += pending
            if comparisons is not None:
                comparisons += Comparisons.of(pending)
        if self.task.n_segments:
            return estimate_for_everyone(batch, self.targets, self.arms, self.shares, self.segment)
        return estimate(batch, self.targets, self.arms, comparisons)

    def observation(self) -> Observation:
        """What the policy sees."""
        return self.task.observe(self.evidence, self.partner if self.task.drifts else None)
