"""Version 1 of the observation, whose length follows the problem's size.

docs/reference/observations.md defines the parts. Stored policies rely on these exact numbers: to
change any of them, add a version and keep the old one.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from cpet_gym.support.arrays import Floats, times
from cpet_gym.tasks.estimator import TINY, Standing, at

Observation = NDArray[np.float32]

SURE_SCORE = 1e6
"""A z-score is capped here, where no doubt is left, so that its square is always finite."""


def observation_parts(n_instruments: int, n_targets: int, dimension: int) -> dict[str, slice]:
    """Where each part lies.

    >>> observation_parts(6, 6, 6)["gain"]
    slice(7, 13, None)
    """
    sizes = {
        "spent": 1,
        "pulls": n_instruments,
        "gain": n_instruments,
        "leader": n_targets,
        "doubt": n_targets,
        "gap": n_targets,
        "arms": n_instruments * dimension,
    }
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}


def observe(standing: Standing, budget: int, pulls_per_action: int) -> Observation:
    """The parts of `observation_parts`, each within ±1 and free of the outcome's units."""
    gaps, contrasts = standing.gaps(), standing.contrasts(standing.leader)
    sd, arms = np.sqrt(standing.variance)[..., None], standing.audience.arms
    scores = np.minimum(gaps / sd / np.sqrt(standing.variances(contrasts)), SURE_SCORE)
    # A copy of the leader is no rival: no pull can tell the two apart.
    doubt = contrasts.any(axis=-1) / (1 + scores**2 / 2)

    # m pulls of the arm `a` cut the variance of the gap `c` by `(aᵀΣc)² / (1/m + aᵀΣa)`.
    closest = at(contrasts, doubt.argmax(axis=-1))
    solved = arms @ standing.covariance
    gain = times(solved, closest) ** 2 / (1 / pulls_per_action + (solved * arms).sum(axis=-1))

    shares = np.minimum(standing.counts / budget, 1.0)
    entries = arms.reshape(*gain.shape[:-1], -1)
    parts = (
        np.minimum(shares.sum(axis=-1, keepdims=True), 1.0),
        np.sqrt(shares),
        gain / largest(gain),
        np.arange(gaps.shape[-1]) == np.asarray(standing.leader)[..., None],
        doubt,
        gaps / (gaps + sd),
        entries / largest(np.abs(entries)),
    )
    return np.concatenate(parts, axis=-1, dtype=np.float32)


def largest(values: Floats) -> Floats:
    """`(1,)` the largest of values that are not negative. It is never zero, so it can divide."""
    return values.max(axis=-1, keepdims=True, initial=TINY)
