"""Rank agents. docs/benchmark.md gives the rules, and why each is there."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from evaluation.scores.results import Result
from evaluation.scores.statistics import excess_p_value, geometric_mean, rate_interval
from evaluation.scores.tables import counted, percent

FLAG_LEVEL = 0.05
"""The chance, at most, that an agent which keeps to δ is flagged on one board for its errors."""

LEAST_RATIO = 0.1
"""Under this share of the floor, an agent cannot have learnt its answers from the samples."""


def leaderboard(results: Iterable[Result]) -> list[dict[str, Any]]:
    """One dict for each board and agent, best first within each board.

    There is a board for fixed confidence and one for fixed budget, each with Γ known and hidden.
    The keys are `board`, `form`, `rank`, `agent`, `guarantee`, `oracle`, `score`, `interval`,
    `worst` (its worst case's score), `trials`, `flag` (why it has no rank), `reason` (the same in
    words), and `cases` (each case's own score).
    """
    boards: dict[tuple[bool, bool], dict[str, list[Result]]] = {}
    for result in results:
        key = (result.settings.budget is not None, result.settings.hide_gamma)
        boards.setdefault(key, {}).setdefault(result.agent, []).append(result)
    rows = []
    for (budgeted, hidden), agents in sorted(boards.items()):
        form, sign = ("budget", -1) if budgeted else ("confidence", 1)
        cases = list(dict.fromkeys(result.case for own in agents.values() for result in own))
        standings = [_standing(own, cases, budgeted) for own in agents.values()]
        standings.sort(
            key=lambda s: (s["flag"] is not None, s["score"] is None, sign * (s["score"] or 0))
        )
        scores = [standing["score"] for standing in standings]
        board = {"board": f"Fixed {form}, Γ {'hidden' if hidden else 'known'}", "form": form}
        for standing in standings:
            rank = None if standing["flag"] else scores.index(standing["score"]) + 1
            rows.append(board | {"rank": rank} | standing)
    return rows


def _standing(own: Sequence[Result], cases: Sequence[str], budgeted: bool) -> dict[str, Any]:
    score, interval, oracle = None, None, any(result.oracle for result in own)
    fault = _gap(own, len(cases)) or (None if budgeted else _unmeasured(own))
    if fault is None and budgeted:
        score, interval = _pooled_rate(own)
    elif fault is None:
        score, interval = geometric_mean([r for result in own if (r := result.floor_ratios())])
        fault = _excess_errors(own) or _under_floor(own)
    if any(result.retired for result in own) and not (fault and fault[0] == "not-applicable"):
        fault = "retired", "is another revision of that agent, whose stored trials are kept"
    if fault is None and oracle:
        fault = "oracle", "is told the true θ"
    # The weakest guarantee that it gave on any case.
    order = {"proved": 3, "asymptotic": 2, "empirical": 1}
    guarantees = [r.guarantee for r in own if r.not_applicable is None] or [own[0].guarantee]
    scores = {result.case: case_score(result) for result in own}
    known = [value for value in scores.values() if value is not None]
    return {
        "agent": own[0].agent,
        "guarantee": min(guarantees, key=lambda guarantee: order.get(guarantee, 0)),
        "oracle": oracle,
        "score": score,
        "interval": interval and list(interval),
        "worst": None if score is None else (min if budgeted else max)(known),
        "trials": min((len(r.trials) for r in own if r.not_applicable is None), default=0),
        "flag": fault and fault[0],
        "reason": fault and fault[1],
        "cases": dict.fromkeys(cases) | scores,
    }


def case_score(result: Result) -> float | None:
    """The identification rate under a budget, and otherwise the mean of samples over the floor."""
    budgeted = result.settings.budget is not None
    values = [trial.correct for trial in result.trials] if budgeted else result.floor_ratios()
    return float(np.mean(values)) if values else None


def _pooled_rate(own: Sequence[Result]) -> tuple[float, tuple[float, float]]:
    """Cases weigh the same. Their rates differ, which only makes the exact interval safer."""
    each = min(len(result.trials) for result in own)
    correct = sum(trial.correct for result in own for trial in result.trials[:each])
    return correct / (each * len(own)), rate_interval(correct, each * len(own))


def _gap(own: Sequence[Result], cases: int) -> tuple[str, str] | None:
    """A score over only some trials or cases would reward leaving out the hard ones."""
    if failed := [result for result in own if result.failures]:
        trials = counted(sum(len(result.failures) for result in failed), "trial")
        return "failed", f"failed in {trials}, on {_names(failed)}"
    if len(declined := [result for result in own if result.not_applicable is not None]) == cases:
        return "not-applicable", "does not apply"
    if declined:
        return "skipped", f"does not apply to {_names(declined)}"
    if len(own) < cases or any(result.missing or not result.trials for result in own):
        return "incomplete", "has trials still to run"
    return None


def _unmeasured(own: Sequence[Result]) -> tuple[str, str] | None:
    cut = [r for r in own if any(not t.stopped and t.floor is not None for t in r.trials)]
    if cut:
        return "not-stopped", f"did not always stop, on {_names(cut)}"
    if not any(result.floor_ratios() for result in own):
        return "no-floor", "has no score, as every floor here is infinite or zero"
    return None


def _excess_errors(own: Sequence[Result]) -> tuple[str, str] | None:
    """Exact binomial tests of each case, and of all cases with one δ, under Bonferroni's rule.

    An agent's `tolerance` excuses nothing here, since it could declare any.
    """
    by_delta: dict[float, list[Result]] = {}
    for result in own:
        by_delta.setdefault(result.settings.delta, []).append(result)
    groups = [[result] for result in own] + [g for g in by_delta.values() if len(g) > 1]
    level, findings, too_few = FLAG_LEVEL / len(groups), [], False
    for group in groups:
        trials = [trial for result in group for trial in result.trials]
        errors, delta = sum(t.stopped and not t.correct for t in trials), group[0].settings.delta
        where = group[0].case if len(group) == 1 else f"{len(group)} cases together"
        share = percent(errors / len(trials))
        words = f"errs in {share} of trials on {where}, significantly above δ = {delta:g}"
        findings.append((excess_p_value(errors, len(trials), delta), words))
        too_few |= delta ** len(trials) > level
    p_value, words = min(findings)
    if p_value <= level:
        return "errors", words
    return ("too-few-trials", "has too few trials to test its error rate") if too_few else None


def _under_floor(own: Sequence[Result]) -> tuple[str, str] | None:
    scored = [(result, case_score(result)) for result in own]
    if low := [result for result, ratio in scored if ratio is not None and ratio < LEAST_RATIO]:
        return "under-floor", f"answers with under {LEAST_RATIO:.0%} of the floor, on {_names(low)}"
    return None


def _names(results: Sequence[Result]) -> str:
    if len(results) > 3:
        return f"{results[0].case} and {len(results) - 1} more cases"
    return "; ".join(result.case for result in results)
