"""What every player of the identification task shares, and the two hand-written ones.

`round-robin` is the policy to beat, and `greedy` the rule that a trained policy should match.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from agents.inference.model import check_level_free
from agents.interface.lockstep import StackingAgent
from cpet_gym.model.costs import FREE_PRICE
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Ints, by_trial, stack_rows, take_rows
from cpet_gym.support.errors import InputError, NotApplicableError, ProtocolError
from cpet_gym.tasks.episode import Play, RawEpisode, record_of
from cpet_gym.tasks.rows import LAYOUTS
from cpet_gym.tasks.rules import SEGMENTS_VERSION, Task


class TaskAgent(StackingAgent):
    """Spends the whole budget, then recommends what the task's estimator does.

    Attributes:
        episode: The task's own record of the pulls, which also builds the observation.
    """

    def start(self) -> None:
        task = self.choose_task()
        self.episode: Any = record_of(task).on(task, self.problem, self.rng)
        if task.drifts and not isinstance(self.episode, RawEpisode):
            try:
                check_level_free(self.problem, self._title)
            except NotApplicableError as error:
                # These agents have no option `drift` for the message to point to.
                raise NotApplicableError(str(error).partition(", or pass drift")[0]) from None

    @abstractmethod
    def choose_task(self) -> Task:
        """The task to play on `self.problem`."""

    def learn(self, batch: Batch) -> None:
        self.episode.add(batch)
        self.done = not np.any(self.episode.remaining)

    def recommend(self) -> int:
        return self._answers(self.pending)

    def stack_key(self) -> Hashable | None:
        key = super().stack_key()
        return None if key is None else (key, self.episode.task)

    def _join(self, agents: Sequence[Any]) -> None:
        self.episode = Play.stack([agent.episode for agent in agents])

    def _keep(self, rows: Ints) -> None:
        self.episode = self.episode.take(rows)

    def _answers(self, pending: Batch | None) -> Any:
        if pending is None:
            return self.episode.evidence.leader
        return self.episode.evidence_with(pending).leader


class Player(TaskAgent):
    """Plays the task action by action, as its environment would have it. Write `act`.

    Attributes:
        named: Its latest answer, where the task lets it give one. Otherwise None.
    """

    _next: Ints | None
    named: Any

    @abstractmethod
    def act(self, observation: np.ndarray) -> Any:
        """The action for this observation: an instrument, or `K` to stop.

        A player in lockstep gets a row for each trial, and gives an action for each.
        """

    def start(self) -> None:
        super().start()
        self.named = 0 if isinstance(self.episode, RawEpisode) else None
        self._look_ahead()

    def plan(self) -> Ints:
        return self._decide() if self._next is None else self._next

    def learn(self, batch: Batch) -> None:
        super().learn(batch)
        self._look_ahead()

    def _join(self, agents: Sequence[Any]) -> None:
        super()._join(agents)
        self._next = stack_rows([agent._next for agent in agents])
        self.named = None if self.named is None else np.array([agent.named for agent in agents])

    def _keep(self, rows: Ints) -> None:
        super()._keep(rows)
        self._next, self.named = take_rows(self._next, rows), take_rows(self.named, rows)

    def _answers(self, pending: Batch | None) -> Any:
        return super()._answers(pending) if self.named is None else self.named

    def _task_with_rows(self, pulls_per_action: int | None) -> Task:
        """The task on `self.problem` with rows. They show any costs, if it `handles_segments`."""
        budget = self._budget()
        if pulls_per_action is not None:
            pulls_per_action = min(checks.integer("pulls_per_action", pulls_per_action, 1), budget)
        shows_costs = self.handles_segments and self.problem.costs is not None
        version = SEGMENTS_VERSION if shows_costs else 2
        task = Task.on(self.problem, budget, pulls_per_action, observation_version=version)
        actions, batches = math.ceil(budget / task.pulls_per_action), self.problem.batches
        if batches is not None and batches < actions:
            raise NotApplicableError(
                f"{self._title} pulls one instrument in each batch and needs {actions:,}, but "
                f"batches are limited to {batches:,}. residual-horizon spreads each batch"
            )
        return task

    def _look_ahead(self) -> None:
        """An agent must say that it is done before it is asked for pulls, and so its answer."""
        self._next = None
        if self.named is not None or (self.episode.task.stop and not self.done):
            self._next = self._decide()
            stops: Any = (
                by_trial(self._next) == 0 if self.episode.is_stack else not self._next.any()
            )
            self.done = stops

    def _decide(self) -> Ints:
        episode, task = self.episode, self.episode.task
        action = self.act(episode.observation())
        try:
            move = task.moves(action, len(action)) if episode.is_stack else task.move(action)
        except InputError as error:
            raise ProtocolError(f"the policy's {error}") from None
        self.named = move.answer
        return task.grant(episode, move.choice).table(task)


def plays_blocks(agent: object) -> bool:
    """Whether each of the agent's batches is for one segment's users, as a step of a task is.

    Its episode draws that segment at random. An agent that plans its own batches could choose it.
    """
    if not (isinstance(agent, Player) and agent.episode.task.n_segments):
        return False
    return type(agent).plan is Player.plan and type(agent).propose is Player.propose


@dataclass(eq=False)
class RoundRobin(TaskAgent):
    """Fixed budget: equal pulls of every instrument, with the identification task's estimator."""

    name = "round-robin"
    stacks = True
    needs_budget: ClassVar[bool] = True
    handles_segments = True

    def choose_task(self) -> Task:
        return Task.on(self.problem, self._budget())

    def plan(self) -> Ints:
        shape = self.problem.counts_shape
        each, spare = divmod(np.max(self.episode.remaining), math.prod(shape))
        return each + (np.arange(math.prod(shape), dtype=np.int64) < spare).reshape(shape)


@dataclass(eq=False)
class Greedy(Player):
    """Fixed budget: pulls what most narrows the doubtful gaps, and stops once pulls cost too much.

    It plays the identification task from the observation's rows. With Γ hidden it first tries each
    instrument once, in each segment. It stops before the budget only where pulls have a cost, and
    then claims no error rate. `benchmarks/tune_greedy.py` chose the defaults.

    Args:
        optimism: The weight of a bonus for instruments whose uptake is still uncertain.
        impatience: It stops when the chance of a wrong answer falls below this many times the
            cost of the pulls so far, which is also the cost of doubling what it knows.
        pulls_per_action: By default, as many as give four actions for each instrument.
        thrift: With costs, an instrument's gain is divided by this power of its cost. At 0.5 that
            ranks them by the variance that they remove for the money.
    """

    name = "greedy"
    stacks = True
    needs_budget: ClassVar[bool] = True
    handles_segments = True

    optimism: float = 0.5
    impatience: float = 1.4
    pulls_per_action: int | None = None
    thrift: float = 0.5

    def __post_init__(self) -> None:
        checks.number("optimism", self.optimism, 0, 1e6)
        checks.number("impatience", self.impatience, 0, 1e6)
        checks.number("thrift", self.thrift, 0, 10)

    def choose_task(self) -> Task:
        return self._task_with_rows(self.pulls_per_action)

    def act(self, observation: np.ndarray) -> Any:
        task = self.episode.task
        actions = self.actions(observation, task.stop, task.observation_version)
        return actions if actions.ndim else int(actions)

    def actions(self, observations: np.ndarray, stop: bool = False, version: int = 2) -> Any:
        """The action for one observation, or for each of a batch.

        Args:
            stop: Whether there is a stop action.
            version: That of the observation.
        """
        columns = LAYOUTS[version]
        rows = observations.reshape(*observations.shape[:-1], -1, columns.width)
        seen = dict(zip(columns.names, np.moveaxis(rows, -1, 0), strict=True))
        untried = (seen["pulls"] == 0) * seen["hidden"]
        scores = seen["gain"] + self.optimism * seen["blur"] + (2 + self.optimism) * untried
        if "cost" in seen:
            over_mean_cost = seen["cost"] / np.maximum(1 - seen["cost"], FREE_PRICE)
            scores = scores / np.maximum(over_mean_cost, FREE_PRICE) ** self.thrift
        best = np.where(seen["partner"], -1, scores).argmax(axis=-1)
        sure = seen["risk"][..., 0] < self.impatience * seen["paid"][..., 0] ** 2
        return np.where(sure, rows.shape[-2], best) if stop else best
