"""The instance that a plan is simulated on: from an environment, a pilot log or a guess."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cpet_gym import Instance, files, instances
from cpet_gym.files.columns.labels import label
from cpet_gym.instances.replay import replay
from cpet_gym.noise import ShiftedNoise
from cpet_gym.stats.experiment_log import DistinctRows, ExperimentLog
from cpet_gym.support import checks
from cpet_gym.support.arrays import rank
from cpet_gym.support.errors import InputError, NotIdentifiedError
from evaluation.analysis.settings import parse_entries
from evaluation.inputs.environments import instance_of, resolve_environment

_BINS = 50


def is_log(env: Any) -> bool:
    """Whether `env` is a pilot's log, and not an environment."""
    if isinstance(env, str | os.PathLike):
        return os.fsdecode(env).lower().endswith(files.LOG_SUFFIXES)
    if isinstance(env, Mapping):
        return "env" not in env
    return isinstance(env, ExperimentLog) or hasattr(env, "columns")


def from_source(env: Any, columns: Mapping[str, Any]) -> tuple[Instance, list[str]]:
    """The instance of an environment or a pilot log, and what was doubtful about it."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        if is_log(env):
            if not isinstance(env, ExperimentLog):
                env = files.read_log(env, **columns, keep_rows=True)
            instance = replay(_thinned(env))
        elif columns:
            raise InputError(f"{next(iter(columns))} is for a pilot log, and this is none")
        elif (found := resolve_environment(env).env) is None:
            raise InputError("plan needs one instance, not a family of them or a task")
        else:
            instance = instance_of(found)
    return instance, [
        f"{(text := str(w.message))[0].upper()}{text[1:].rstrip('.')}." for w in caught
    ]


def from_guess(uptake: Any, effect: float, rate: float | None, sd: float | None) -> Instance:
    """The instance in which the last treatment is `effect` ahead of the others.

    Args:
        uptake: For each encouragement, the share who take the treatment, or a row of shares.
        rate: The outcome's usual rate, if it is yes or no.
        sd: Otherwise, its standard deviation.
    """
    if (rate is None) == (sd is None):
        raise InputError(
            "with uptake, give one of rate (the usual rate of a yes/no outcome) and sd (the "
            "standard deviation of any other)"
        )
    entries = parse_entries("uptake", uptake, "mail=0.6,none=0.2")
    rows, names = list(entries.values()), None
    if all(isinstance(row, Mapping) for row in rows):
        names = list(dict.fromkeys(name for row in rows for name in row))
        rows = [[row.get(name, 0) for name in names] for row in rows]
    elif np.ndim(rows[0]) == 0:
        shares = [checks.number(f"the uptake of {k!r}", v, 0, 1) for k, v in entries.items()]
        rows, names = [[1 - share, share] for share in shares], ["untreated", "treated"]
    table = checks.probabilities("uptake", rows)
    if rank(table) < (d := table.shape[1]):
        raise NotIdentifiedError(
            "the encouragements are too weak to be worth running: their uptakes do not differ "
            f"enough to tell {d} treatments apart, however many users there are"
        )
    theta = effect * (np.arange(d) == d - 1)
    if rate is None:
        spread = checks.number("sd", sd, 0, strict=True)
        instance = instances.compliance(table, theta, np.zeros(d), spread)
    else:
        theta = theta + checks.number("rate", rate, 0, 1, strict=True)
        if not 0 <= theta[-1] <= 1:
            raise InputError(f"rate and effect give a rate of {theta[-1]:g}, outside 0 to 1")
        instance = instances.compliance(table, theta, np.zeros(d), outcome="binary")
    return replace(
        instance,
        instrument_labels=tuple(entries),
        target_labels=tuple(map(label, names or range(d))),
    )


def with_effect(instance: Instance, effect: float, sign: float) -> Instance:
    """The same uptake and noise, with the best treatment `effect` ahead of every other."""
    if not np.array_equal(instance.targets, np.eye(len(instance.theta))):
        raise InputError(
            f"effect sets the gaps between treatments, but the targets of {instance.name} are not "
            "single treatments. Leave it out to plan for the instance's own gaps."
        )
    best = (sign * instance.theta).argmax()
    theta = instance.theta[best] - sign * effect * (np.arange(len(instance.theta)) != best)
    return replace(
        instance, theta=theta, noise=ShiftedNoise(instance.noise, theta - instance.theta)
    )


def _thinned(log: ExperimentLog) -> ExperimentLog:
    """The log with neighbouring outcomes merged, so that a draw costs the same at any size.

    No bin holds much of a cell's users or of its variance, so the tails keep their shape.
    """
    if (rows := log.distinct) is None:
        return log
    cells = rows.encouragement * len(log.treatments) + rows.treatment
    squares = rows.count * (rows.outcome - log.offset - log.means.flat[cells]) ** 2
    shares = rows.count / log.counts.flat[cells] + squares / np.maximum(
        log.squares.flat[cells], 1e-300
    )
    ends = shares.cumsum() * _BINS
    before = np.floor(ends - shares * _BINS)
    # A row that crosses a boundary stands alone: it may be far from both its neighbours.
    crosses = np.floor(ends) > before
    starts = np.flatnonzero(crosses | np.append(True, crosses[:-1] | (np.diff(cells) > 0)))
    count = np.add.reduceat(rows.count, starts)
    outcome = np.add.reduceat(rows.count * (rows.outcome - log.offset), starts) / count + log.offset
    thin = DistinctRows(rows.encouragement[starts], rows.treatment[starts], outcome, count)
    return replace(log, distinct=thin)
