"""One agent on one case, in the form that an engine runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from cpet_gym.support.errors import InputError
from evaluation.engines.packing import pack
from evaluation.inputs.agents import Contender
from evaluation.inputs.environments import Scenario
from evaluation.running.trials import attempt_trials
from evaluation.scores.records import Outcome
from evaluation.scores.results import Settings


@dataclass(frozen=True)
class Workload:
    """What all jobs of one agent on one case share."""

    scenario: Scenario
    contender: Contender
    settings: Settings
    keep_going: bool

    @property
    def name(self) -> str:
        """The agent's name."""
        return self.contender.name

    def run(self, numbers: Sequence[int]) -> list[Outcome]:
        """The outcomes of the trials with these numbers."""
        return attempt_trials(
            self.scenario, self.contender, self.settings, numbers, self.keep_going
        )

    @cached_property
    def packed(self) -> bytes:
        """The workload for another process. The user's own code and data travel by value."""
        try:
            return pack(self)
        except Exception as error:
            raise InputError(
                f"{self.contender.name} on {self.scenario.name} cannot be sent to a worker: "
                f"{error}. Pass the agent's class, not an object, or run with one job"
            ) from error
