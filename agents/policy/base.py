"""What every player of the identification task shares."""

from __future__ import annotations

from abc import abstractmethod

from agents.interface.base import BatchAgent
from cpet_gym.stats.batch import Batch
from cpet_gym.support.errors import NotApplicableError
from cpet_gym.tasks.rules import Episode, Task


class TaskAgent(BatchAgent):
    """Spends the whole budget, then recommends what the task's estimator does.

    Attributes:
        episode: The task's own record of the pulls, which also builds the observation.
    """

    def start(self) -> None:
        self.episode = Episode(self.choose_task(), self.problem)

    @abstractmethod
    def choose_task(self) -> Task:
        """The task to play on `self.problem`."""

    def learn(self, batch: Batch) -> None:
        self.episode.add(batch)
        self.done = not self.episode.remaining

    def recommend(self) -> int:
        if self.pending is None:
            return self.episode.evidence.leader
        return self.episode.evidence_with(self.pending).leader

    def _budget(self) -> int:
        if self.problem.budget is None:
            raise NotApplicableError(f"{self._title} needs a budget (--budget N)")
        return self.problem.budget
