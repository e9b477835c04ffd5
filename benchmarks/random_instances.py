"""Random instances for the calibration sweep. No draw looks at any agent's constants."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cpet_gym import Drift, InputError, Instance, instances
from cpet_gym.instances.replay import replay
from cpet_gym.model.drift import KINDS


def table(rng: np.random.Generator, size: int, d: int, weakest: float = 0.05) -> np.ndarray:
    """A compliance table whose encouragements have one strength, from `weakest` to 1."""
    strength = weakest ** rng.random()
    others = rng.dirichlet(np.full(d, 10 ** rng.uniform(-0.5, 1)), size)
    return (1 - strength) * others + strength * np.eye(d)[np.arange(size) % d]


def shape(rng: np.random.Generator) -> tuple[int, int]:
    d = int(rng.integers(2, 7))
    return d + int(rng.choice([0, 0, 1, 4])), d


def plain(rng: np.random.Generator) -> Instance:
    """A compliance table with normal or binary outcomes, or a confounded linear model."""
    (size, d), kind = shape(rng), rng.integers(4)
    if kind == 3:
        noise = rng.normal(size=(d + 1, d + 1)) * 10 ** rng.uniform(-1, 0.3)
        return instances.linear_sem(
            rng.normal(size=(size + 2, size)),
            rng.normal(size=(int(rng.integers(2, 12)), d)),
            rng.normal(size=(size, d)) * 10 ** rng.uniform(-1, 0),
            rng.normal(size=d) * 10 ** rng.uniform(-2, 0),
            noise @ noise.T,
        )
    if kind == 2:
        level = 10 ** rng.uniform(-2, -0.4)
        theta, bias = level * rng.uniform(0.8, 1.2, d), level * rng.uniform(0, 0.6, d)
        return instances.compliance(table(rng, size, d), theta, bias, outcome="binary")
    theta = rng.normal(size=d) * 10 ** rng.uniform(-2, 0)
    bias = rng.normal(size=d) * 10 ** rng.uniform(-1, 0.7)
    return instances.compliance(table(rng, size, d), theta, bias, 10 ** rng.uniform(-1, 0))


def drifting(rng: np.random.Generator) -> Instance:
    """Unit noise, shifts of 0.1 to 10, days of 10 to 10,000 pulls, and at times drifting uptake."""
    size, d = shape(rng)
    theta, bias = rng.normal(size=(2, d)) * 10 ** rng.uniform([[-1.5], [-1]], [[0], [0.5]])
    drift = Drift(
        str(rng.choice(list(KINDS))),
        10 ** rng.uniform(-1, 1),
        int(10 ** rng.uniform(1, 4)),
        rng.uniform(0, 0.9) * (rng.random() < 0.3),
    )
    return replace(instances.compliance(table(rng, size, d, 0.15), theta, bias, 1.0), drift=drift)


def heavy_tailed(rng: np.random.Generator) -> Instance:
    """Revenue from 1% to 30% of the users, with log-normal prices."""
    size, d = shape(rng)
    theta = 1 + rng.uniform(-1, 1, d) * 10 ** rng.uniform(-2, -0.4)
    spend, tail = 10 ** rng.uniform(0.5, 2), rng.uniform(0.5, 2.5)
    return instances.revenue(table(rng, size, d, 0.15), theta, rng.uniform(0, 0.5, d), spend, tail)


def rare_group(rng: np.random.Generator) -> Instance:
    """A log in which 1% to 10% of some treatments' takers have extreme outcomes, that hide or make
    the lead of the best."""
    d = int(rng.integers(2, 5))
    share, margin = 10 ** rng.uniform(-2, -1), 10 ** rng.uniform(-2, 0)
    best, on_rivals = rng.integers(d), rng.random() < 0.5
    shifts = -1.0 * (np.arange(d) != best) if on_rivals else 1.0 * (np.arange(d) == best)
    looks = -(1 - margin / 2) * shifts
    return with_group(table(rng, d, d, 0.3), looks, shifts, share, 10 ** rng.uniform(-1.5, 0.5))


def with_group(
    gamma: np.ndarray, usual: np.ndarray, shifts: np.ndarray, share: float, noise_sd: float
) -> Instance:
    """The replay of a log whose treatments have the values `usual + shifts`. All of a shift comes
    from a group that makes up `share` of that treatment's takers."""
    z, x, rare, sign = np.indices((*gamma.shape, 2, 2)).reshape(4, -1)
    count = np.rint(1e8 * gamma[z, x] * np.where(rare, share, 1 - share))
    outcome = usual[x] + rare * shifts[x] / share + (2 * sign - 1) * noise_sd
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return replay({"encouragement": z, "treatment": x, "outcome": outcome, "count": count})


FAMILIES: dict[str, Callable[[np.random.Generator], Instance]] = {
    "plain": plain,
    "drifting": drifting,
    "heavy-tailed": heavy_tailed,
    "rare-group": rare_group,
}


def random_instance(family: str, seed: int) -> Instance:
    """Instance number `seed` of a family."""
    rng = np.random.default_rng([2024, list(FAMILIES).index(family), seed])
    while True:
        try:
            return FAMILIES[family](rng)
        except InputError:
            continue
