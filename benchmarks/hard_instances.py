"""Instances on which a stopping rule is likely to be overconfident, by kind of difficulty."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cpet_gym import InputError, Instance, WeakInstrumentWarning, instances
from cpet_gym.instances.replay import replay


def two_arms(compliance: float, **arguments: object) -> Instance:
    """Two treatments, each taken with chance `compliance` when it is encouraged."""
    table = [[compliance, 1 - compliance], [1 - compliance, compliance]]
    return instances.compliance(table, **arguments)


def mixed(d: int, strength: float) -> np.ndarray:
    return strength * np.eye(d) + (1 - strength) / d


def designed() -> Iterator[tuple[str, Instance]]:
    compliance = instances.compliance
    yield "weak instruments, 51%", two_arms(0.51, theta=[0.1, 0], bias=[0, 3], noise_sd=0.2)
    yield "weak instruments, 55%", two_arms(0.55, theta=[0.02, 0], bias=[0, 3], noise_sd=0.2)
    yield "weak instruments, d = 4", compliance(mixed(4, 0.03), [0.1, 0, 0, 0], [0, 1, 2, 3], 0.2)
    yield "near tie of two", two_arms(0.8, theta=[0.001, 0], bias=[0, 0.5])
    yield "near tie of two, gap 1e-5", two_arms(0.8, theta=[1e-5, 0], bias=[0, 0.5])
    yield "near tie of five", compliance(mixed(5, 0.6), [0.002, 0, 0, 0, 0], np.arange(5) / 4)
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
    yield "over-identified, linear", instances.linear_sem()
    flat = np.append(0.05, np.zeros(29))
    yield "d = 30, 29 equal rivals", compliance(mixed(30, 0.6), flat, np.linspace(0, 1, 30))
    yield (
        "d = 30, JumpAround",
        instances.jump_around(np.resize([0.45, -0.95, 0.95], 30) + flat * 11),
    )


def real_logs(folder: Path) -> Iterator[tuple[str, Instance]]:
    for path in sorted(folder.glob("*.csv")):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", WeakInstrumentWarning)
            instance = replay(path)
        yield f"log {path.stem}", instance


def random_instance(seed: int) -> Instance:
    """A compliance table with normal or binary outcomes, or a confounded linear model."""
    rng = np.random.default_rng([2024, seed])
    while True:
        d = int(rng.integers(2, 7))
        size = d + int(rng.choice([0, 0, 1, 4]))
        try:
            if seed % 4 == 3:
                noise = rng.normal(size=(d + 1, d + 1)) * 10 ** rng.uniform(-1, 0.3)
                return instances.linear_sem(
                    rng.normal(size=(size + 2, size)),
                    rng.normal(size=(int(rng.integers(2, 12)), d)),
                    rng.normal(size=(size, d)) * 10 ** rng.uniform(-1, 0),
                    rng.normal(size=d) * 10 ** rng.uniform(-2, 0),
                    noise @ noise.T,
                )
            strength = 10 ** rng.uniform(-1.3, 0)
            table = rng.dirichlet(np.full(d, 10 ** rng.uniform(-0.5, 1)), size) * (1 - strength)
            table += strength * np.eye(d)[np.arange(size) % d]
            if seed % 4 == 2:
                level = 10 ** rng.uniform(-2, -0.4)
                theta, bias = level * rng.uniform(0.8, 1.2, d), level * rng.uniform(0, 0.6, d)
                return instances.compliance(table, theta, bias, outcome="binary")
            theta = rng.normal(size=d) * 10 ** rng.uniform(-2, 0)
            bias = rng.normal(size=d) * 10 ** rng.uniform(-1, 0.7)
            return instances.compliance(table, theta, bias, 10 ** rng.uniform(-1, 0))
        except InputError:
            continue
