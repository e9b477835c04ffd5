"""The near ties that an audit searches: of the hard kinds, and of the environments it is given."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from cpet_gym.instances import hard
from cpet_gym.support.errors import InputError
from evaluation.inputs.environments import Scenario, resolve_environment, tie
from evaluation.inputs.seeds import named_seed
from evaluation.scores.records import Settings

FAMILIES = (
    "family:compliance",
    "family:compliance(crossover=True, uplift=[0.5, 0.6])",
    "family:compliance(uplift=[0.06, 0.12], gap=0.4)",
    "family:linear",
    "family:transductive(gap=0.05)",
    "family:compliance(outcome='binary', gap=0.01, bias=0.02)",
    "family:compliance(uplift=[0.4, 0.7], weak=12)",
    "family:revenue",
    "family:revenue(spend=100.0, tail=0.75)",
    "family:drifting(drift='walk', uptake_drift=0.4)",
)
"""The families of the suite `core` at fixed confidence, with one of those that drift."""

SEGMENT_FAMILIES = (
    "family:segments(segments=2, treatments=2)",
    "family:segments",
    "family:segments(outcome='binary', gap=0.02, vary=2, bias=0.02)",
    "family:segments(segments=12, treatments=2, channels=1)",
)
"""For the goal `each`, which the others cannot have."""

KIND_DRAWS = 2
"""The instances of each hard kind."""

TWO_ENDED_DRAWS = 4
"""That kind has more. A rule that overlooks it errs in at most 2δ, which a few trials may miss."""

GIVEN_DRAWS = 12
"""The instances of the environments that are given, in all. Each has at least one."""

CLAIMS = (1, 2, 1, 3)
"""How many claims tie in an environment's successive draws. One is mostly the hardest."""

_DRAW_SEEDS = 10**6
"""A draw's seed is below this: too many instances to learn, and short enough to read."""


@dataclass(frozen=True)
class Source:
    """Where near ties come from: a hard kind's name or a scenario, with the settings to run on."""

    origin: Scenario | str
    settings: Settings


@dataclass(frozen=True)
class Candidate:
    """One near tie, with the settings to run on.

    Attributes:
        untied: What the tie was made from. None for a hard kind.
    """

    scenario: Scenario
    settings: Settings
    untied: Scenario | None = None


def standard(settings: Settings, seed: int, beyond: float) -> list[Candidate]:
    """Near ties of every hard kind and of `FAMILIES`. `beyond` is as for `ties.near_tie`.

    A small audit takes only the first few. So the plainest tie comes first, and every kind comes
    once before any comes twice.
    """
    if settings.goal == "each":
        sources = [Source(resolve_environment(text), settings) for text in SEGMENT_FAMILIES]
        return of_sources(sources, seed, beyond)
    kinds = [Source(kind, settings) for kind in hard.KINDS]
    families = [Source(resolve_environment(text), settings) for text in FAMILIES]
    more = [Source("two-ended", settings)] * (TWO_ENDED_DRAWS - KIND_DRAWS)
    sources = [*kinds, *families, *kinds * (KIND_DRAWS - 1), *more]
    return _drawn([(source, 1) for source in sources], seed, beyond)


def of_sources(sources: Sequence[Source], seed: int, beyond: float = 0.0) -> list[Candidate]:
    """Near ties of these sources alone, which take turns."""
    turns = ((source, claims) for claims in itertools.cycle(CLAIMS) for source in sources)
    wanted = list(itertools.islice(turns, max(GIVEN_DRAWS, len(sources))))
    return _drawn(wanted, seed, beyond)


def _drawn(wanted: Sequence[tuple[Source, int]], seed: int, beyond: float) -> list[Candidate]:
    """A near tie for each source and number of claims, but for those that allow none."""
    found: dict[tuple[str, Settings], Candidate] = {}
    refusals = []
    for (source, claims), draw in zip(wanted, _draws(seed), strict=False):
        try:
            candidate = _candidate(source, claims, draw, beyond)
        except InputError as refusal:
            # It has too few targets for the goal, say, or a yes/no outcome cannot reach the bar.
            refusals.append(refusal)
        else:
            found[candidate.scenario.name, candidate.settings] = candidate
    if not found:
        raise InputError(f"there is no near tie to audit on: {refusals[0]}")
    return list(found.values())


def _draws(seed: int) -> Iterator[int]:
    return (named_seed(seed, f"draw {number}") % _DRAW_SEEDS for number in itertools.count())


def _candidate(source: Source, claims: int, draw: int, beyond: float) -> Candidate:
    if isinstance(source.origin, str):
        claims = 1  # A kind sets its own.
    elif source.origin.family is None:
        draw = 0  # Every draw is the same.
    scenario = tie(source.origin, draw, claims, source.settings.goal, beyond)
    is_hidden = source.settings.hide_gamma or scenario.hide_gamma
    untied = None if isinstance(source.origin, str) else source.origin
    return Candidate(scenario, replace(source.settings, hide_gamma=is_hidden), untied)
