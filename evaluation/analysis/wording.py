"""The verdict's reason, and what else a reader should know, in plain words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from agents.estimators import promoted_targets
from agents.inference import Evidence
from cpet_gym.stats.experiment_log import ExperimentLog
from evaluation.analysis.estimates import Estimates
from evaluation.analysis.findings import Verdict

DOUBTFUL = 0.01
"""An over-identification p-value below this earns a note, and raises the bar for a winner."""


def reason(
    verdict: Verdict, log: ExperimentLog, estimates: Estimates, evidence: Evidence, leader: int
) -> str:
    """Why the verdict is what it is."""
    name = repr(log.treatments[leader])
    if estimates.constant:
        return "Every user has the same outcome, so no treatment leads."
    if verdict == "winner":
        within = f"within {evidence.tolerance:g} of " if evidence.tolerance else ""
        return f"{name} is {within}the best treatment, at δ = {evidence.delta:g}."
    if verdict == "weak-instruments":
        return (
            f"The encouragements have not shifted the treatments enough to tell them all apart, so "
            f"do not rely on the lead of {name}. More users may help; so would an encouragement "
            "that works differently."
        )
    if evidence.decided and evidence.leader == leader:
        return (
            f"{name} leads, but by no more than the encouragements disagree among themselves. "
            "Check the labels and the assumptions before adding users."
        )
    if evidence.separated and evidence.leader == leader:
        short = _listed(log.encouragements, np.flatnonzero(evidence.owed))
        return (
            f"{name} is clearly ahead, but a rare kind of user could still overturn that. The "
            f"burn-in needs {int(evidence.owed.sum()):,} more, under {short}."
        )
    each = np.eye(len(log.treatments))
    close = evidence.bounds(each[leader] - each)[:, 0] <= -evidence.tolerance
    close[evidence.leader] = True
    close[leader] = False
    rivals = _listed(log.treatments, np.flatnonzero(close))
    return f"{name} leads, but it is not yet separated from {rivals}."


def notes(
    log: ExperimentLog, estimates: Estimates, sign: float, agreement: dict[str, Any] | None
) -> Iterator[str]:
    """Where the simpler readings disagree with 2SLS, and where the model looks wrong."""
    yield from log.losses()
    if estimates.constant:
        return
    leader, naive, itt = (
        int((sign * values).argmax())
        for values in (estimates.values, estimates.naive, estimates.itt)
    )
    name = repr(log.treatments[leader])
    if naive != leader:
        yield (
            f"Naive means pick {log.treatments[naive]!r}, but 2SLS picks {name}. Naive means mix "
            "what a treatment does with who chooses it."
        )
    # Among graded encouragements, one promotes a treatment only relative to another: the worst.
    extremes = log.counts[[itt, int((sign * estimates.itt).argmin())]]
    uptake = extremes / extremes.sum(axis=1, keepdims=True)
    promoted = promoted_targets(uptake, np.eye(len(log.treatments)))[0]
    if promoted != leader and np.ptp(estimates.itt):
        yield (
            f"Intent to treat picks {log.encouragements[itt]!r}, which promotes "
            f"{log.treatments[promoted]!r}, but 2SLS picks {name}. Intent to treat finds the best "
            "encouragement, not the best treatment."
        )
    if agreement is not None and agreement["p_value"] < DOUBTFUL:
        yield (
            f"The encouragements disagree about the effects (p = {agreement['p_value']:.2g}). One "
            "may move the outcome by itself, or effects may differ between users. Either "
            "undermines the estimates and the verdict."
        )


def _listed(labels: tuple[str, ...], indices: np.ndarray) -> str:
    names = [repr(labels[index]) for index in indices]
    if len(names) > 4:
        names[3:] = [f"{len(names) - 3} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
