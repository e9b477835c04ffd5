"""What every player of the identification task shares."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from agents.inference.model import check_level_free
from agents.interface.stacking import StackingAgent
from cpet_gym.stats.batch import Batch
from cpet_gym.support import checks
from cpet_gym.support.arrays import Ints, by_trial, stack_rows, take_rows
from cpet_gym.support.errors import InputError, NotApplicableError, ProtocolError
from cpet_gym.tasks.rules import SEGMENTS_VERSION, Episode, Task


class TaskAgent(StackingAgent):
    """Spends the whole budget, then recommends what the task's estimator does.

    Attributes:
        episode: The task's own record of the pulls, which also builds the observation.
    """

    def start(self) -> None:
        self.episode = Episode.on(self.choose_task(), self.problem, self.rng)
        if self.episode.task.drifts:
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
        self.done = not self.episode.remaining.any()

    def recommend(self) -> int:
        return self._answers(self.pending)

    def stack_key(self) -> Hashable | None:
        key = super().stack_key()
        return None if key is None else (key, self.episode.task)

    def _join(self, agents: Sequence[Any]) -> None:
        self.episode = Episode.stack([agent.episode for agent in agents])

    def _keep(self, rows: Ints) -> None:
        self.episode = self.episode.take(rows)

    def _answers(self, pending: Batch | None) -> Any:
        if pending is None:
            return self.episode.evidence.leader
        return self.episode.evidence_with(pending).leader

    def _budget(self) -> int:
        if self.problem.budget is None:
            raise NotApplicableError(f"{self._title} needs a budget (--budget N)")
        return self.problem.budget


class Player(TaskAgent):
    """Plays the task action by action, as its environment would have it. Write `act`."""

    _next: Ints | None

    @abstractmethod
    def act(self, observation: np.ndarray) -> Any:
        """The action for this observation: an instrument, or `K` to stop.

        A built-in player in lockstep gets a row for each trial, and gives an action for each.
        """

    def start(self) -> None:
        super().start()
        self._look_ahead()

    def plan(self) -> Ints:
        return self._decide() if self._next is None else self._next

    def learn(self, batch: Batch) -> None:
        super().learn(batch)
        self._look_ahead()

    def _join(self, agents: Sequence[Any]) -> None:
        super()._join(agents)
        self._next = stack_rows([agent._next for agent in agents])

    def _keep(self, rows: Ints) -> None:
        super()._keep(rows)
        self._next = take_rows(self._next, rows)

    def _task_with_rows(self, pulls_per_action: int | None) -> Task:
        """The task on `self.problem` with rows. They show any costs, if it `handles_segments`."""
        budget = self._budget()
        if pulls_per_action is not None:
            pulls_per_action = min(checks.integer("pulls_per_action", pulls_per_action, 1), budget)
        shows_costs = self.handles_segments and self.problem.costs is not None
        version = SEGMENTS_VERSION if shows_costs else 2
        return Task.on(self.problem, budget, pulls_per_action, observation_version=version)

    def _look_ahead(self) -> None:
        """An agent must say that it is done before it is asked for pulls."""
        self._next = None
        if self.episode.task.stop and not self.done:
            self._next = self._decide()
            stops: Any = (
                by_trial(self._next) == 0 if self.episode.is_stack else not self._next.any()
            )
            self.done = stops

    def _decide(self) -> Ints:
        episode = self.episode
        action = self.act(episode.observation())
        if not episode.is_stack:
            try:
                action = episode.task.index(action)
            except InputError as error:
                raise ProtocolError(f"the policy's {error}") from None
        return episode.grant(action).table(episode.task)


def plays_blocks(agent: object) -> bool:
    """Whether each of the agent's batches is for one segment's users, as a step of a task is.

    Its episode draws that segment at random. An agent that plans its own batches could choose it.
    """
    if not (isinstance(agent, Player) and agent.episode.task.n_segments):
        return False
    return type(agent).plan is Player.plan and type(agent).propose is Player.propose
