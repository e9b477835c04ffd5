"""A case is an environment with its settings. Check that agents fit it before any trial runs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from agents.design import rho_star
from cpet_gym import Instance
from cpet_gym.support.errors import InputError, NotApplicableError, ProtocolError
from evaluation.inputs.agents import Contender
from evaluation.inputs.environments import Scenario, instance_of
from evaluation.inputs.seeds import trial_seeds
from evaluation.running.loop import prepare
from evaluation.scores.results import Result, Settings
from evaluation.support.threads import one_thread


@dataclass(frozen=True)
class Case:
    """What every agent of a run is put through. A suite has many, and `evaluate` one."""

    name: str
    scenario: Scenario
    settings: Settings
    about: str = ""

    @cached_property
    def instance(self) -> Instance:
        """The instance of trial 0."""
        return instance_of(self.scenario.environment(trial_seeds(self.settings.seed, 0)[2]))

    @cached_property
    def design(self) -> tuple[tuple[str, float], ...]:
        """Each instrument's share under ρ*, where the case has one such design."""
        instance = self.instance
        if instance.tied or self.scenario.family is not None:
            return ()
        weights = rho_star(instance.arms, instance.targets, instance.theta).weights
        return tuple(zip(map(str, instance.instrument_labels), weights.tolist(), strict=True))

    def preflight(
        self, contender: Contender, keep_going: bool = False, may_decline: bool = False
    ) -> Result:
        """Reset the agent once, so that a misfit is refused before any work.

        Args:
            keep_going: Leave an exception that is not bad input for the trials to record.
            may_decline: Note that the agent does not apply here, in place of refusing the run.

        Returns:
            A result with no trials yet.
        """
        settings, built = self.settings, False
        with one_thread():
            result = Result(self.scenario.name, contender.name, settings, [], case=self.name)
            result = replace(result, about=self.about, design=self.design)
            problem = self.instance.problem(settings.delta, settings.budget, settings.hide_gamma)
            try:
                agent = contender.build()
                result, built = _declared(result, agent), True
                seed = trial_seeds(settings.seed, 0)[1]
                return _declared(result, prepare(contender, self.instance, problem, seed))
            except InputError as error:
                if not (may_decline and built) or isinstance(error, ProtocolError):
                    raise
                if isinstance(error, NotApplicableError):
                    return replace(result, not_applicable=str(error))
            except (Exception, SystemExit):
                if not keep_going:
                    raise
        return result


def _declared(result: Result, agent: object) -> Result:
    guarantee = str(getattr(agent, "guarantee", "none"))
    return replace(result, guarantee=guarantee, oracle=hasattr(agent, "reveal"))
