"""Turn a real experiment's log into an instance."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from cpet_gym.model.instance import Instance
from cpet_gym.noise import EmpiricalNoise
from cpet_gym.stats import iv
from cpet_gym.stats.batch import Batch
from cpet_gym.stats.experiment_log import ExperimentLog
from cpet_gym.stats.strength import rank_test
from cpet_gym.support.arrays import Floats, rank
from cpet_gym.support.errors import InputError, NotIdentifiedError, WeakInstrumentWarning
from cpet_gym.support.limits import check_size

J_LEVEL = 0.05
"""A log whose J test has a p-value below this is marked as departing from the model."""


def replay(
    log: Any,
    encouragement: str = "encouragement",
    treatment: str = "treatment",
    outcome: str = "outcome",
    count: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Instance:
    """The instance whose users are the log's rows, and whose θ is the whole log's 2SLS.

    `log` is an `ExperimentLog`, or anything that `cpet_gym.files.read_log` reads.
    """
    if not isinstance(log, ExperimentLog):
        from cpet_gym.files import read_log

        log = read_log(
            log,
            encouragement=encouragement,
            treatment=treatment,
            outcome=outcome,
            count=count,
            encoding=encoding,
            decimal=decimal,
            sheet=sheet,
            keep_rows=True,
        )
    check_identified(log)
    if log.dropped:
        left = f"left out {log.dropped:,} of the log's rows: a value is missing."
        warnings.warn(" ".join([left, *log.losses()]), stacklevel=2)
    batch = log.batch(centred=True)
    if (strength := rank_test(batch)).weak:
        warnings.warn(
            f"weak instruments: the log identifies the treatments' values only weakly (rank "
            f"statistic {strength.statistic:.3g}, p = {strength.p_value:.2g}), so its best "
            "treatment may be an accident of the sample",
            WeakInstrumentWarning,
            stacklevel=2,
        )
    rows = iv.weigh(batch.counts, batch.means)
    theta = iv.solve(rows[:, :-1]).estimate(rows[:, -1]) + log.offset
    instruments, targets = np.eye(len(log.encouragements)), np.eye(len(log.treatments))
    noise = EmpiricalNoise(log, theta)
    return Instance(
        "Replay",
        instruments,
        targets,
        noise.gamma,
        theta,
        noise,
        log.encouragements,
        log.treatments,
        caveats=_caveats(batch, theta - log.offset),
    )


def _caveats(batch: Batch, theta: Floats) -> tuple[str, ...]:
    """Hansen's J test: with spare encouragements, a log need not fit any one θ."""
    from scipy.special import chdtrc

    if not (spare := len(batch.counts) - len(theta)):
        return ()
    misfit = batch.y_means - batch.x_means @ theta
    squares = batch.residual_squares(theta) + batch.counts * misfit**2
    least = 1e-20 * (np.abs(batch.y_means).max() ** 2 + squares.max()) + 1e-200
    rows = iv.weigh(batch.counts**2.0 / (squares + least), batch.means)
    left = rows[:, -1] - rows[:, :-1] @ iv.solve(rows[:, :-1]).estimate(rows[:, -1])
    if (p_value := chdtrc(spare, left @ left)) >= J_LEVEL:
        return ()
    return (
        f"the log's encouragements disagree about the effects (Hansen's J test, "
        f"p = {p_value:.2g}), so no one θ fits it",
    )


def check_identified(log: ExperimentLog) -> None:
    """Refuse a log from which no amount of care recovers the treatments' values."""
    size, d = log.counts.shape
    check_size(size, d)
    if d < 2:
        raise InputError(f"every user took the treatment {log.treatments[0]!r}: nothing to compare")
    if size < d:
        shown = ", ".join(map(repr, log.treatments[:8]))
        raise NotIdentifiedError(
            f"the log has fewer encouragements ({size}) than treatments ({d}), so the treatments' "
            f"values are not identified. Its treatments are {shown}{', …' * (d > 8)}"
            + "".join(f". {loss[:-1]}" for loss in log.losses()[:4])
        )
    if (found := rank(log.batch().x_means)) < d:
        cause = (
            "the first stage is exactly zero: every encouragement gives the same mix of treatments"
            if found == 1
            else f"the first stage is exactly zero for some mix of treatments (rank {found} of {d})"
        )
        raise NotIdentifiedError(
            f"the treatments' values are not identified, because the compliance table is "
            f"rank-deficient and {cause}"
        )
