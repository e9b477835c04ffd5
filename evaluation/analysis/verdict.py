"""Judge a log with `track-iv`'s own intervals, stopping rule and design."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from agents.inference import Evidence, Model, over_identification
from cpet_gym import Problem
from cpet_gym.instances.replay import check_identified
from cpet_gym.stats.experiment_log import ExperimentLog
from cpet_gym.stats.strength import rank_test
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats, Ints
from cpet_gym.support.errors import InputError
from evaluation.analysis import wording
from evaluation.analysis.estimates import Estimates
from evaluation.analysis.result import Analysis, Verdict

MOST_PAIRED = 30
"""With more treatments than this, only the leader's differences are listed."""

MAX_NEXT = 10**12


def analyze(
    log: Any = None,
    *,
    encouragement: Any = "encouragement",
    treatment: Any = "treatment",
    outcome: Any = "outcome",
    count: Any = None,
    minimize: bool = False,
    delta: float = 0.1,
    next: int | None = None,
    tolerance: float = 0.0,
    burn_in: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Analysis:
    """Estimates, a verdict and the next batch, from an experiment's log. It keeps no state.

    Args:
        log: A file, a DataFrame, a mapping of columns or an `ExperimentLog`. Leave it out to pass
            the next four arguments as arrays.
        encouragement, treatment, outcome, count: The columns' names, or the columns themselves.
        minimize: Whether a lower outcome is better.
        delta: The accepted chance of ever naming a wrong winner, however often one looks.
        next: Split this many further users among the encouragements.
        tolerance: Accept a winner that is within this much of the best, so that ties end.
        burn_in: Users that each needed encouragement must have before a winner is named.
        encoding, decimal, sheet: As for `cpet_gym.files.read_log`.

    >>> found = analyze(
    ...     encouragement=["mail", "mail", "none", "none"], treatment=["pro", "free"] * 2,
    ...     outcome=[1, 0, 1, 0], count=[700, 300, 200, 800], next=100)
    >>> found.leader, found.verdict, sum(found.next.values())
    ('pro', 'winner', 100)
    """
    sign = -1.0 if checks.flag("minimize", minimize) else 1.0
    delta, tolerance = checks.delta(delta), checks.number("tolerance", tolerance, 0)
    more = None if next is None else checks.integer("next", next, 0, MAX_NEXT)
    burn_in = None if burn_in is None else checks.integer("burn_in", burn_in, 2, 10**10)
    columns = {
        "encouragement": encouragement,
        "treatment": treatment,
        "outcome": outcome,
        "count": count,
    }
    log = _read(log, columns, {"encoding": encoding, "decimal": decimal, "sheet": sheet})
    check_identified(log)

    size, d = log.counts.shape
    batch = log.batch(centred=True).rescaled(sign)
    evidence = Evidence(Model(Problem(np.eye(size), np.eye(d))), batch, delta, tolerance, burn_in)
    estimates, strength = Estimates(log), rank_test(batch)
    ranking = np.argsort(-sign * estimates.values, kind="stable")
    verdict: Verdict = "weak-instruments" if strength.weak else "continue"
    agreement = _agreement(evidence)
    # The rule's estimate weights spare encouragements by precision. A winner must lead in both.
    if evidence.decided and evidence.leader == ranking[0] and not estimates.constant:
        verdict = "winner" if _outweighs(evidence, agreement) else "continue"

    def best(labels: tuple[str, ...], values: Floats) -> str | None:
        return None if estimates.constant else labels[int((sign * values).argmax())]

    split = [] if more is None else evidence.next_batch(more).tolist()
    return Analysis(
        rows=log.rows,
        dropped=log.dropped,
        leader=best(log.treatments, estimates.values),
        verdict=verdict,
        reason=wording.reason(verdict, log, estimates, evidence, int(ranking[0])),
        next=dict(zip(log.encouragements, split, strict=False)),
        treatments=_treatments(log, estimates, evidence, sign),
        encouragements=_encouragements(log, estimates),
        differences=_differences(log, estimates, evidence, sign, ranking),
        strength={**vars(strength), "p_value": strength.p_value, "weak": strength.weak},
        over_identification=agreement,
        naive_leader=best(log.treatments, estimates.naive),
        itt_leader=best(log.encouragements, estimates.itt),
        notes=list(wording.notes(log, estimates, sign, agreement)),
        delta=delta,
        tolerance=tolerance,
        minimize=sign < 0,
    )


def _read(log: Any, columns: dict[str, Any], options: dict[str, Any]) -> ExperimentLog:
    if isinstance(log, ExperimentLog):
        return log
    from cpet_gym.files import read_log

    if log is not None:
        return read_log(log, **columns, **options)
    arrays = {name: column for name, column in columns.items() if column is not None}
    if named := [name for name, column in arrays.items() if isinstance(column, str)]:
        raise InputError(
            f"analyze needs a log, or encouragement, treatment and outcome as arrays; there is no "
            f"log, and {named[0]} is not an array"
        )
    return read_log(arrays, **options)


def _treatments(
    log: ExperimentLog, estimates: Estimates, evidence: Evidence, sign: float
) -> dict[str, dict[str, Any]]:
    each = np.eye(len(log.treatments))
    rows = _rows(
        estimate=estimates.values + log.offset,
        std_error=estimates.errors(each),
        interval=evidence.bounds(sign * each) + log.offset,
        naive=estimates.naive + log.offset,
        users=log.counts.sum(axis=0),
    )
    return dict(zip(log.treatments, rows, strict=True))


def _encouragements(log: ExperimentLog, estimates: Estimates) -> dict[str, dict[str, Any]]:
    rows = _rows(
        mean=estimates.itt + log.offset,
        std_error=estimates.itt_errors,
        users=log.counts.sum(axis=1),
    )
    for row, takers in zip(rows, log.counts.tolist(), strict=True):
        row["took"] = dict(zip(log.treatments, takers, strict=True))
    return dict(zip(log.encouragements, rows, strict=True))


def _differences(
    log: ExperimentLog, estimates: Estimates, evidence: Evidence, sign: float, ranking: Ints
) -> list[dict[str, Any]]:
    d = len(ranking)
    pairs = itertools.combinations(ranking, 2)
    first, second = np.array(list(itertools.islice(pairs, d - 1 if d > MOST_PAIRED else None))).T
    directions, labels = np.eye(d)[first] - np.eye(d)[second], np.array(log.treatments, object)
    return _rows(
        first=labels[first],
        second=labels[second],
        estimate=directions @ estimates.values,
        std_error=estimates.errors(directions),
        interval=evidence.bounds(sign * directions),
    )


def _agreement(evidence: Evidence) -> dict[str, Any] | None:
    from scipy.special import chdtrc

    if evidence.fit is None:
        return None
    statistic, df = over_identification(evidence.model, evidence.batch, evidence.fit)
    if not df:
        return None
    return {"statistic": statistic, "df": df, "p_value": float(chdtrc(df, statistic))}


def _outweighs(evidence: Evidence, agreement: dict[str, Any] | None) -> bool:
    """Whether the lead survives variances scaled up by the encouragements' disagreement."""
    if agreement is None or agreement["p_value"] >= wording.DOUBTFUL:
        return True
    return evidence.score**2 > evidence.level * agreement["statistic"] / agreement["df"]


def _rows(**columns: np.ndarray) -> list[dict[str, Any]]:
    values = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in values]
