"""Instances on which a stopping rule is likely to be overconfident, by kind of difficulty."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from random_instances import with_group

from cpet_gym import Drift, InputError, Instance, instances
from cpet_gym.instances.replay import replay
from cpet_gym.model.drift import KINDS


def two_arms(compliance: float, **arguments: object) -> Instance:
    """Two treatments, each taken with chance `compliance` when it is encouraged."""
    table = [[compliance, 1 - compliance], [1 - compliance, compliance]]
    return instances.compliance(table, **arguments)


def mixed(d: int, strength: float) -> np.ndarray:
    return strength * np.eye(d) + (1 - strength) / d


def two_ended() -> Instance:
    """The ends are hard to compare, and the best one's estimate always lies between theirs."""
    table = [[0.45, 0.1, 0.45], [0.05, 0.9, 0.05], [0.48, 0.1, 0.42]]
    return instances.compliance(table, [0, 0.002, 0], [0.3, 0, -0.3], 1.0)


def rare_control() -> Instance:
    """Few take the control, so its noise moves both comparisons. One treatment is on each side."""
    table = [[0.1, 0.45, 0.45], [0, 0.95, 0.05], [0, 0.05, 0.95]]
    return instances.compliance(table, [0, 1e-4, -1e-4], [0, 0.3, -0.3], 1.0)


def idle(size: int) -> Instance:
    """Instruments that move almost nobody, and a strong selection bias towards the worse choice."""
    uptake = 0.5 + 1e-4 * np.linspace(-1, 1, size)
    return instances.compliance(np.column_stack([uptake, 1 - uptake]), [1e-3, 0], [0, 3], 0.2)


def designed() -> Iterator[tuple[str, Instance]]:
    compliance = instances.compliance
    yield "weak instruments, 51%", two_arms(0.51, theta=[0.1, 0], bias=[0, 3], noise_sd=0.2)
    yield "weak instruments, 55%", two_arms(0.55, theta=[0.02, 0], bias=[0, 3], noise_sd=0.2)
    yield "weak instruments, d = 4", compliance(mixed(4, 0.03), [0.1, 0, 0, 0], [0, 1, 2, 3], 0.2)
    yield "near tie of two", two_arms(0.8, theta=[0.001, 0], bias=[0, 0.5])
    yield "near tie of two, gap 1e-5", two_arms(0.8, theta=[1e-5, 0], bias=[0, 0.5])
    yield "near tie of five", compliance(mixed(5, 0.6), [0.002, 0, 0, 0, 0], np.arange(5) / 4)
    yield "near tie with two wrong ends", two_ended()
    binary = {"outcome": "binary"}
    yield "conversions 1.2% and 1%", two_arms(0.8, theta=[0.012, 0.01], bias=[0, 0.008], **binary)
    yield "conversions 1.02% and 1%", two_arms(0.9, theta=[0.0102, 0.01], **binary)
    rates = [0.011, 0.01, 0.01, 0.008]
    yield "conversions near 1%, d = 4", compliance(mixed(4, 0.7), rates, **binary)
    yield "rare cells, 2%", two_arms(0.98, theta=[0.1, 0], bias=[-20, 0], noise_sd=0.1)
    yield "rare cells, 1%", two_arms(0.99, theta=[0.1, 0], bias=[-20, 0], noise_sd=0.1)
    yield "rare cells, 2%, near tie", two_arms(0.98, theta=[0.01, 0], bias=[-20, 0], noise_sd=0.1)
    lone = [[0.99, 0, 0.01], [0, 1, 0], [0, 0, 1]]
    yield "one rare cell, 1%, d = 3", compliance(lone, [0.05, 0, -1], [0, 0, 20], 0.1)
    one_sided = [[1, 0], [0.5, 0.5]]
    yield "unequal variances, one-sided", compliance(one_sided, [0.05, 0], [0, 10], 0.1)
    yield (
        "unequal variances, 50% and 1%",
        compliance(np.eye(3), [0.5, 0.49, 0.01], outcome="binary"),
    )
    lopsided = [[0.999, 0.001, 0], [0.3, 0.6, 0.1], [0.1, 0.4, 0.5]]
    yield "unequal variances, d = 3", compliance(lopsided, [0.05, 0, 0.03], [0, 4, 0], 0.05)
    yield "no noise at all", instances.interpolation(epsilon=1)
    yield "no noise but selection", two_arms(0.7, theta=[0.01, 0], bias=[0, 1], noise_sd=0)
    uptake = np.linspace(0.4, 0.6, 12)
    spare = np.column_stack([uptake, 1 - uptake])
    yield "over-identified, 12 for 2", compliance(spare, [0.05, 0], [0, 2], 0.3)
    uptake = np.linspace(0.49, 0.51, 30)
    spare = np.column_stack([uptake, 1 - uptake])
    yield "over-identified and weak, 30 for 2", compliance(spare, [0.1, 0], [0, 3], 0.2)
    spare = [[0.99, 0.01], [1, 0], [1, 0], [0, 1], [0, 1], [0, 1]]
    yield "over-identified, one rare cell", compliance(spare, [0.02, 0], [0, 30], 0.1)
    yield "over-identified, linear", instances.linear_sem()
    flat = np.append(0.05, np.zeros(29))
    yield "d = 30, 29 equal rivals", compliance(mixed(30, 0.6), flat, np.linspace(0, 1, 30))
    yield (
        "d = 30, JumpAround",
        instances.jump_around(np.resize([0.45, -0.95, 0.95], 30) + flat * 11),
    )


def drifting() -> Iterator[tuple[str, Instance]]:
    """The noise's standard deviation is 0.5, so a size of 5 is ten times the noise."""
    close = {"gamma": mixed(3, 0.6), "theta": [0.02, 0, -0.3], "bias": [0, 0.5, 0], "day": 500}
    for kind in KINDS:
        for size in (0.5, 5):
            instance = instances.drifting(**close, drift=kind, drift_size=size)
            yield f"{kind}, {size / 0.5:g} times the noise", instance
    yield "walk, with drifting uptake", instances.drifting(**close, drift="walk", uptake_drift=0.8)
    weak = two_arms(0.52, theta=[0.1, 0], bias=[0, 3], noise_sd=0.2)
    yield "shock, with weak instruments", replace(weak, drift=Drift("shock", 2, 300))
    uneven = instances.compliance([[1, 0], [0.5, 0.5]], [0.01, 0], [0, 10], 0.1)
    yield "trend, with unequal variances", replace(uneven, drift=Drift("trend", 1, 1000))


def rare_users() -> Iterator[tuple[str, Instance]]:
    yield "Revenue", instances.revenue()
    yield "Revenue, tail 2.5", instances.revenue(tail=2.5)
    for share, lead in ((0.02, 0.5), (0.01, 0.5), (0.01, 0.03)):
        instance = with_group(mixed(2, 0.6), np.array([lead - 1, 0]), np.eye(2)[0], share, 0.1)
        yield f"{share:.0%} of takers make a lead of {lead}", instance
    losses = np.eye(4)[0] - 1
    yield (
        "1% of each rival's takers lose much",
        with_group(mixed(4, 0.9), -losses / 2, losses, 0.01, 0.1),
    )


def beyond_the_limits() -> Iterator[tuple[str, Instance]]:
    """Rarer than the default guards against. A known Γ promises the cell, and not the group."""
    yield (
        "a cell of chance 0.00005",
        two_arms(1 - 5e-5, theta=[0.1, 0], bias=[-4000, 0], noise_sd=0.1),
    )
    instance = with_group(mixed(2, 0.6), np.array([-0.5, 0]), np.eye(2)[0], 0.001, 0.1)
    yield "0.1% of takers make a lead of 0.5", instance


def with_options() -> Iterator[tuple[str, Instance, str, str]]:
    """Near ties, with the agent's options and the goal."""
    tie = two_arms(0.8, theta=[1e-5, 0], bias=[0, 0.5])
    yield "near tie, horizon", tie, "horizon=50000", "best"
    yield "near tie, 4 batches", tie, "horizon=50000, batches=4", "best"
    yield "near tie, 8 batches", tie, "horizon=50000, batches=8", "best"
    yield "just beyond a tolerance", two_arms(0.8, theta=[0.0201, 0]), "tolerance=0.02", "best"
    for size, options in itertools.product((2, 4), ("", ", batches=1")):
        name = f"{size} instruments that move almost nobody, {'1 batch' if options else 'horizon'}"
        yield name, idle(size), f"horizon=100000{options}", "best"
    yield "two wrong ends, top(2)", two_ended(), "horizon=1000000", "top(2)"
    yield "a rare control, beats(0)", rare_control(), "", "beats(0)"
    biased = two_arms(0.6, theta=[0.05001, 0], bias=[-1, 1], noise_sd=0.1)
    yield "just beyond a tolerance, strong selection", biased, "tolerance=0.05", "best"
    near = instances.compliance(mixed(7, 0.6), 0.004 * np.array([0, 1, -1, 1.5, -1.5, 2, -2]))
    for goal in ("top(3)", "beats(0)", "above(0.001)"):
        yield f"seven close values, {goal}", near, "", goal
    yield "seven close values, beats(0), horizon", near, "horizon=3000000", "beats(0)"


def real_logs(folder: Path) -> Iterator[tuple[str, Instance]]:
    """The logs in `folder` that have the three usual columns."""
    for path in sorted(folder.glob("*.csv")):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                instance = replay(path)
            except InputError:
                continue
        yield f"log {path.stem}", instance
