"""What a run found: a result for each case and agent."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from cpet_gym.support.errors import InputError, unknown_name
from evaluation.scores.result import Result
from evaluation.scores.settings import Settings

__all__ = ["Result", "Results", "Settings"]


@dataclass(frozen=True, repr=False)
class Results(Sequence[Result]):
    """One `Result` for each case and agent, in order.

    Index it by position, by the agent's name, or by `[case, agent]`.

    Attributes:
        suite: The suite's name and version, or None for a single environment.
        seed: The seed that the run was given.
        libraries: The versions that stored results were made with: one entry for each set.
    """

    results: Sequence[Result]
    suite: str | None = None
    seed: int = 0
    libraries: Sequence[Mapping[str, str]] = field(default=(), compare=False)

    def __len__(self) -> int:
        return len(self.results)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str | tuple):
            return self.results[key]
        cases = self.by_case()
        case, agent = (None, key) if isinstance(key, str) else key
        if case is not None and case not in cases:
            raise unknown_name("case", case, cases)
        among = self.results if case is None else cases[case]
        found = [result for result in among if result.agent == agent]
        if not found:
            raise unknown_name("agent", agent, dict.fromkeys(result.agent for result in among))
        if len(found) > 1:
            raise InputError(
                f"{agent!r} has {len(found)} results here; index them by position or [case, agent]"
            )
        return found[0]

    def __repr__(self) -> str:
        from evaluation.scores.tables import summary_text

        return summary_text(self.summary())

    def by_case(self) -> dict[str, list[Result]]:
        """The results under each case's name."""
        cases: dict[str, list[Result]] = {}
        for result in self.results:
            cases.setdefault(result.case, []).append(result)
        return cases

    def summary(self) -> list[dict[str, Any]]:
        """One dict for each case and agent."""
        return [result.summary() for result in self.results]

    def records(self) -> list[dict[str, Any]]:
        """One dict for each trial, as `pandas.DataFrame` takes them."""
        return [record for result in self.results for record in result.records()]

    def curves(self, samples: Iterable[int] | None = None) -> list[dict[str, Any]]:
        """Every agent's identification curve, one dict for each point."""
        points = None if samples is None else list(samples)
        return [
            {"env": result.env, "agent": result.agent, **point}
            | ({"case": result.case} if self.suite else {})
            for result in self.results
            for point in result.curve(points)
        ]
