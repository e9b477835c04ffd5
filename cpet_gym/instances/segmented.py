"""Instances whose users fall into segments. `SegmentsEnv` documents the arguments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cpet_gym.instances import catalogue
from cpet_gym.model.instance import Instance, Segments
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats
from cpet_gym.support.errors import InputError
from cpet_gym.support.limits import check_segments

# The default: three plans, three ways to offer either paid one, and three kinds of customer.
PLANS = ("free", "plus", "premium")
CHANNELS = ("push", "mail", "call")
CUSTOMERS = ("phone", "web", "landline")
SHARES = (0.3, 0.5, 0.2)
HABIT = (0.6, 0.25, 0.15)
"""What users choose when no offer moves them."""

FOLLOWED = ((0.65, 0.05, 0.05), (0.0, 0.3, 0.05), (0.0, 0.05, 0.6))
"""For each kind of customer, the share who follow an offer by each channel."""

THETA = ((0.2, 0.5, 0.9), (0.2, 0.9, 0.4), (0.5, 0.1, 0.3))
BIAS = (-0.2, 0.0, 0.3)


def segments(
    shares: ArrayLike | None = None,
    gamma: ArrayLike | None = None,
    theta: ArrayLike | None = None,
    bias: ArrayLike | None = None,
    noise_sd: float = 0.5,
    outcome: str = "gaussian",
    labels: Sequence[str] | None = None,
    drift: str | None = None,
    drift_size: float | None = None,
    day: int = 100,
    uptake_drift: float = 0.0,
) -> Instance:
    """A compliance instance for each segment. If they drift, they do so together.

    >>> segments()
    <Instance Segments: 7 instruments, 3 targets, d = 3, 3 segments>
    """
    names: dict[str, Any] = {}
    if gamma is None:
        gamma, offers = _story()
        names = {"instrument_labels": offers, "target_labels": PLANS}
        shares = SHARES if shares is None else shares
        labels = CUSTOMERS if labels is None else labels
        if theta is None and outcome == "binary":
            theta, bias = np.divide(THETA, 2) + 0.2, np.divide(BIAS, 2) if bias is None else bias
        theta, bias = THETA if theta is None else theta, BIAS if bias is None else bias
    tables = checks.array("gamma (a table for each segment)", gamma, (None, None, None))
    count, size, d = tables.shape
    check_segments(count, size, d)
    shares = checks.shares("shares", np.full(count, 1 / count) if shares is None else shares)
    if len(shares) != count:
        raise InputError(f"shares has {len(shares)} entries, but gamma has {count} segments")
    if theta is None:
        raise InputError("with gamma, give theta too: a row for each segment")
    values = _rows("theta", theta, count, d)
    shifts = np.zeros((count, d)) if bias is None else _rows("bias", bias, count, d)
    labels = _labels(labels, count)

    parts = []
    for label, table, row, shift in zip(labels, tables, values, shifts, strict=True):
        try:
            part = catalogue.compliance(table, row, shift, noise_sd, outcome)
        except InputError as error:
            raise type(error)(f"in the segment {label!r}, {error}") from None
        parts.append(replace(part, **names) if names else part)
    everyone = Segments(shares, tuple(parts), labels).for_everyone()
    still = replace(parts[0], name="Segments", **everyone)
    if drift is None:
        if drift_size is not None or uptake_drift:
            raise InputError(
                "drift_size and uptake_drift need a kind of drift, as in drift='trend'"
            )
        return still
    return catalogue.with_drift(still, outcome, drift, drift_size, day, uptake_drift)


def _story() -> tuple[Floats, tuple[str, ...]]:
    """The default Γ, and the names of its encouragements."""
    plans = np.eye(len(PLANS))
    offers = ["none"]
    rows = [np.tile(HABIT, (len(CUSTOMERS), 1))]
    for channel, followed in zip(CHANNELS, np.transpose(FOLLOWED)[..., None], strict=True):
        for plan in range(1, len(PLANS)):
            offers.append(f"{channel}_{PLANS[plan]}")
            rows.append(followed * plans[plan] + (1 - followed) * np.array(HABIT))
    return np.stack(rows, axis=1), tuple(offers)


def _rows(name: str, value: Any, count: int, d: int) -> Floats:
    """`(S, d)`, from that or from one row that all segments share."""
    is_shared = np.iterable(value) and not any(np.iterable(entry) for entry in value)
    shape = (d,) if is_shared else (count, d)
    return np.broadcast_to(checks.array(name, value, shape), (count, d))


def _labels(labels: Any, count: int) -> tuple[str, ...]:
    if labels is None:
        return tuple(f"s{number}" for number in range(count))
    is_list = isinstance(labels, list | tuple) and all(isinstance(text, str) for text in labels)
    if not is_list or not len(labels) == len(set(labels)) == count:
        raise InputError(f"labels must be {count} different names, one for each segment")
    return tuple(labels)
