"""The run loop: one agent on one environment, until it stops or the budget ends."""

from __future__ import annotations

import re
import traceback
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from numbers import Real
from typing import cast

import numpy as np

from agents import Agent, SequentialAgent
from agents.design import apportion
from agents.interface.answers import check_goal, exhausted, read_answer
from cpet_gym import Instance, Problem
from cpet_gym.envs.sampler import MAX_STEPS, Sampler
from cpet_gym.model.goals import Answer
from cpet_gym.support import checks
from cpet_gym.support.errors import (
    InputError,
    NotApplicableError,
    NotIdentifiedError,
    ProtocolError,
)
from cpet_gym.support.limits import MAX_SAMPLES
from evaluation.inputs.agents import Contender
from evaluation.inputs.environments import Scenario, instance_of
from evaluation.inputs.seeds import trial_seeds
from evaluation.running import assumptions
from evaluation.scores.records import Failure, Outcome, Trial
from evaluation.scores.results import Settings
from evaluation.support.threads import one_thread
from evaluation.theory import truth
from evaluation.theory.floors import floor

MAX_BATCHES = 100_000
"""Batches in a trial without a budget."""

_LOOK_EVERY = 1.1
"""The recommendation is noted at the first batch's end after the samples grow by this factor."""


def prepare(contender: Contender, instance: Instance, problem: Problem, seed: int) -> Agent:
    """A fresh agent, reset on `problem`. Raises `NotApplicableError` if it cannot run there."""
    agent = contender.build()
    if problem.budget is None and getattr(agent, "needs_budget", False):
        raise NotApplicableError(
            f"{contender.name} never stops by itself, so it needs a budget (--budget N)"
        )
    check_goal(agent, contender.name, problem.goal)
    limited = problem.batches is not None and problem.batches < (problem.budget or MAX_STEPS)
    if limited and isinstance(agent, SequentialAgent):
        raise NotApplicableError(
            f"{contender.name} looks after every pull, and batches are limited to {problem.batches}"
        )
    if hasattr(agent, "reveal"):
        agent.reveal(instance.theta)
    agent.reset(problem, np.random.default_rng(seed))
    if not hasattr(agent, "done") or callable(agent.done):
        raise ProtocolError(f"{contender.name} is not an Agent: it needs a property `done`")
    return agent


def run_trials(
    scenario: Scenario, contender: Contender, settings: Settings, numbers: Iterable[int]
) -> list[Trial]:
    """The trials with these numbers. Each depends on nothing but its own number and the seed."""
    return cast(list[Trial], attempt_trials(scenario, contender, settings, numbers, False))


def attempt_trials(
    scenario: Scenario,
    contender: Contender,
    settings: Settings,
    numbers: Iterable[int],
    keep_going: bool,
) -> list[Outcome]:
    """As `run_trials`. With `keep_going`, an exception becomes a `Failure`."""

    @lru_cache(1)
    def pose(instance: Instance) -> tuple[Problem, float]:
        problem = assumptions.problem_of(instance, settings, scenario.env)
        return problem, floor(instance, problem.delta, problem.gamma is None, problem.goal)

    outcomes: list[Outcome] = []
    with one_thread():
        for number in numbers:
            noise_seed, agent_seed, instance_seed = trial_seeds(settings.seed, number)
            try:
                env = scenario.environment(instance_seed)
                instance = instance_of(env)
                problem, yardstick = pose(instance)
                agent = prepare(contender, instance, problem, agent_seed)
                sampler = Sampler(env, noise_seed, limited=settings.budget is None)
                run = _Run(contender.name, agent, instance, problem, sampler, settings)
                run.finish()
                trial = run.record(number, noise_seed, yardstick)
                trial = replace(trial, guarantee=assumptions.own_guarantee(agent))
                # One environment has one set of doubts, which the check before the run has found.
                if scenario.family is not None:
                    trial = replace(trial, unverified=assumptions.doubts(env, problem, agent))
                outcomes.append(trial)
            except (Exception, SystemExit) as error:
                if not keep_going:
                    error.add_note(f"In trial {number} of {contender.name}, seed {settings.seed}.")
                    raise
                outcomes.append(failure := _failure(error, number, noise_seed))
                if failure.cause == "input":
                    break
    return outcomes


def _failure(error: BaseException, number: int, seed: int) -> Failure:
    frames = error.__traceback__
    while frames is not None and frames.tb_frame.f_globals is globals():
        frames = frames.tb_next
    trace = "".join(traceback.format_exception(type(error), error, frames))
    # A user's file is loaded in a package with a random name, which would make equal faults differ.
    trace = re.sub(r"cpet_user_\w+\.", "", trace)
    message = f"{type(error).__name__}: {error}".removesuffix(": ")
    if any(isinstance(e, MemoryError | OSError | ImportError) for e in (error, error.__cause__)):
        return Failure(number, seed, message, trace, "machine")
    if isinstance(error, InputError) and not isinstance(error, NotIdentifiedError):
        return Failure(number, seed, str(error), trace, "input")
    return Failure(number, seed, message, trace)


@dataclass
class _Run:
    name: str
    agent: Agent
    instance: Instance
    problem: Problem
    sampler: Sampler
    settings: Settings

    def __post_init__(self) -> None:
        self.pulls = np.zeros(len(self.instance.instruments), dtype=np.int64)
        self.samples = self.batches = 0
        self.history: list[tuple[int, bool]] = []
        self.cut = self.spent = False

    def finish(self) -> None:
        budget, sequential = self.settings.budget, isinstance(self.agent, SequentialAgent)
        end = budget or (MAX_STEPS if sequential else MAX_SAMPLES)
        advance = self._step_to if sequential else self._pull_to
        looked = 0
        for stop in [*(point for point in self.settings.checkpoints if point < end), end]:
            while self.samples < stop and not (self.agent.done or self.spent):
                if budget is None and not sequential and self.batches >= MAX_BATCHES:
                    return self._give_up(f"{MAX_BATCHES:,} batches")
                advance(stop)
                if self.samples >= min(stop, looked * _LOOK_EVERY):
                    looked = self.samples
                    self._look()
        if budget is None and sequential and not self.agent.done:
            self._give_up(f"{MAX_STEPS:,} single pulls")
        return None

    def _give_up(self, spent: str) -> None:
        if not truth.tied(self.instance, self.problem.goal):
            raise InputError(
                f"{self.name} has not stopped after {spent}, the limit without a budget. An agent "
                "that never stops needs a budget (--budget N)"
            )

    def _pull_to(self, stop: int) -> None:
        counts = checks.counts(self.agent.propose(), len(self.pulls), f"{self.name}'s propose()")
        if not (total := int(counts.sum())):
            self.spent = exhausted(self.agent, self.samples)
            if self.agent.done or self.spent:
                return
            raise ProtocolError(
                f"{self.name} proposed nothing, but is not done: propose() must ask for at least "
                "one pull"
            )
        # The rest of a batch that a checkpoint cut in two is not a new batch.
        self.batches += not self.cut
        self.cut = total > stop - self.samples
        self.spent = self.batches == self.settings.batches
        # An agent that planned for more batches still gets the whole budget, in its last one.
        if self.cut or (self.spent and self.settings.form == "budget"):
            total = stop - self.samples
            counts = apportion(counts, total)
        self.pulls += counts
        self.samples += total
        self.agent.update(self.sampler.pull(counts))

    def _step_to(self, stop: int) -> None:
        agent, step, pulls = self.agent, self.sampler.step, self.pulls.tolist()
        assert isinstance(agent, SequentialAgent)
        choose, observe = agent.choose, agent.observe
        for _ in range(min(stop, int(self.samples * _LOOK_EVERY) + 1) - self.samples):
            action = choose()
            result = step(action)
            pulls[action] += 1
            observe(action, result[0][:-1], result[1])
            if agent.done:
                break
        self.pulls[:] = pulls
        self.samples = self.batches = sum(pulls)

    def _look(self) -> Answer:
        given = self.agent.recommend()
        try:
            answer = read_answer(given, self.problem)
        except ProtocolError as error:
            raise ProtocolError(f"{self.name}'s {error}") from None
        correct = not truth.shortfall(self.instance, self.problem.goal, answer)
        if not self.history or self.history[-1][1] != correct:
            self.history.append((self.samples, correct))
        return answer

    def record(self, number: int, seed: int, yardstick: float) -> Trial:
        answer = self._look()
        declared = getattr(self.agent, "tolerance", None)
        tolerance = float(declared) if isinstance(declared, Real) else 0.0
        return Trial(
            number=number,
            seed=seed,
            recommendation=answer,
            correct=self.history[-1][1],
            stopped=bool(self.agent.done),
            samples=self.samples,
            batches=self.batches,
            shortfall=truth.shortfall(self.instance, self.problem.goal, answer),
            tolerance=tolerance if 0 < tolerance < np.inf else None,
            floor=yardstick if np.isfinite(yardstick) else None,
            pulls=tuple(self.pulls.tolist()),
            history=tuple(self.history),
        )
