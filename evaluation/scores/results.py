"""What trials found."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cpet_gym.support import checks
from cpet_gym.support.errors import InputError, unknown_name
from evaluation.scores.records import Failure, Outcome, Trial, trial_limit
from evaluation.scores.statistics import mean_interval, rate_interval


@dataclass(frozen=True)
class Settings:
    """What every trial of a run shares. See `evaluate`."""

    delta: float = 0.1
    seed: int = 0
    budget: int | None = None
    hide_gamma: bool = False
    checkpoints: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.checkpoints, Iterable):
            raise InputError(f"checkpoints must be a list of sample counts, not {self.checkpoints}")
        points = {checks.integer("a checkpoint", point, 1) for point in self.checkpoints}
        self.__dict__.update(
            delta=checks.delta(self.delta),
            seed=checks.integer("seed", self.seed, 0, 2**128),
            budget=None if self.budget is None else checks.integer("budget", self.budget, 1),
            hide_gamma=checks.flag("hide_gamma", self.hide_gamma),
            checkpoints=tuple(sorted(points)),
        )


@dataclass(frozen=True)
class Result:
    """All trials of one agent on one environment.

    Attributes:
        trials: Those that ran to their end, in order.
        guarantee: What the agent declares.
        oracle: Whether it was told the true θ.
        case: The name that a suite gives this environment and settings; otherwise `env`.
        about: The suite's description of the case.
        planned: The trials asked for.
        failures: The trials that ended in an exception.
        not_applicable: Why the agent declined this case, if it did.
        design: Each instrument's label and its share under ρ*. Empty for a family or a tie.
    """

    env: str
    agent: str
    settings: Settings
    trials: Sequence[Trial]
    guarantee: str = "none"
    oracle: bool = False
    case: str = ""
    about: str = ""
    planned: int = 0
    failures: Sequence[Failure] = ()
    not_applicable: str | None = None
    design: tuple[tuple[str, float], ...] = ()

    def __post_init__(self) -> None:
        self.__dict__["case"] = self.case or self.env

    def filled(self, outcomes: Iterable[Outcome]) -> Result:
        """A copy that holds `outcomes`, which may come in any order."""
        ordered = sorted(outcomes, key=lambda outcome: outcome.number)
        limit = trial_limit(outcome for outcome in ordered if isinstance(outcome, Failure))
        return replace(
            self,
            trials=[t for t in ordered if isinstance(t, Trial) and t.number < limit],
            failures=tuple(f for f in ordered if isinstance(f, Failure) and f.number < limit),
        )

    @property
    def missing(self) -> int:
        """Planned trials that an interrupted run still owes."""
        if self.not_applicable is not None:
            return 0
        owed = min(self.planned, trial_limit(self.failures))
        outcomes: list[Outcome] = [*self.trials, *self.failures]
        return owed - sum(outcome.number < owed for outcome in outcomes)

    def floor_ratios(self) -> list[float]:
        """Each trial's samples over its floor. Empty if a floor is infinite or zero."""
        ratios = [trial.samples / trial.floor for trial in self.trials if trial.floor]
        return ratios if len(ratios) == len(self.trials) else []

    def summary(self) -> dict[str, Any]:
        """The row that docs/harness.md describes. A figure that does not exist is None."""
        trials, n = self.trials, len(self.trials)
        samples, ratios = [trial.samples for trial in trials], self.floor_ratios()
        floors = [trial.floor for trial in trials if trial.floor is not None]
        return {
            "env": self.env,
            "agent": self.agent,
            "trials": n,
            "identification_rate": _mean(t.correct for t in trials),
            "rate_interval": list(rate_interval(sum(t.correct for t in trials), n)) if n else None,
            "stopped_rate": _mean(t.stopped for t in trials),
            "error_rate": _mean(t.stopped and not t.correct for t in trials),
            "mean_samples": _mean(samples),
            "median_samples": float(np.median(samples)) if n else None,
            "mean_batches": _mean(t.batches for t in trials),
            "floor": _mean(floors) if len(floors) == n else None,
            "floor_varies": len(set(floors)) > 1,
            "samples_interval": _positive_interval(samples),
            "floor_ratio": _mean(ratios),
            "floor_ratio_interval": _positive_interval(ratios),
            "mean_shortfall": _mean(t.shortfall for t in trials),
            "tolerance": _mean(t.tolerance for t in trials if t.tolerance is not None),
            "beyond_tolerance_rate": _mean(
                t.stopped and t.shortfall > (t.tolerance or 0) for t in trials
            ),
            "guarantee": self.guarantee,
            "oracle": self.oracle,
            "case": self.case,
            "delta": self.settings.delta,
            "budget": self.settings.budget,
            "hide_gamma": self.settings.hide_gamma,
            "seed": self.settings.seed,
            "failures": len(self.failures),
            "missing": self.missing,
            "not_applicable": self.not_applicable,
        }

    def records(self) -> list[dict[str, Any]]:
        """One dict for each trial, in order. A failed one has an `error` and no figures."""
        shared = {"case": self.case, "env": self.env, "agent": self.agent}
        shared |= {key: getattr(self.settings, key) for key in ("delta", "budget", "hide_gamma")}
        keys = [key for key in Trial.__slots__ if key != "history"] + ["error", "traceback"]
        outcomes: list[Outcome] = [*self.trials, *self.failures]
        return [
            shared | {key: getattr(outcome, key, None) for key in keys}
            for outcome in sorted(outcomes, key=lambda outcome: outcome.number)
        ]

    def curve(self, samples: Iterable[int] | None = None) -> list[dict[str, Any]]:
        """The identification curve: the share of trials whose recommendation is right so far.

        It is exact at the run's checkpoints, the default for `samples`. Elsewhere it uses each
        trial's latest look. A trial keeps its last answer, and is wrong before its first.
        """
        if not self.trials:
            return []
        points = list(self.settings.checkpoints if samples is None else samples)
        if not points and samples is None:
            longest = max(max(trial.samples for trial in self.trials), 1)
            points = np.unique(np.geomspace(1, longest, 50).round().astype(np.int64)).tolist()
        grid = np.array(points, dtype=np.float64)
        right = np.zeros(len(grid), dtype=np.int64)
        for trial in self.trials:
            times, states = zip((-1, False), *trial.history, strict=True)
            right += np.array(states)[np.searchsorted(times, grid, side="right") - 1]
        n = len(self.trials)
        return [
            {
                "samples": int(at),
                "identification_rate": k / n,
                "rate_interval": list(rate_interval(k, n)),
            }
            for at, k in zip(points, right.tolist(), strict=True)
        ]


def _mean(values: Iterable[float]) -> float | None:
    data = np.fromiter(values, np.float64)
    return float(data.mean()) if len(data) else None


def _positive_interval(values: Sequence[float]) -> list[float] | None:
    interval = mean_interval(values)
    return None if interval is None else [max(interval[0], 0.0), interval[1]]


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
