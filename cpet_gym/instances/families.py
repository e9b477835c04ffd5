"""Families of instances. A family is any function from a numpy generator to an `Instance`."""

from __future__ import annotations

import reprlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeAlias

import numpy as np

from cpet_gym.instances import catalogue
from cpet_gym.model.instance import Builder, Instance
from cpet_gym.noise import ShiftedNoise
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats
from cpet_gym.support.errors import InputError

Family: TypeAlias = Callable[[np.random.Generator], Instance]

SPLITS = ("train", "test")
N_SEEDS = 2**64
"""Instance seeds in each split."""

JITTER = 0.15


def draw(family: Family, seed: int, split: str = "test") -> Instance:
    """Instance number `seed` of a split.

    Test instances use the generator seeds below 2⁶⁴ and training instances the next 2⁶⁴, so the
    two never share one. The harness draws from the test split only.

    >>> draw(jump_around, 0)
    <Instance JumpAround: 6 instruments, 6 targets, d = 6>
    """
    seed = checks.integer("instance_seed", seed, 0, N_SEEDS - 1)
    if not callable(family):
        raise InputError(
            f"family must be a function from a generator to an Instance, not {reprlib.repr(family)}"
        )
    training = checks.choice("split", split, SPLITS) == "train"
    instance = family(np.random.default_rng(seed + N_SEEDS * training))
    if not isinstance(instance, Instance):
        raise InputError(f"a family must return an Instance, not {reprlib.repr(instance)}")
    return instance


def name_of(family: Family) -> str:
    """What tables call a family."""
    if isinstance(family, Around):
        return repr(family)
    return str(getattr(family, "__name__", type(family).__name__))


def jump_around(rng: np.random.Generator) -> Instance:
    """JumpAround's θ, shuffled and jittered: two levels near the top, anywhere among the six.

    The preference variance is uniform on 0.2 to 0.35, so Γ varies too.
    """
    theta = _redrawn(rng, _default_theta(catalogue.jump_around))
    return catalogue.jump_around(theta, rng.uniform(0.2, 0.35))


def membership(rng: np.random.Generator) -> Instance:
    """Membership's θ, shuffled and jittered: three levels near the top.

    The preference variance is uniform on 0.275 to 0.425.
    """
    theta = _redrawn(rng, _default_theta(catalogue.membership))
    return catalogue.membership(theta, rng.uniform(0.275, 0.425))


@dataclass(frozen=True, repr=False)
class Around:
    """The family of any instance: its Γ and ε, with θ drawn afresh.

    Outcomes move by `xᵀ(θ′ − θ)`, so binary ones do not stay 0 and 1.

    Args:
        instance: The centre of the family.
        jitter: The normal noise added to each entry of θ, as a share of the entries' standard
            deviation (of their size, if all are equal).
        shuffle: Whether to put the entries in a random order first.
    """

    instance: Instance
    jitter: float = JITTER
    shuffle: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.instance, Instance):
            raise InputError(f"instance must be an Instance, not {reprlib.repr(self.instance)}")
        # Without jitter there would be few instances, and both splits would hold all of them.
        checks.number("jitter", self.jitter, 0, 1e6, strict=True)
        checks.flag("shuffle", self.shuffle)

    def __call__(self, rng: np.random.Generator) -> Instance:
        centre = self.instance
        theta = _redrawn(rng, centre.theta, self.jitter, self.shuffle)
        return replace(centre, theta=theta, noise=ShiftedNoise(centre.noise, theta - centre.theta))

    def __repr__(self) -> str:
        return f"Around({self.instance.name}, jitter={self.jitter}, shuffle={self.shuffle})"


@cache
def _default_theta(build: Builder) -> Floats:
    return build().theta


def _redrawn(
    rng: np.random.Generator, values: Floats, jitter: float = JITTER, shuffle: bool = True
) -> Floats:
    scale = values.std() if np.ptp(values) else abs(values[0]) or 1.0
    noise = jitter * scale * rng.standard_normal(len(values))
    return (rng.permutation(values) if shuffle else values) + noise
